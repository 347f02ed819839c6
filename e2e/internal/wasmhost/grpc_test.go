//nolint:thelper // These are whole tests, whose failures should name their own lines.
package wasmhost_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/harness"
)

func TestHostCarriesGRPCAsEnvoyDoes(t *testing.T) {
	module := buildProbe(t)
	harness.OnHosts(t, []harness.Host{harness.Wazero, harness.Envoy}, func(t *testing.T, host harness.Host) {
		rig := startProbe(t, host, module, envoy.GRPCUpstream)
		t.Run("the upstream gets the client's protocol", func(t *testing.T) {
			harness.Must(t, harness.Equal("the upstream's protocols", rig.protocols(t), "HTTP/1.1 HTTP/2.0"))
		})
		t.Run("trailers end a response", rig.responseTrailers)
		t.Run("headers can end a response", rig.trailersOnly)
		t.Run("flags blame an upstream that breaks off", rig.flags)
		t.Run("no flag blames the upstream for a client that leaves", rig.noFlags)

		rig = startProbe(t, host, module, func(config *envoy.Config) { config.UseHTTP2("upstream") })
		t.Run("the upstream always gets HTTP/2", func(t *testing.T) {
			harness.Must(t, harness.Equal("the upstream's protocols", rig.protocols(t), "HTTP/2.0 HTTP/2.0"))
		})
		t.Run("only the filter sees the trailers for HTTP/1.1", func(t *testing.T) {
			response := rig.client(t).Want(t, 200, "GET /", "", "Demo-Trailer: X-Cost: 7")
			rig.awaitTrace(t, "request-headers end; response-headers 200; response-body 2; response-trailers 1; "+closed)
			harness.Must(t, harness.Equal("the number of trailers", len(response.Trailer), 0))
		})
	})
}

// protocols gives what the upstream hears of a call in each protocol.
func (r rig) protocols(t *testing.T) string {
	r.client(t).Want(t, 200, "GET /", "")
	r.client(t).HTTP2().Want(t, 200, "GET /", "")
	received := r.api.Received(t.Name())
	return received[0].Protocol + " " + received[1].Protocol
}

func (r rig) responseTrailers(t *testing.T) {
	response := r.client(t).HTTP2().Want(t, 200, "GET /", "",
		"Demo-Header: Trailer: X-Cost", "Demo-Trailer: X-Cost: 7", "Demo-Trailer: Grpc-Status: 0",
		"probe-response-headers: response-header=trailer", "probe-response-trailers: take-trailer=x-cost")
	r.awaitTrace(t, "request-headers end; response-headers 200; trailer X-Cost; response-body 2; response-trailers 2; x-cost 7; "+closed)
	if response.Trailer.Get("Grpc-Status") != "0" || response.Trailer.Get("X-Cost") != "" {
		t.Errorf("the trailers are %v", response.Trailer)
	}
}

func (r rig) trailersOnly(t *testing.T) {
	response := r.client(t).HTTP2().Want(t, 200, "DELETE /", "", "Demo-Body:", "Demo-Status: 200", "Demo-Header: Grpc-Status: 5")
	r.awaitTrace(t, "request-headers end; response-headers 200 end; "+closed)
	harness.Must(t, harness.Equal("grpc-status", response.Header.Get("Grpc-Status"), "5"))
}

func (r rig) flags(t *testing.T) {
	for _, test := range []struct {
		name, drop, flags string
		http2             bool
	}{
		{"HTTP1 whole", "", "0", false},
		{"HTTP1 before the headers", "all", "40", false},
		{"HTTP1 midway", "rest", "800000", false},
		{"HTTP2 before the headers", "all", "10", true},
		{"HTTP2 midway", "rest", "10", true},
	} {
		t.Run(test.name, func(t *testing.T) {
			client := r.client(t)
			if test.http2 {
				client = client.HTTP2()
			}
			_, err := client.Try(t.Context(), "GET /", nil, "Demo-Drop: "+test.drop, "probe-log: flags")
			harness.Must(t, harness.Equal("whether the client was reset", err != nil, test.drop == "rest"))
			r.awaitFlags(t, test.flags)
		})
	}
}

func (r rig) noFlags(t *testing.T) {
	response, err := r.client(t).HTTP2().Open(t.Context(), "GET /", nil, "Demo-Hold-Rest: ever", "probe-log: flags")
	harness.Must(t, err)
	response.Body.Close()
	r.awaitFlags(t, "0")
}

func (r rig) awaitFlags(t *testing.T, want string) {
	t.Helper()
	harness.Eventually(t, func() error {
		_, end, _ := strings.Cut(r.trace(t), "log; ")
		return harness.Equal("the trace's end", end, "flags "+want+"; done; delete;")
	})
}

func (r rig) grpcReplies(t *testing.T) {
	const (
		grpc  = `200 application/grpc "14" "100%25 a/b %7E %C3%A9%0A" ""`
		plain = `429 text/plain "" "" "100% a/b ~ é\n"`
	)
	for contentType, want := range map[string]string{
		"application/grpc":           grpc,
		"application/grpc+proto":     grpc,
		"application/grpc-web":       plain,
		"application/grpc-web+proto": plain,
		"application/grpc-web-text":  plain,
	} {
		response := r.client(t).HTTP2().Do(t, "POST /", "", "Content-Type: "+contentType, "probe-request-headers: reply=odd")
		get := response.Header.Get
		got := fmt.Sprintf("%d %s %q %q %q", response.Status, get("Content-Type"), get("Grpc-Status"), get("Grpc-Message"), response.Body)
		harness.Must(t, harness.Equal("the reply to "+contentType, got, want))
	}
}
