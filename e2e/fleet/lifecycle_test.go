package fleet

import (
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/harness"
)

// withLease is an account that has just used a proxy, which holds a lease of its
// quota and has yet to report the last calls.
func (f *fleet) withLease(t *testing.T, p *harness.Proxy) harness.Account {
	t.Helper()
	account := f.first.NewAccount(t, "standard")
	want(t, "the number admitted", p.Client(account).Flood(t, 200, 8, "GET /call")[http.StatusOK], 200)
	harness.Must(t, atLeast("the proxy's lease", f.held(t, p, account), 1))
	return account
}

// wantHandedBack does not wait: `allot proxy drain` has done that.
func (f *fleet) wantHandedBack(t *testing.T, account harness.Account) {
	t.Helper()
	used, lent := f.calls(t, account)
	want(t, "the account's use", used, f.upstream.served(account))
	want(t, "what is lent", lent, 0)
}

func (f *fleet) drain(t *testing.T) {
	p := f.proxies[0]
	account := f.withLease(t, p)
	f.first.Allot(t, "proxy", "drain", p.Name)
	f.wantHandedBack(t, account)

	// It still serves stragglers, and keeps nothing for later.
	want(t, "the number admitted", p.Client(account).Flood(t, 20, 4, "GET /call")[http.StatusOK], 20)
	f.awaitLedger(t, account)
	harness.Eventually(t, func() error { return harness.Equal("the proxy's lease", f.held(t, p, account), 0) })

	f.first.Allot(t, "proxy", "drain", p.Name, "--cancel")
	harness.Eventually(t, func() error {
		p.Client(account).Want(t, http.StatusOK, "GET /call", "")
		return atLeast("the proxy's lease", f.held(t, p, account), 2)
	})
}

func (f *fleet) reconfigure(t *testing.T) {
	f.update(t, func(config *envoy.Config) { config.Settings["access_log"] = false })
}

// To Envoy, a module with one more section is other code, and gets new VMs.
func (f *fleet) replaceModule(t *testing.T) {
	const section = "\x00\x06\x05other"
	module, err := os.ReadFile(harness.Build(t, "bin/allot.wasm"))
	harness.Must(t, err)
	path := filepath.Join(f.dir, "other.wasm")
	harness.Must(t, os.WriteFile(path, append(module, section...), 0o600))

	// These end, and are charged, as the old VMs go. Only the new ones can report them.
	p := f.proxies[0]
	var lingering []harness.Account
	for range 10 {
		account := f.first.NewAccount(t, "standard")
		go p.Client(account).Try(t.Context(), "GET "+endlessPath, nil) //nolint:errcheck // It is cut off.
		harness.Eventually(t, func() error { return harness.Equal("the number begun", f.upstream.served(account), 1) })
		lingering = append(lingering, account)
	}

	const created = "wasm.envoy.wasm.runtime.v8.created"
	before := stat(t, p, created)
	harness.Must(t, process(p).Compile(t.Context(), path))
	f.update(t, func(config *envoy.Config) { config.SetWasm(path) })
	harness.Must(t, atLeast("the number of VMs created", stat(t, p, created), before+1))
	for _, account := range lingering {
		f.awaitLedger(t, account)
	}
}

func stat(t *testing.T, p *harness.Proxy, name string) int {
	t.Helper()
	stats, err := process(p).Stats(t.Context(), name)
	harness.Must(t, err)
	value, found := stats[name]
	want(t, "whether Envoy has "+name, found, true)
	return int(value)
}

// The new configuration shares no data with the old, but keeps its VMs alive while it hands everything back.
func (f *fleet) changeNamespace(t *testing.T) {
	idle := f.withLease(t, f.proxies[0])
	f.update(t, func(config *envoy.Config) { config.Settings["namespace"] = "other" })
	f.awaitLedger(t, idle)
	harness.Eventually(t, func() error { return harness.Equal("the proxy's lease", f.held(t, f.proxies[0], idle), 0) })
}

// Envoy erases the old id's shared data with its last VM, which has reported its usage by then but keeps its leases.
func (f *fleet) changeVMID(t *testing.T) {
	f.onOutage(t, "deny")
	p := f.proxies[0]
	account := f.withLease(t, p)
	old := f.holder(t, p)
	harness.Must(t, p.Update(t.Context(), func(config *envoy.Config) { config.Plugin().At("vm_config")["vm_id"] = "other" }))
	harness.Must(t, process(p).AwaitRetired(t.Context()))
	f.awaitLedger(t, account)
	harness.Must(t, atLeast("the old filter's lease", f.held(t, p, account), 1))

	f.first.Allot(t, "proxy", "release", old, "--force")
	want(t, "the released lease", f.held(t, p, account), 0)
	f.awaitStatus(t, account, "GET /call", http.StatusOK)
}

// update changes the first proxy's configuration under load.
func (f *fleet) update(t *testing.T, edit func(*envoy.Config)) {
	t.Helper()
	f.onOutage(t, "deny")
	p, account := f.proxies[0], f.first.NewAccount(t, "standard")
	client := p.Client(account)
	// Envoy cuts the old listener's connections, and Go's client would then send a call twice.
	client.Header.Set("Connection", "close")
	traffic := startClients(t, "GET /paced", client)
	traffic.awaitMore(t, 200)
	harness.Must(t, p.Update(t.Context(), edit))
	harness.Must(t, process(p).AwaitRetired(t.Context()))
	traffic.awaitMore(t, 200)
	traffic.stop()
	t.Logf("by status: %v; the slowest call took %v", traffic.statuses, traffic.slowest())
	traffic.wantOnly(t, http.StatusOK)
	want(t, "the number served and billed", f.awaitLedger(t, account), traffic.total())
}

// Envoy destroys the filter with its last listener, and does not wait for it to
// hand anything back. So a proxy must be drained first, or released afterwards.
func (f *fleet) removeListener(t *testing.T) {
	f.onOutage(t, "deny")
	p := f.retire()
	account := f.withLease(t, p)
	harness.Must(t, process(p).RemoveListener(t.Context()))
	harness.Eventually(t, func() error { return harness.Equal("the number of VMs", stat(t, p, "wasm.wasm_vm_count"), 0) })
	harness.Must(t, atLeast("the proxy's lease", f.held(t, p, account), 1))

	f.first.Allot(t, "proxy", "release", p.Name, "--force")
	want(t, "the released proxy's lease", f.held(t, p, account), 0)
}

// On SIGTERM Envoy exits at once, so these two steps come before it.
func (f *fleet) orderlyStop(t *testing.T) {
	p := f.retire()
	account := f.withLease(t, p)
	harness.Must(t, process(p).DrainListeners(t.Context()))
	// The filter is not told of that. It serves the connections that are open, and reports as usual.
	p.Client(account).Want(t, http.StatusOK, "GET /call", "")
	f.awaitLedger(t, account)
	harness.Must(t, atLeast("the proxy's lease", f.held(t, p, account), 1))

	p.Client(account).Want(t, http.StatusOK, "GET /call", "")
	f.first.Allot(t, "proxy", "drain", p.Name)
	process(p).Stop()
	f.wantHandedBack(t, account)
}
