package fleet

import (
	"net/http"
	"syscall"
	"testing"
	"time"

	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/harness"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// unchecked makes the control plane's cluster one that somebody else wrote, which goes on calling a sick replica.
func unchecked(config *envoy.Config) {
	config.Cluster("allot").Remove("health_checks", "outlier_detection", "typed_extension_protocol_options")
}

func (f *fleet) freezeReplica(t *testing.T) {
	f.onOutage(t, "deny")
	account := f.accountWithCap(t, crashCap)
	traffic := startLoad(t, account, "GET /paced", f.proxies...)
	traffic.awaitStatus(t, http.StatusOK, crashCap/4)

	harness.Must(t, syscall.Kill(f.first.Process().PID(), syscall.SIGSTOP))
	thaw := func() { harness.Must(t, syscall.Kill(f.first.Process().PID(), syscall.SIGCONT)) }
	defer thaw()
	firstCalls := newRecord()
	var newcomer harness.Account
	for range 8 {
		newcomer = f.second.NewAccount(t, "standard")
		for _, p := range f.proxies {
			firstCalls.send(t.Context(), p.Client(newcomer), "GET /paced")
		}
	}
	firstCalls.wantOnly(t, http.StatusOK)
	traffic.awaitStatus(t, http.StatusTooManyRequests, 100)

	began := time.Now()
	_, err := f.second.Admin.SuspendAccount(t.Context(), &adminv1.SuspendAccountRequest{Id: newcomer.ID})
	harness.Must(t, err)
	f.awaitStatus(t, newcomer, "GET /paced", http.StatusForbidden)
	t.Logf("the slowest first call took %v, and a suspension %v", firstCalls.slowest(), time.Since(began).Round(time.Millisecond))

	thaw()
	traffic.awaitMore(t, 200)
	traffic.stop()
	t.Logf("by status: %v; the slowest call took %v", traffic.statuses, traffic.slowest())
	traffic.wantOnly(t, http.StatusOK, http.StatusTooManyRequests)
	want(t, "the number served and billed", f.awaitLedger(t, account), crashCap)
	f.awaitLedger(t, newcomer)
}

func (f *fleet) freezePostgres(t *testing.T) {
	f.crash(t, f.postgres.Freeze, f.standby.Promote, http.StatusServiceUnavailable)
}

// Sentinel needs no telling, and may be done before a newcomer calls.
func (f *fleet) freezeRedis(t *testing.T) {
	f.redis.AwaitReplication()
	f.crash(t, f.redis.Freeze, f.redis.Thaw, anyStatus)
}
