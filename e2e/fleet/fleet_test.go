package fleet

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"strconv"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/e2e/internal/proxy"
	"github.com/allotproxy/allot/internal/testserver"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const policyFile = "testdata/policy.yaml"

// The cases share one fleet, since each Envoy takes seconds to compile the filter.
func TestFleet(t *testing.T) {
	f := startFleet(t)
	t.Run("ExactCapEven", f.exactCapEven)
	t.Run("ExactCapSkewed", f.exactCapSkewed)
	t.Run("ExactGlobalCap", f.exactGlobalCap)
	t.Run("UsersInsideATeam", f.usersInsideATeam)
	t.Run("ExactBalance", f.exactBalance)
	t.Run("OneASecond", f.oneASecond)
	t.Run("PushAcrossReplicas", f.pushAcrossReplicas)
	t.Run("Drain", f.drain)
	t.Run("Reconfigure", f.reconfigure)
	t.Run("ReplaceModule", f.replaceModule)
	t.Run("ChangeNamespace", f.changeNamespace)
	t.Run("ChangeVMID", f.changeVMID)
	t.Run("OutageAllowed", f.outageAllowed)
	t.Run("KillReplica", f.killReplica)
	t.Run("KillPostgres", f.killPostgres)
	t.Run("KillRedis", f.killRedis)
	t.Run("FreezeReplica", f.freezeReplica)
	t.Run("FreezePostgres", f.freezePostgres)
	t.Run("FreezeRedis", f.freezeRedis)
	// Each of these uses up a proxy.
	t.Run("KillEnvoyAndRelease", f.killEnvoyAndRelease)
	t.Run("RemoveListener", f.removeListener)
	t.Run("OrderlyStop", f.orderlyStop)
}

type fleet struct {
	postgres, standby *testserver.PostgresServer
	redis             *testserver.SentinelGroup
	// The tests make changes on the first replica. The middle proxy checks no replica's health, and the last knows only the second.
	first, second *harness.ControlPlane
	proxies       []*harness.Proxy
	upstream      *upstream
	outageRule    string
	dir           string
}

func startFleet(tb testing.TB) *fleet {
	tb.Helper()
	harness.EnvoyBinary(tb)
	f := &fleet{postgres: testserver.Postgres(tb), redis: testserver.RedisSentinel(tb), upstream: newUpstream(), dir: tb.TempDir()}
	f.standby = f.postgres.Standby()
	f.first = harness.StartControlPlane(tb, harness.PlaneOptions{
		Policy: policyFile, Database: f.postgres.URLWith(f.standby), Redis: f.redis.URL(), Process: true,
	})
	f.second = f.first.Replica(tb)
	address := harness.Serve(tb, f.upstream)
	add := func(planes []*harness.ControlPlane, edits ...func(*envoy.Config)) {
		f.proxies = append(f.proxies, harness.StartProxy(tb, harness.ProxyOptions{Host: harness.Envoy, Upstream: address, Planes: planes, Edits: edits}))
	}
	add([]*harness.ControlPlane{f.first, f.second}, envoy.Live)
	add([]*harness.ControlPlane{f.first, f.second}, envoy.Live, unchecked)
	add([]*harness.ControlPlane{f.second}, envoy.Live)
	return f
}

// onOutage puts an outage rule in force on every proxy. Tests of exactness choose
// deny, since to a proxy a machine that stalls for two seconds is an outage.
func (f *fleet) onOutage(tb testing.TB, rule string) {
	tb.Helper()
	if f.outageRule == rule {
		return
	}
	source, err := os.ReadFile(policyFile)
	harness.Must(tb, err)
	f.first.WritePolicy(tb, fmt.Sprintf("%s  GET /%s: public\n\non_outage: %[2]s\n", source, rule))
	f.awaitStatus(tb, harness.Account{}, "GET /"+rule, http.StatusOK)
	f.outageRule = rule
}

// awaitStatus waits until every proxy has given an answer.
func (f *fleet) awaitStatus(tb testing.TB, account harness.Account, line string, status int) {
	tb.Helper()
	for _, p := range f.proxies {
		harness.Eventually(tb, func() error {
			return harness.Equal("the status from "+p.Name, p.Client(account).Do(tb, line, "").Status, status)
		})
	}
}

func (f *fleet) accountWithCap(tb testing.TB, calls int) harness.Account {
	tb.Helper()
	return f.first.NewAccount(tb, "standard", "calls="+strconv.Itoa(calls))
}

// spentAccount is one that every proxy knows to have nothing left.
func (f *fleet) spentAccount(tb testing.TB) harness.Account {
	tb.Helper()
	account := f.accountWithCap(tb, 1)
	f.awaitStatus(tb, account, "GET /call", http.StatusTooManyRequests)
	return account
}

// calls is what the ledger has of an account's quota, and how much of it proxies hold.
func (f *fleet) calls(t *testing.T, account harness.Account) (used, lent int) {
	t.Helper()
	usage, err := f.first.Admin.GetUsage(t.Context(), &adminv1.GetUsageRequest{Account: account.ID})
	harness.Must(t, err)
	return number(t, usage.Limits[0].Used), number(t, usage.Limits[0].Lent)
}

func number(t *testing.T, text string) int {
	t.Helper()
	n, err := strconv.Atoi(text)
	harness.Must(t, err)
	return n
}

// awaitLedger waits until the ledger equals the upstream's own count, and gives that.
func (f *fleet) awaitLedger(t *testing.T, account harness.Account) int {
	t.Helper()
	served := f.upstream.served(account)
	f.first.AwaitUsed(t, account.ID, "calls", strconv.Itoa(served))
	return served
}

// retire takes a proxy out of the fleet, for a test that ends it.
func (f *fleet) retire() *harness.Proxy {
	p := f.proxies[0]
	f.proxies = slices.Clone(f.proxies[1:])
	return p
}

func process(p *harness.Proxy) *envoy.Process { return p.Proxy.(proxy.Envoy).Process }

func want[T comparable](t *testing.T, what string, got, wanted T) {
	t.Helper()
	harness.Must(t, harness.Equal(what, got, wanted))
}

func atLeast(what string, got, least int) error {
	if got < least {
		return fmt.Errorf("%s is %d, want at least %d", what, got, least)
	}
	return nil
}
