package dist

import (
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/harness"
)

// ailing is a replica that answers calls, behind a front that can fail its health check.
type ailing struct {
	*harness.ControlPlane
	front netip.AddrPort
	sick  atomic.Bool
	// calls counts those that are open.
	calls atomic.Int64
}

func startAiling(t *testing.T, plane *harness.ControlPlane) *ailing {
	t.Helper()
	replica, forward := &ailing{ControlPlane: plane}, httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: plane.Address.String()})
	replica.front = harness.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/healthz" && replica.sick.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		replica.calls.Add(1)
		defer replica.calls.Add(-1)
		forward.ServeHTTP(w, r)
	}))
	return replica
}

// loseReplicas fails one replica's check and freezes the other.
// With none healthy, the one that answers must still be tried.
func (u *user) loseReplicas(client *harness.Client, proxy *envoy.Process, frozen *harness.ControlPlane, failing *ailing) {
	u.t.Helper()
	awaitHealthy := func(want uint64) {
		u.t.Helper()
		awaitStat(u.t, proxy, "cluster.allot.membership_healthy", func(got uint64) bool { return got == want })
	}
	awaitHealthy(2)
	failing.sick.Store(true)
	awaitHealthy(1)
	// News ends the long poll, and the next one must go to the healthy replica.
	key := u.signUp("late")
	harness.Eventually(u.t, func() error { return harness.Equal("the calls open to the sick replica", failing.calls.Load(), 0) })

	harness.Must(u.t, syscall.Kill(frozen.Process().PID(), syscall.SIGSTOP))
	awaitHealthy(0)
	// Only a connection with a call open is left for a ping to end.
	awaitStat(u.t, proxy, "cluster.allot.http2.keepalive_timeout", isPositive)
	// It may have frozen with a lock in the database, which would hold up the other replica.
	frozen.Process().Kill()
	harness.Eventually(u.t, func() error {
		return harness.Equal("a new customer's status", client.Do(u.t, "GET /v1/other", "", key).Status, http.StatusOK)
	})
	u.awaitCredits("late", "1")

	failing.sick.Store(false)
	awaitHealthy(1)
}

func isPositive(count uint64) bool { return count > 0 }

// awaitStat waits until a statistic whose name matches a pattern has a wanted value.
func awaitStat(t *testing.T, proxy *envoy.Process, pattern string, wanted func(uint64) bool) {
	t.Helper()
	harness.Eventually(t, func() error {
		stats, err := proxy.Stats(t.Context(), pattern+"$")
		harness.Must(t, err)
		for _, value := range stats {
			if wanted(value) {
				return nil
			}
		}
		return fmt.Errorf("%s has not the value that is wanted: %v", pattern, stats)
	})
}
