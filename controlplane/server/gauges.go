package server

import (
	"context"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/allotproxy/allot/controlplane/internal/doctor"
)

// examineEvery bounds the work that scrapes can cause, since they need no token.
const examineEvery = 15 * time.Second

func gaugeOf(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, labels, nil)
}

var (
	healthyGauge  = gaugeOf("allot_healthy", "1 if /healthz answers 200.")
	redisGauge    = gaugeOf("allot_redis_up", "1 if this replica can use its Redis.")
	skewGauge     = gaugeOf("allot_clock_skew_seconds", "This replica's clock less the database's.")
	disagreeGauge = gaugeOf("allot_replicas_disagree", "1 if a replica's policy file is not the policy in force, or the replicas have different Redis servers.")
	troubledGauge = gaugeOf("allot_proxies_troubled", "Proxies in a state that allot doctor reports.", "state")
	webhooksGauge = gaugeOf("allot_webhooks_failing", "Webhooks that have failed and are not yet delivered.")
)

// doctorGauges give Prometheus what the doctor finds.
type doctorGauges struct {
	server *Server

	mu         sync.Mutex
	examined   *doctor.Deployment
	examinedAt time.Time
}

func (*doctorGauges) Describe(descriptions chan<- *prometheus.Desc) {
	for _, gauge := range []*prometheus.Desc{healthyGauge, redisGauge, skewGauge, disagreeGauge, troubledGauge, webhooksGauge} {
		descriptions <- gauge
	}
}

func (g *doctorGauges) Collect(metrics chan<- prometheus.Metric) {
	set := func(gauge *prometheus.Desc, value float64, labels ...string) {
		metrics <- prometheus.MustNewConstMetric(gauge, prometheus.GaugeValue, value, labels...)
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*healthTimeout)
	defer cancel()
	set(healthyGauge, oneIf(g.server.health(ctx) == nil))
	status, _ := g.server.presence.Latest()
	set(skewGauge, status.Skew.Seconds())
	if status.UsesRedis {
		set(redisGauge, oneIf(!status.RedisDown))
	}
	if d := g.deployment(ctx); !d.Unreadable {
		set(disagreeGauge, oneIf(d.Disagree()))
		set(webhooksGauge, float64(d.FailingWebhooks()))
		for state, count := range d.TroubledProxies() {
			set(troubledGauge, float64(count), state)
		}
	}
}

func (g *doctorGauges) deployment(ctx context.Context) *doctor.Deployment {
	g.mu.Lock()
	defer g.mu.Unlock()
	if now := g.server.incidents.now(); g.examined == nil || g.examined.Unreadable || now.Sub(g.examinedAt).Abs() >= examineEvery {
		g.examined, g.examinedAt = g.server.examine(ctx), now
	}
	return g.examined
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
