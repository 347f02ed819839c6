package server

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/alerts"
	"github.com/allotproxy/allot/controlplane/internal/replica"
	"github.com/allotproxy/allot/controlplane/internal/stripe"
)

// jobTimeout keeps a connection that has gone quiet from stopping a job for good.
const jobTimeout = 30 * time.Second

// job is one kind of background work. Each runs by itself, so a slow one delays no other.
type job struct {
	name  string
	every time.Duration
	run   func(context.Context) error
}

func (s *Server) jobs(reload func(context.Context) error, senders int) []job {
	return []job{
		{"policy", 200 * time.Millisecond, reload},
		{"scheduled_changes", 100 * time.Millisecond, s.ledger.MakeDueChanges},
		{"feed", 25 * time.Millisecond, s.feed.Poll},
		{"upkeep", 250 * time.Millisecond, s.ledger.Upkeep},
		{"replicas", time.Second, s.ledger.LockRates},
		{"retention", 250 * time.Millisecond, s.ledger.Sweep},
		{"statements", 250 * time.Millisecond, s.biller.Finalise},
		{"webhooks", 250 * time.Millisecond, func(ctx context.Context) error { return s.outbox.Deliver(ctx, senders) }},
		{"webhook_retention", 10 * time.Second, s.outbox.Prune},
		{"stripe", 250 * time.Millisecond, func(ctx context.Context) error { return s.stripe.Deliver(ctx, min(senders, stripe.Senders)) }},
	}
}

// Run does the background work until ctx ends: it follows the policy file and
// other replicas' changes, makes scheduled changes, does the ledger's upkeep,
// finalises statements and sends webhooks and invoice items. Work that fails is logged and tried again. When ctx ends, open
// watches return at once, so that the HTTP server can shut down.
func (s *Server) Run(ctx context.Context) error {
	var running sync.WaitGroup
	for _, job := range s.jobs(s.policy.reloadWhenSettled, alerts.Senders) {
		running.Go(func() { s.repeat(ctx, job) })
	}
	_ = s.presence.Beat(ctx) // The job reports a failure that lasts.
	running.Go(func() { s.repeat(ctx, job{"presence", replica.Interval, s.presence.Beat}) })
	<-ctx.Done()
	s.stop()
	running.Wait()
	s.presence.Leave(ctx)
	return nil
}

func (s *Server) repeat(ctx context.Context, job job) {
	ticker := time.NewTicker(job.every)
	defer ticker.Stop()
	failures := s.metrics.jobFailures.WithLabelValues(job.name)
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		attempt, cancel := context.WithTimeout(ctx, jobTimeout)
		err := job.run(attempt)
		cancel()
		switch {
		case ctx.Err() != nil:
			return
		case err != nil && !failing:
			s.logger.Error("background work is failing", "job", job.name, "error", err)
		case err == nil && failing:
			s.logger.Info("background work has recovered", "job", job.name)
		}
		if failing != (err != nil) {
			s.incidents.noteJob(job.name, !failing)
		}
		if failing = err != nil; failing {
			failures.Inc()
		}
	}
}

// Step does one pass of Run's work, for simulations and tests that move the
// clock. A gap of more than ten seconds between passes counts as the control
// plane being down, so a proxy's 30 seconds of silence take several steps. A
// faulty policy file is logged, and is not an error.
func (s *Server) Step(ctx context.Context) (err error) {
	for _, job := range s.jobs(s.policy.reload, 1) {
		if failure := job.run(ctx); failure != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", job.name, failure))
		}
	}
	return err
}
