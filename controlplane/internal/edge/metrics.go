package edge

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// Metrics count the service's work. No label comes from a caller.
type Metrics struct {
	calls, lookups, reports *prometheus.CounterVec
	refusals                prometheus.Counter
	syncSeconds             prometheus.Histogram
}

// NewMetrics registers the service's metrics.
func NewMetrics(registry prometheus.Registerer) *Metrics {
	with := promauto.With(registry)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	return &Metrics{
		calls:    counter("allot_edge_calls_total", "Calls from proxies.", "procedure", "code"),
		lookups:  counter("allot_lookups_total", "Credentials looked up.", "result"),
		reports:  counter("allot_reports_total", "Counters reported by proxies.", "result"),
		refusals: with.NewCounter(prometheus.CounterOpts{Name: "allot_edge_refusals_total", Help: "Calls from proxies that were refused for what they carried."}),
		syncSeconds: with.NewHistogram(prometheus.HistogramOpts{
			Name: "allot_sync_duration_seconds", Help: "Time to answer a Sync.",
			Buckets: prometheus.ExponentialBuckets(0.00025, 2, 15),
		}),
	}
}

func (m *Metrics) observeSync(response *edgev1.SyncResponse, took time.Duration) {
	m.syncSeconds.Observe(took.Seconds())
	for _, caller := range response.GetCallers() {
		result := "known"
		if caller.Account == nil {
			result = "unknown"
		}
		m.lookups.WithLabelValues(result).Inc()
	}
	for _, receipt := range response.GetReceipts() {
		for _, lease := range receipt.Leases {
			result := "ok"
			switch {
			case lease.Unavailable:
				result = "unavailable"
			case receipt.Stale:
				result = "stale"
			case lease.Recalling:
				result = "recalling"
			}
			m.reports.WithLabelValues(result).Inc()
		}
	}
}
