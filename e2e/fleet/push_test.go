package fleet

import (
	"net/http"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/allotproxy/allot/e2e/internal/harness"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// This shows that changes arrive. The simulator checks that they take under a second, and BenchmarkPush reports how long.
func (f *fleet) pushAcrossReplicas(t *testing.T) { f.pushEachChange(t) }

// BenchmarkPush measures the time from an admin's call, or an edit of the policy, until all three proxies obey it.
func BenchmarkPush(b *testing.B) {
	f := startFleet(b)
	var changes, edits []time.Duration
	for b.Loop() {
		changes = append(changes, f.pushEachChange(b)...)
		began := time.Now()
		f.onOutage(b, []string{"deny", "allow"}[len(edits)%2])
		edits = append(edits, time.Since(began))
	}
	for name, delays := range map[string][]time.Duration{"change": changes, "edit": edits} {
		slices.Sort(delays)
		b.ReportMetric(delays[len(delays)/2].Seconds()*1000, name+"-median-ms")
		b.ReportMetric(slices.Max(delays).Seconds()*1000, name+"-longest-ms")
	}
}

// A spent account has nothing to report, so a proxy can learn of a change to it
// only from a push. The last proxy can have that only from the second replica.
func (f *fleet) pushEachChange(tb testing.TB) (delays []time.Duration) {
	tb.Helper()
	ctx, admin, account := tb.Context(), f.first.Admin, f.spentAccount(tb)
	inForce := func(status int, change func()) {
		began := time.Now()
		change()
		f.awaitStatus(tb, account, "GET /call", status)
		delays = append(delays, time.Since(began))
	}
	inForce(http.StatusForbidden, func() {
		_, err := admin.SuspendAccount(ctx, &adminv1.SuspendAccountRequest{Id: account.ID})
		harness.Must(tb, err)
	})
	inForce(http.StatusTooManyRequests, func() {
		_, err := admin.ResumeAccount(ctx, &adminv1.ResumeAccountRequest{Id: account.ID})
		harness.Must(tb, err)
	})
	inForce(http.StatusOK, func() { f.setCap(tb, account, 1000) })
	inForce(http.StatusTooManyRequests, func() { f.setCap(tb, account, 1) })
	inForce(http.StatusUnauthorized, func() {
		_, err := admin.RevokeKey(ctx, &adminv1.RevokeKeyRequest{Id: account.KeyID})
		harness.Must(tb, err)
	})
	return delays
}

func (f *fleet) setCap(tb testing.TB, account harness.Account, calls int) {
	tb.Helper()
	_, err := f.first.Admin.UpdateAccount(tb.Context(), &adminv1.UpdateAccountRequest{
		Id: account.ID, Overrides: map[string]string{"calls": strconv.Itoa(calls)},
	})
	harness.Must(tb, err)
}
