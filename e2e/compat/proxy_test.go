package compat

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/e2e/internal/proxy"
)

// This follows the order of an upgrade: the control plane first, and then the filter. One Envoy serves
// throughout, on the configuration that the release writes, since it takes seconds to compile a filter.
func TestProxy(t *testing.T) {
	t.Parallel()
	s := startSystem(t)
	t.Run("ReleasedFilter", s.meter)
	t.Run("NewerPolicy", s.newerPolicy)
	if t.Run("ReplaceModule", s.replaceModule) {
		t.Run("TodaysFilter", s.meter)
	}
}

// system is today's control plane, with the release's command and Envoy configuration.
type system struct {
	plane   *harness.ControlPlane
	proxy   *harness.Proxy
	network *network
}

// network stands between Envoy and the control plane.
type network struct {
	plane http.Handler
	// While loseReceipts is set, the control plane takes each Sync and its answer is lost.
	loseReceipts atomic.Bool
}

func (n *network) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if n.loseReceipts.Load() && strings.HasSuffix(r.URL.Path, "/Sync") {
		w.WriteHeader(http.StatusServiceUnavailable)
		w = httptest.NewRecorder()
	}
	n.plane.ServeHTTP(w, r)
}

func startSystem(t *testing.T) *system {
	t.Helper()
	harness.EnvoyBinary(t)
	dir := t.TempDir()
	succeed(t, dir, releasedAllot(t), "envoy", "--upstream", "127.0.0.1:8080", "--server", "http://127.0.0.1:7700")
	s := &system{plane: harness.StartControlPlane(t, harness.PlaneOptions{Policy: "testdata/proxy.yaml"})}
	forward := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: s.plane.Address.String()})
	// The default handler would log each watch that Envoy abandons.
	forward.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) }
	s.network = &network{plane: forward}
	wiring := envoy.Wiring{
		Wasm:          filepath.Join(dir, "allot.wasm"),
		Upstream:      harness.Serve(t, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})),
		ControlPlanes: []netip.AddrPort{harness.Serve(t, s.network)},
	}
	useReleasedConfig := func(config *envoy.Config) {
		wiring.NodeID = fmt.Sprint(config.Root.At("node")["id"])
		released, err := envoy.Load(filepath.Join(dir, "envoy.yaml"), wiring)
		harness.Must(t, err)
		*config = *released
	}
	s.proxy = harness.StartProxy(t, harness.ProxyOptions{
		Host: harness.Envoy, Wasm: wiring.Wasm, Planes: []*harness.ControlPlane{s.plane},
		Edits: []func(*envoy.Config){useReleasedConfig, envoy.Live},
	})
	return s
}

// allot runs the released command.
func (s *system) allot(t *testing.T, args ...string) gjson.Result {
	t.Helper()
	return gjson.Parse(succeed(t, ".", releasedAllot(t), append(args, "--json", "--server", s.plane.URL())...))
}

// wantAdmitted makes calls until one is refused.
func (s *system) wantAdmitted(t *testing.T, account harness.Account, calls int) {
	t.Helper()
	admitted := 0
	// A 503 is no verdict: a busy machine was slow to renew the lease.
	harness.Eventually(t, func() error {
		statuses := s.proxy.Client(account).Flood(t, calls+20, 8, "GET /call")
		admitted += statuses[http.StatusOK]
		return harness.Equal(fmt.Sprintf("whether %v has only verdicts", statuses), statuses[http.StatusOK]+statuses[http.StatusTooManyRequests], calls+20)
	})
	want(t, "the number admitted", admitted, calls)
}

// serve makes calls, one at a time, until so many have passed.
func (s *system) serve(t *testing.T, account harness.Account, calls int) {
	t.Helper()
	for range calls {
		harness.Eventually(t, func() error {
			return harness.Equal("the status", s.proxy.Client(account).Do(t, "GET /call", "").Status, http.StatusOK)
		})
	}
}

// wantBilled drains the proxy first, so that no report is still to come.
func (s *system) wantBilled(t *testing.T, account harness.Account, calls int) {
	t.Helper()
	s.plane.AwaitUsed(t, account.ID, "calls", strconv.Itoa(calls))
	s.allot(t, "proxy", "drain", s.proxy.Name)
	s.allot(t, "proxy", "drain", s.proxy.Name, "--cancel")
	s.plane.AwaitPush(t)
	billed := 0
	for _, used := range s.allot(t, "statements", account.ID).Get("drafts.0.lines.#.used").Array() {
		billed += int(used.Int())
	}
	want(t, "the number billed", billed, calls)
}

func (s *system) meter(t *testing.T) {
	account := s.plane.NewAccount(t, "small")
	s.wantAdmitted(t, account, 200)

	s.allot(t, "account", "update", account.ID, "--plan", "large")
	s.plane.AwaitPush(t)
	s.wantAdmitted(t, account, 100)

	s.allot(t, "grant", account.ID, "calls", "--amount", "50", "--reason", "launch week")
	s.plane.AwaitPush(t)
	s.wantAdmitted(t, account, 50)
	s.wantBilled(t, account, 350)

	metered := s.plane.NewAccount(t, "metered")
	s.serve(t, metered, 130)
	s.wantBilled(t, metered, 130)
	want(t, "the amount owed", s.allot(t, "statements", metered.ID).Get("drafts.0.totals.0.amount").Str, "7.50")
}

// The released filter cannot run a policy that counts by value. It keeps its last one, and stays exact under it.
func (s *system) newerPolicy(t *testing.T) {
	source, err := os.ReadFile("testdata/proxy.yaml")
	harness.Must(t, err)
	awaitTooOld := func(want bool) {
		harness.Eventually(t, func() error {
			return harness.Equal("whether the proxy is too old", gjson.Get(s.plane.Allot(t, "proxy", "list", "--json"), "proxies.0.tooOld").Bool(), want)
		})
	}
	newer := strings.NewReplacer("limits:\n", "limits:\n  users: {quota: day, max: 1, by: query.user}\n", "{calls: 1}", "{calls: 1, users: 1}")
	s.plane.WritePolicy(t, newer.Replace(string(source)))
	awaitTooOld(true)
	account := s.plane.NewAccount(t, "small")
	s.wantAdmitted(t, account, 200)
	s.plane.AwaitUsed(t, account.ID, "calls", "200")

	s.plane.WritePolicy(t, string(source))
	awaitTooOld(false)
	s.plane.AwaitPush(t)
}

// The released module leaves two kinds of usage in shared data: a batch that the ledger has
// posted, which must not count again, and calls after it, which the ledger has never seen.
func (s *system) replaceModule(t *testing.T) {
	process, module := s.proxy.Proxy.(proxy.Envoy).Process, harness.Build(t, "bin/allot.wasm")
	const vmCount = "wasm.wasm_vm_count"
	stats := func() map[string]uint64 {
		stats, err := process.Stats(t.Context(), vmCount)
		harness.Must(t, err)
		return stats
	}
	oneModule := stats()[vmCount]
	harness.Must(t, process.Compile(t.Context(), module))
	want(t, "whether today's module has VMs of its own", stats()[vmCount] > oneModule, true)

	account := s.plane.NewAccount(t, "small", "calls=1000000")
	s.serve(t, account, 10)
	s.plane.AwaitUsed(t, account.ID, "calls", "10")
	s.network.loseReceipts.Store(true)
	s.serve(t, account, 1)
	s.plane.AwaitUsed(t, account.ID, "calls", "11")
	s.serve(t, account, 20)

	harness.Must(t, s.proxy.Update(t.Context(), func(config *envoy.Config) { config.SetWasm(module) }))
	harness.Must(t, process.AwaitRetired(t.Context()))
	harness.Eventually(t, func() error { return harness.Equal("the number of VMs", stats()[vmCount], oneModule) })
	want(t, "what the released module reported", s.plane.Used(t, account.ID, "calls"), "11")

	s.network.loseReceipts.Store(false)
	s.serve(t, account, 5)
	s.wantBilled(t, account, 36)
}
