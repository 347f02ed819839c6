package server

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/doctor"
	"github.com/allotproxy/allot/controlplane/internal/replica"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	// lately is how long an incident stays in the replica's status.
	lately       = time.Minute
	redisTimeout = time.Second
	// examineTimeout is for all that the doctor reads.
	examineTimeout = 10 * time.Second
)

// incidents are what has gone wrong on this replica, and would otherwise be only in its log.
type incidents struct {
	now func() time.Time

	mu                      sync.Mutex
	failingJobs             map[string]bool
	refusedBatch            string
	refusedAt, wrongTokenAt time.Time
}

func (i *incidents) noteJob(name string, failing bool) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.failingJobs[name] = true; !failing {
		delete(i.failingJobs, name)
	}
}

func (i *incidents) noteRefusal(what string) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.refusedBatch, i.refusedAt = what, i.now()
}

func (i *incidents) noteWrongToken() {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.wrongTokenAt = i.now()
}

func (i *incidents) addTo(status *replica.Status) {
	i.mu.Lock()
	defer i.mu.Unlock()
	status.Failing = slices.Sorted(maps.Keys(i.failingJobs))
	status.WrongToken = i.now().Sub(i.wrongTokenAt) < lately
	if i.now().Sub(i.refusedAt) < lately {
		status.RefusedBatch = i.refusedBatch
	}
}

func (s *Server) status(ctx context.Context) replica.Status {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	redis, err := s.rates.Identity(ctx)
	status := replica.Status{
		Policy: s.policy.Digest(), Faults: s.policy.Faults(),
		Redis: redis, UsesRedis: s.usesRedis, RedisDown: err != nil || s.ledger.RatesFailing(), RatesSplit: s.ledger.RatesSplit(),
	}
	s.incidents.addTo(&status)
	return status
}

func digestOf(policy *edgev1.Policy) string {
	encoded, _ := policy.MarshalVT() // It fails only for a buffer of the wrong size.
	return fmt.Sprintf("%x", sha256.Sum256(encoded))
}

// examine reads what the doctor checks.
func (s *Server) examine(ctx context.Context) *doctor.Deployment {
	ctx, cancel := context.WithTimeout(ctx, examineTimeout)
	defer cancel()
	policy, err := s.ledger.Policy(ctx)
	if err != nil {
		return &doctor.Deployment{Unreadable: true}
	}
	d := &doctor.Deployment{Policy: digestOf(policy.Policy), PolicyVersion: policy.Version}
	var failures [5]error
	_, failures[0] = s.presence.Latest()
	d.Replicas, failures[1] = s.presence.All(ctx)
	d.Proxies, failures[2] = s.ledger.Proxies(ctx)
	d.Webhooks, failures[3] = s.outbox.Trouble(ctx)
	d.StripeFailed, failures[4] = s.stripe.Failed(ctx)
	d.Unwritable, d.Unreadable = failures[0] != nil, errors.Join(failures[1:]...) != nil
	return d
}

func (s *Server) diagnose(ctx context.Context) *adminv1.DiagnoseResponse {
	_ = s.presence.Beat(ctx) // examine finds its error.
	findings := s.examine(ctx).Diagnose()
	return &adminv1.DiagnoseResponse{Findings: findings, CheckedAt: timestamppb.New(s.incidents.now())}
}
