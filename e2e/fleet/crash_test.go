package fleet

import (
	"cmp"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/allotproxy/allot/e2e/internal/harness"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const (
	crashCap  = 2000
	anyStatus = 0
)

func (f *fleet) killReplica(t *testing.T) {
	f.crash(t, f.first.Process().Kill, func() { f.first.Restart(t) }, http.StatusOK)
}

func (f *fleet) killPostgres(t *testing.T) {
	f.crash(t, f.postgres.Kill, f.postgres.Start, http.StatusServiceUnavailable)
}

func (f *fleet) killRedis(t *testing.T) {
	f.crash(t, f.redis.Primary.Kill, f.redis.Primary.Start, http.StatusServiceUnavailable)
}

// crash kills a server while an account is partway through its cap, and asks for
// more than the whole cap before it is back. A newcomer meanwhile gets a status.
func (f *fleet) crash(t *testing.T, kill, restart func(), newcomerStatus int) {
	t.Helper()
	f.onOutage(t, "deny")
	account, newcomer := f.accountWithCap(t, crashCap), f.first.NewAccount(t, "standard")
	traffic := startLoad(t, account, "GET /paced", f.proxies...)
	traffic.awaitStatus(t, http.StatusOK, crashCap/4)

	kill()
	before := traffic.count(http.StatusOK)
	traffic.awaitMore(t, crashCap)
	if newcomerStatus != anyStatus {
		f.awaitStatus(t, newcomer, "GET /paced", newcomerStatus)
	}
	during := traffic.count(http.StatusOK) - before

	restart()
	back := time.Now()
	f.awaitStatus(t, newcomer, "GET /paced", http.StatusOK)
	t.Logf("every proxy served a newcomer %v after the server was back", time.Since(back).Round(time.Millisecond))
	traffic.awaitStatus(t, http.StatusTooManyRequests, 1)
	traffic.stop()
	f.awaitStatus(t, account, "GET /paced", http.StatusTooManyRequests)
	t.Logf("%d passed while it was down; by status: %v", during, traffic.statuses)
	traffic.wantOnly(t, http.StatusOK, http.StatusTooManyRequests, http.StatusServiceUnavailable)
	want(t, "the number served and billed", f.awaitLedger(t, account), crashCap)
}

func (f *fleet) killEnvoyAndRelease(t *testing.T) {
	// What the survivors may spend after the kill.
	const headroom = 1000
	f.onOutage(t, "deny")
	victim := f.retire()
	account := f.accountWithCap(t, 1_000_000)
	// The victim has a key to itself, so that the ledger tells its usage from the others'.
	key, err := f.first.Admin.CreateKey(t.Context(), &adminv1.CreateKeyRequest{Account: account.ID})
	harness.Must(t, err)
	victims := harness.Account{ID: account.ID, Key: key.Secret, KeyID: key.Key.Id}
	doomed, surviving := startLoad(t, victims, "GET /call", victim), startLoad(t, account, "GET /call", f.proxies...)

	// A report that was put together after some calls holds them all. So no backlog
	// builds up, and a kill can lose only what came after the last report.
	doomed.awaitStatus(t, http.StatusOK, 100)
	served := doomed.count(http.StatusOK)
	earlier := f.awaitReport(t, victims)
	later := f.awaitReport(t, victims)
	harness.Must(t, atLeast("the victim's reported use", later, served))
	// The worst moment is just before the next report.
	doomed.awaitMore(t, (later-earlier)*8/10)
	victim.Kill()
	killedAt := time.Now()
	doomed.stop()
	surviving.awaitMore(t, 200)
	surviving.stop()
	surviving.wantOnly(t, http.StatusOK)
	harness.Eventually(t, func() error {
		return harness.Equal("the survivors' reported use", f.usedByKey(t, account), surviving.total())
	})

	arrivals, reported := f.upstream.through(victim, account), f.usedByKey(t, victims)
	lost, held := len(arrivals)-reported, f.held(t, victim, account)
	// A call that was charged in the instant of the kill may not have left the proxy.
	harness.Must(t, atLeast("the number lost", lost, -sendersPerProxy))
	harness.Must(t, atLeast("the dead proxy's lease", held, max(lost, 1)))
	if lost > 0 {
		t.Logf("the kill lost %d of the proxy's %d calls, those of its last %v", lost, len(arrivals), killedAt.Sub(arrivals[reported]).Round(time.Millisecond))
	}

	// The dead proxy may have spent any of its lease, so the survivors get none of it.
	used := reported + surviving.total()
	limit := used + held + headroom
	f.setCap(t, account, limit)
	f.awaitStatus(t, account, "GET /call", http.StatusOK)
	f.spendUntil(t, account, limit-held)
	f.proxies[0].Client(account).Want(t, http.StatusServiceUnavailable, "GET /call", "")
	want(t, "the number served", f.upstream.served(account), limit-held+lost)

	// It has not been silent for the 30 s after which it would count as dead.
	f.first.Allot(t, "proxy", "release", f.holder(t, victim), "--force")
	want(t, "the released proxy's lease", f.held(t, victim, account), 0)
	f.spendUntil(t, account, limit)
	f.awaitStatus(t, account, "GET /call", http.StatusTooManyRequests)
	want(t, "the number served after the release", f.upstream.served(account), limit+lost)
}

// spendUntil sends calls through the living proxies until the ledger reaches a figure.
func (f *fleet) spendUntil(t *testing.T, account harness.Account, goal int) {
	t.Helper()
	traffic := startLoad(t, account, "GET /call", f.proxies...)
	defer traffic.stop()
	for used := 0; used < goal; {
		before := used
		harness.Eventually(t, func() error {
			used, _ = f.calls(t, account)
			return atLeast("the account's use", used, before+1)
		})
	}
}

// awaitReport waits until the ledger has more of a key's use, and gives the total.
func (f *fleet) awaitReport(t *testing.T, caller harness.Account) (used int) {
	t.Helper()
	before := f.usedByKey(t, caller)
	harness.Eventually(t, func() error {
		used = f.usedByKey(t, caller)
		return atLeast("the key's use", used, before+1)
	})
	return used
}

func (f *fleet) usedByKey(t *testing.T, caller harness.Account) (used int) {
	t.Helper()
	history, err := f.first.Admin.GetUsageHistory(t.Context(), &adminv1.GetUsageHistoryRequest{Account: caller.ID, KeyId: caller.KeyID, Limit: "calls"})
	harness.Must(t, err)
	for _, row := range history.Rows {
		used += number(t, row.Used)
	}
	return used
}

// held is a proxy's lease of an account's quota.
func (f *fleet) held(t *testing.T, p *harness.Proxy, account harness.Account) (held int) {
	t.Helper()
	for _, life := range f.lives(t, p) {
		for _, lease := range life.Leases {
			if lease.Account == account.ID {
				held += number(t, lease.Held)
			}
		}
	}
	return held
}

// holder is the id under which a proxy holds leases. It has had another if its namespace was changed.
func (f *fleet) holder(t *testing.T, p *harness.Proxy) string {
	t.Helper()
	return slices.MaxFunc(f.lives(t, p), func(a, b *adminv1.Proxy) int { return cmp.Compare(a.LeaseCount, b.LeaseCount) }).Id
}

func (f *fleet) lives(t *testing.T, p *harness.Proxy) []*adminv1.Proxy {
	t.Helper()
	list, err := f.first.Admin.ListProxies(t.Context(), &adminv1.ListProxiesRequest{Proxy: p.Name})
	harness.Must(t, err)
	return list.Proxies
}
