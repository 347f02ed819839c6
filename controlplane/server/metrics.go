package server

import (
	"context"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// metrics are served without a token, so none may name a customer.
type metrics struct {
	registry                     *prometheus.Registry
	unauthenticated, jobFailures *prometheus.CounterVec
}

func newMetrics(s *Server) *metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(runtimeCollectors()...)
	registry.MustRegister(&doctorGauges{server: s})
	with := promauto.With(registry)
	gauge := func(name, help string, read func() int64) {
		with.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(read()) })
	}
	gauge("allot_proxies", "Proxies that any replica has heard from in the last 30 seconds.", func() int64 {
		return int64(s.ledger.LiveProxies())
	})
	gauge("allot_policy_faults", "Faults that keep this replica's policy file out of force.", func() int64 {
		return int64(len(s.policy.Faults()))
	})
	gauge("allot_policy_version", "The version of the policy in force, or 0 if the database is unavailable.", func() int64 {
		ctx, cancel := context.WithTimeout(context.Background(), healthTimeout)
		defer cancel()
		if policy, err := s.ledger.Policy(ctx); err == nil {
			return policy.Version
		}
		return 0
	})
	gauge("allot_stripe_failed_batches", "Batches of invoice items that wait for a retry, or 0 if the database is unavailable.", func() int64 {
		ctx, cancel := context.WithTimeout(context.Background(), healthTimeout)
		defer cancel()
		count, _ := s.stripe.Failed(ctx)
		return count
	})
	return &metrics{
		registry: registry,
		unauthenticated: with.NewCounterVec(prometheus.CounterOpts{
			Name: "allot_unauthenticated_calls_total", Help: "Calls refused for want of the right token.",
		}, []string{"service"}),
		jobFailures: with.NewCounterVec(prometheus.CounterOpts{
			Name: "allot_job_failures_total", Help: "Failed passes of background work.",
		}, []string{"job"}),
	}
}

// runtimeCollectors describe the process, so all of its servers share them.
var runtimeCollectors = sync.OnceValue(func() []prometheus.Collector {
	return []prometheus.Collector{collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{})}
})
