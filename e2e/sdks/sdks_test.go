package sdks

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/demoapi"
	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/harness"
)

// To run a part: go test ./e2e/sdks -v -run SDKs/envoy/reseller/interrupted
func TestSDKs(t *testing.T) {
	driver := startDriver(t)
	harness.OnHosts(t, []harness.Host{harness.Envoy, harness.Istio}, func(t *testing.T, host harness.Host) { //nolint:thelper // It is the test.
		r := rig{harness.Start(t, host, harness.Path("examples/llm.yaml"), envoy.GRPCUpstream), driver}
		t.Run("llm", func(t *testing.T) { r.testModels(t, tokenTariff) })

		r.Plane.Replace(t, harness.Path("examples/llm-reseller.yaml"))
		t.Run("reseller", func(t *testing.T) {
			r.testModels(t, dollarTariff)
			r.testReseller(t)
		})

		r.Plane.Replace(t, harness.Path("examples/grpc.yaml"))
		t.Run("grpc", r.testGRPC)
	})
}

// rig is one proxy, which serves each policy in turn.
type rig struct {
	*harness.System
	driver *driver
}

// group runs subtests side by side. They mostly wait, and t.Parallel would allow only one for each core.
type group struct {
	sync.WaitGroup
	t *testing.T
}

func (g *group) run(name string, test func(*testing.T)) { g.Go(func() { g.t.Run(name, test) }) }

// arguments are those that every function of the driver takes.
func (r rig) arguments(account harness.Account, headers object) object {
	all := object{"Demo-Tag": account.ID}
	maps.Copy(all, headers)
	port := netip.MustParseAddrPort(strings.TrimPrefix(r.Proxy.URL(), "http://")).Port()
	return object{"port": port, "key": account.Key, "headers": all}
}

// served waits until the upstream has finished with an account's requests, of which there must be so many.
// Those that never came whole are left out: without hold_headers, a refused request's headers go upstream.
func (r rig) served(t *testing.T, account harness.Account, count int) (requests []demoapi.Request) {
	t.Helper()
	harness.Eventually(t, func() error {
		requests = slices.DeleteFunc(r.API.Received(account.ID), func(request demoapi.Request) bool { return !request.Whole })
		for _, request := range requests {
			if err := harness.Equal("whether the upstream is done", request.Done, true); err != nil {
				return err
			}
		}
		return nil
	})
	harness.Must(t, harness.Equal("the number of requests that reached the upstream", len(requests), count))
	return requests
}
