package endings

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/internal/testserver"
)

func TestEndings(t *testing.T) {
	for _, setup := range []struct {
		name string
		host harness.Host
		old  bool
	}{{"envoy", harness.Envoy, false}, {"istio on the oldest envoy", harness.Istio, true}, {"wazero", harness.Wazero, false}} {
		t.Run(setup.name, func(t *testing.T) {
			t.Parallel()
			r := startRig(t, setup.host, setup.old)
			t.Run("FailedGRPCCalls", r.failedGRPCCalls)
			t.Run("CostInATrailer", r.costInATrailer)
			t.Run("GRPCRefusals", r.grpcRefusals)
			t.Run("Outcomes", r.outcomes)
			t.Run("ResponseFormats", r.responseFormats)
			t.Run("Download", r.download)
			t.Run("RequestFormats", r.requestFormats)
			t.Run("ReservationBySize", r.reservationBySize)
			t.Run("CostOfZero", r.costOfZero)
			t.Run("RateLimitDebt", r.rateLimitDebt)
			t.Run("InternalRedirect", r.internalRedirect)

			r.plane.Replace(t, harness.Path("examples/llm.yaml"))
			t.Run("AskingForUsage", r.askingForUsage)
			t.Run("InterruptedStreams", r.interruptedStreams)
			t.Run("Reservations", r.reservations)
			t.Run("LargeImage", r.largeImage)
			t.Run("Estimates", r.tokenEstimates)

			r.plane.Replace(t, harness.Path("examples/llm-reseller.yaml"))
			t.Run("ResellerEstimates", r.resellerEstimates)
			t.Run("AnthropicErrors", r.anthropicErrors)
			t.Run("ReservedOnAnotherProxy", r.reservedOnAnotherProxy)

			r.plane.Replace(t, harness.Path("examples/jsonrpc.yaml"))
			t.Run("JSONRPC", r.jsonRPC)
		})
	}
}

// rig is one proxy, which the cases share.
type rig struct {
	plane *harness.ControlPlane
	proxy *harness.Proxy
	// options start another proxy like the first.
	options harness.ProxyOptions
	// handlers has the upstream's behaviour for each account.
	handlers sync.Map
}

func startRig(t *testing.T, host harness.Host, old bool) *rig {
	t.Helper()
	r := &rig{plane: harness.StartControlPlane(t, harness.PlaneOptions{Policy: "testdata/policy.yaml"})}
	upstream := harness.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if handler, found := r.handlers.Load(request.Header.Get("Demo-Tag")); found {
			handler.(http.Handler).ServeHTTP(w, request)
		}
	}))
	options := harness.ProxyOptions{Host: host, Upstream: upstream, Planes: []*harness.ControlPlane{r.plane}}
	options.Edits = append(options.Edits, func(c *envoy.Config) {
		c.UseHTTP2("upstream")
		c.Listener()["per_connection_buffer_limit_bytes"] = 16 << 20
		c.Manager().At("route_config").List("virtual_hosts")[0].List("routes")[0].At("route")["internal_redirect_policy"] = envoy.Node{
			"max_internal_redirects": 2, "redirect_response_codes": []int{302, 307},
		}
	})
	if old {
		options.Envoy = testserver.Need(t, "run `make .tools/bin/envoy-old`", harness.Path(".tools/bin/envoy-old"))
	}
	r.options, r.proxy = options, harness.StartProxy(t, options)
	return r
}

// customer is a fresh account, by default on the free plan.
type customer struct {
	*harness.Client
	rig *rig
	id  string
}

func (r *rig) customer(t *testing.T, upstream http.Handler, overrides ...string) customer {
	t.Helper()
	return r.customerOn(t, "free", upstream, overrides...)
}

func (r *rig) customerOn(t *testing.T, plan string, upstream http.Handler, overrides ...string) customer {
	t.Helper()
	account := r.plane.NewAccount(t, plan, overrides...)
	r.handlers.Store(account.ID, upstream)
	return customer{r.proxy.Client(account), r, account.ID}
}

func (c customer) awaitUsed(t *testing.T, limit, want string) {
	t.Helper()
	c.rig.plane.AwaitUsed(t, c.id, limit, want)
}

// logged is what the access log says of a call.
type logged struct{ Cost, Decision, Outcome, Estimated string }

// awaitLogged waits for a call's line, which also shows that the call has been settled.
func (c customer) awaitLogged(t *testing.T, want ...logged) {
	t.Helper()
	harness.Eventually(t, func() error {
		var got []logged
		for text := range strings.Lines(c.rig.proxy.AccessLog(t)) {
			var line struct {
				logged
				Account string
			}
			// The last line may be half written.
			if json.Unmarshal([]byte(text), &line) == nil && line.Account == c.id {
				got = append(got, line.logged)
			}
		}
		return harness.Equal("the access log", fmt.Sprint(got), fmt.Sprint(want))
	})
}

// answer is an upstream that reads the request, and sends a body in pieces.
func answer(contentType string, pieces ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		// Small reads would each send a WINDOW_UPDATE, which Envoy takes for a flood.
		_, _ = io.ReadAll(r.Body) // A failure shows as a missing answer.
		w.Header().Set("Content-Type", contentType)
		send(w, pieces...)
	}
}

func send(w http.ResponseWriter, pieces ...string) {
	for _, piece := range pieces {
		_, _ = io.WriteString(w, piece) // It fails only when the client has left.
		_ = http.NewResponseController(w).Flush()
	}
}

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if err := harness.Equal(what, got, want); err != nil {
		t.Error(err)
	}
}
