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
	t.Run("OutageAllowed", f.outageAllowed)
	t.Run("KillReplica", f.killReplica)
	t.Run("KillPostgres", f.killPostgres)
	t.Run("KillRedis", f.killRedis)
	// Each of these uses up a proxy.
	t.Run("KillEnvoyAndRelease", f.killEnvoyAndRelease)
	t.Run("RemoveListener", f.removeListener)
	t.Run("OrderlyStop", f.orderlyStop)
}

type fleet struct {
	postgres *testserver.PostgresServer
	redis    *testserver.RedisServer
	// The tests make every change on the first replica. The last proxy knows only the second.
	first, second *harness.ControlPlane
	proxies       []*harness.Proxy
	upstream      *upstream
	outageRule    string
	dir           string
}

func startFleet(t *testing.T) *fleet {
	t.Helper()
	harness.EnvoyBinary(t)
	f := &fleet{postgres: testserver.Postgres(t), redis: testserver.Redis(t), upstream: newUpstream(), dir: t.TempDir()}
	f.first = harness.StartControlPlane(t, harness.PlaneOptions{
		Policy: policyFile, Database: f.postgres.URL(), Redis: f.redis.URL(), Process: true,
	})
	f.second = f.first.Replica(t)
	address := harness.Serve(t, f.upstream)
	for _, planes := range [][]*harness.ControlPlane{{f.first, f.second}, {f.first, f.second}, {f.second}} {
		f.proxies = append(f.proxies, harness.StartProxy(t, harness.ProxyOptions{
			Host: harness.Envoy, Upstream: address, Planes: planes, Edits: []func(*envoy.Config){envoy.Live},
		}))
	}
	return f
}

// onOutage puts an outage rule in force on every proxy. Tests of exactness choose
// deny, since to a proxy a machine that stalls for two seconds is an outage.
func (f *fleet) onOutage(t *testing.T, rule string) {
	t.Helper()
	if f.outageRule == rule {
		return
	}
	source, err := os.ReadFile(policyFile)
	harness.Must(t, err)
	f.first.WritePolicy(t, fmt.Sprintf("%s  GET /%s: public\n\non_outage: %[2]s\n", source, rule))
	f.awaitStatus(t, harness.Account{}, "GET /"+rule, http.StatusOK)
	f.outageRule = rule
}

// awaitStatus waits until every proxy has given an answer.
func (f *fleet) awaitStatus(t *testing.T, account harness.Account, line string, status int) {
	t.Helper()
	for _, p := range f.proxies {
		harness.Eventually(t, func() error {
			return harness.Equal("the status from "+p.Name, p.Client(account).Do(t, line, "").Status, status)
		})
	}
}

func (f *fleet) accountWithCap(t *testing.T, calls int) harness.Account {
	t.Helper()
	return f.first.NewAccount(t, "standard", "calls="+strconv.Itoa(calls))
}

// spentAccount is one that every proxy knows to have nothing left.
func (f *fleet) spentAccount(t *testing.T) harness.Account {
	t.Helper()
	account := f.accountWithCap(t, 1)
	f.awaitStatus(t, account, "GET /call", http.StatusTooManyRequests)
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
