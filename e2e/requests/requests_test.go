package requests

import (
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/demoapi"
	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/harness"
)

// The configurations of Envoy under which every case runs.
const (
	shipped  = "shipped"
	defaults = "defaults"
	istio    = "istio"
)

func TestRequests(t *testing.T) {
	for _, setup := range []string{shipped, defaults, istio} {
		t.Run(setup, func(t *testing.T) {
			t.Parallel()
			r := startRig(t, setup)
			t.Run("PathSpellings", r.pathSpellings)
			t.Run("Methods", r.methods)
			t.Run("PricedQuery", r.pricedQuery)
			t.Run("Preflight", r.preflight)
			t.Run("PreflightWithBody", r.preflightWithBody)
			t.Run("UsagePreflight", r.usagePreflight)
			t.Run("RateFields", r.rateFields)
			t.Run("Challenges", r.challenges)
			t.Run("KeySpellings", r.keySpellings)
			t.Run("BadKeys", r.badKeys)
			t.Run("UpstreamHeaders", r.upstreamHeaders)
			t.Run("Isolation", r.isolation)
			t.Run("BodySpellings", r.bodySpellings)
			t.Run("AmbiguousBodies", r.ambiguousBodies)
			t.Run("UnreadableBodies", r.unreadableBodies)
			t.Run("BodyLimits", r.bodyLimits)
			t.Run("ExpectContinue", r.expectContinue)
			t.Run("BodyHeldUntilVerdict", r.bodyHeldUntilVerdict)
			t.Run("EarlyAnswer", r.earlyAnswer)
			t.Run("ResponseUsage", r.responseUsage)
			t.Run("WebSocket", r.webSocket)
			t.Run("GRPC", r.grpc)
			t.Run("InventedAddresses", r.inventedAddresses)
			// From here on the proxy trusts one hop.
			t.Run("ForwardedAddresses", r.forwardedAddresses)
			t.Run("FloodOfStrangers", r.floodOfStrangers)
			t.Run("Ledger", r.ledger)
		})
	}
}

// rig is one Envoy, which the cases share, with its own control plane and upstream.
type rig struct {
	setup     string
	plane     *harness.ControlPlane
	api       *demoapi.API
	proxy     *harness.Proxy
	customers []*customer
	trustsHop bool
}

func startRig(t *testing.T, setup string) *rig {
	t.Helper()
	harness.EnvoyBinary(t)
	r := &rig{setup: setup, api: &demoapi.API{Record: true}}
	r.plane = harness.StartControlPlane(t, harness.PlaneOptions{Policy: "testdata/policy.yaml", Process: true})
	options := harness.ProxyOptions{
		Host:     harness.Envoy,
		Upstream: harness.Serve(t, r.upstream()),
		Planes:   []*harness.ControlPlane{r.plane},
		Edits:    []func(*envoy.Config){envoy.Live, routeGRPC},
	}
	switch setup {
	case defaults:
		options.Edits, r.trustsHop = append(options.Edits, envoy.Defaults), true
	case istio:
		options.Host = harness.Istio
	}
	r.proxy = harness.StartProxy(t, options)
	return r
}

func (r *rig) upstream() http.Handler {
	echo := echoService()
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		switch {
		case strings.HasPrefix(request.URL.Path, echoPrefix):
			echo.ServeHTTP(w, request)
		case request.Header.Get(earlyHeader) != "":
			answerEarly(w, request)
		default:
			r.api.ServeHTTP(w, request)
		}
	})
}

// routeGRPC reaches the upstream over HTTP/2 for gRPC alone, since a WebSocket needs HTTP/1.1.
func routeGRPC(config *envoy.Config) {
	cluster := maps.Clone(config.Cluster("upstream"))
	cluster["name"] = "grpc"
	resources := config.Root.At("static_resources")
	resources["clusters"] = append(resources["clusters"].([]any), cluster)
	config.UseHTTP2("grpc")

	host := config.Manager().At("route_config").List("virtual_hosts")[0]
	route := envoy.Node{"match": envoy.Node{"prefix": echoPrefix}, "route": envoy.Node{"cluster": "grpc", "timeout": "0s"}}
	host["routes"] = slices.Insert(host["routes"].([]any), 0, any(route))
}

func want[T comparable](t *testing.T, what string, got, wanted T) {
	t.Helper()
	if err := harness.Equal(what, got, wanted); err != nil {
		t.Error(err)
	}
}
