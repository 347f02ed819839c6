//nolint:thelper // These are whole tests, whose failures should name their own lines.
package wasmhost_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/harness"
)

// Each expectation here is put to real Envoy as well as to the host, so Envoy
// decides what is right.

const (
	bufferLimit = 64 << 10
	answered    = "response-headers 200; response-body 2; response-end 0; "
	refused     = "response-headers 429; response-end 2; "
	closed      = "log; done; delete;"
)

type exchange struct {
	name    string
	body    string
	headers []string
	status  int
	// served is how many whole requests reach the upstream.
	served int
	trace  string
}

var exchanges = []exchange{
	{"no body", "", nil, 200, 1, "request-headers end; " + answered + closed},
	{"a body ends with an empty chunk", "hello", nil, 200, 1,
		"request-headers; request-body 5; request-end 0; " + answered + closed},
	{"a paused body accumulates", "hello", []string{"probe-request-headers: 1", "probe-request-body: 1", "probe-request-end: path body"}, 200, 1,
		"request-headers; request-body 5; request-end 5; path /; body 0 hello; " + answered + closed},
	{"headers are hidden once they go on", "hello", []string{"probe-request-body: path", "probe-log: path"}, 200, 1,
		"request-headers; request-body 5; path error 2; request-end 0; " + answered + "log; path /; done; delete;"},
	{"a stopped request resumes from a call", "", []string{"probe-request-headers: call=allot 4", "probe-answer: path continue path"}, 200, 1,
		"request-headers end; answer 200; path /; path error 2; " + answered + closed},
	{"a whole body resumes from a call", "hello", []string{"probe-request-headers: 1", "probe-request-body: 1", "probe-request-end: call=allot 1", "probe-answer: continue"}, 200, 1,
		"request-headers; request-body 5; request-end 5; answer 200; " + answered + closed},
	{"a local reply passes through the filter", "", []string{"probe-request-headers: reply 0"}, 429, 0,
		"request-headers end; " + refused + closed},
	{"a local reply from the body", "hello", []string{"probe-request-headers: 1", "probe-request-body: 1", "probe-request-end: reply 0"}, 429, 0,
		"request-headers; request-body 5; request-end 5; " + refused + closed},
	{"a local reply replaces a response", "", []string{"probe-response-headers: reply"}, 429, 1,
		"request-headers end; response-headers 200; " + closed},
	{"HTTP/1.1 has no trailers", "", []string{"Demo-Trailer: X-Cost: 7"}, 200, 1, "request-headers end; " + answered + closed},
	{"a failed upstream is a local reply", "", []string{"Demo-Drop: all"}, 503, 1, ""},
	{"a body over the buffer limit", strings.Repeat("x", 4*bufferLimit), []string{"probe-request-headers: 1", "probe-request-body: 1"}, 413, 0, ""},
	{"a call times out", "", []string{"probe-request-headers: call=allot 4", "probe-call-hold: ever", "probe-timeout: 20", "probe-answer: reply"}, 429, 0,
		"request-headers end; answer 504; " + refused + closed},
	{"a call gets no response", "", []string{"probe-request-headers: call=allot 4", "probe-call-drop: all", "probe-answer: reply"}, 429, 0,
		"request-headers end; answer 503; " + refused + closed},
	{"a call's response is cut short", "", []string{"probe-request-headers: call=allot 4", "probe-call-drop: rest", "probe-answer: reply"}, 429, 0,
		"request-headers end; answer no headers; " + refused + closed},
	{"a call to an unknown cluster", "", []string{"probe-request-headers: call=nowhere reply"}, 429, 0,
		"request-headers end; call refused 2; " + refused + closed},
	{"shared data", "", []string{"probe-request-headers: share reply"}, 429, 0,
		"request-headers end; missing 1 create 0 again 8 get 0; swap 0 stale 8 overwrite 0; " + refused + closed},
	{"properties", "", []string{"X-Forwarded-For: 192.0.2.1", "probe-request-headers: property=source.address property=xds.node.id property=node.id reply"}, 429, 0,
		"request-headers end; source.address 0 127.0.0.1; xds.node.id 0 probe; node.id 1 ; " + refused + closed},
}

func TestHostBehavesAsEnvoyDoes(t *testing.T) {
	module := buildProbe(t)
	harness.OnHosts(t, []harness.Host{harness.Wazero, harness.Envoy}, func(t *testing.T, host harness.Host) {
		rig := startProbe(t, host, module)
		for _, exchange := range exchanges {
			t.Run(exchange.name, func(t *testing.T) {
				response := rig.client(t).Want(t, exchange.status, "POST /", exchange.body, exchange.headers...)
				if exchange.trace != "" {
					rig.awaitTrace(t, exchange.trace)
				}
				if exchange.status == http.StatusTooManyRequests && (response.Body != "no" || response.Header.Get("X-Probe") != "yes") {
					t.Errorf("the reply is %v", response)
				}
				harness.Must(t, harness.Equal("the number served", rig.api.Served(t.Name()), exchange.served))
			})
		}
		t.Run("a body pauses and resumes midway", rig.pauseMidway)
		t.Run("a call outlives its client", rig.clientLeaves)
		t.Run("trailers end a request", rig.trailers)
		t.Run("bodies are replaced", rig.replacedBodies)
		t.Run("a local reply is gRPC only for gRPC", rig.grpcReplies)
		t.Run("an upgrade is an endless body", rig.upgrade)
		t.Run("a trap fails requests until the reload", rig.trap)
	})
}

func TestPauseStopsTheBodyWithoutTheFlag(t *testing.T) {
	module := buildProbe(t)
	harness.OnHosts(t, []harness.Host{harness.Wazero, harness.Envoy}, func(t *testing.T, host harness.Host) {
		rig := startProbe(t, host, module, envoy.WithoutHeldHeaders)
		rig.client(t).Want(t, 429, "POST /", "hello", "probe-request-headers: call=allot 1", "probe-call-delay: 50ms", "probe-answer: reply")
		rig.awaitTrace(t, "request-headers; answer 200; "+refused+closed)
	})
}

func (r rig) pauseMidway(t *testing.T) {
	body, sender := io.Pipe()
	done := make(chan error, 1)
	go func() {
		_, err := r.client(t).Try(t.Context(), "POST /", body, "probe-request-body: call=allot 2", "probe-answer: continue")
		done <- err
	}()
	var sent int64
	for _, chunk := range []string{"ab", "cde"} {
		size, err := io.WriteString(sender, chunk)
		harness.Must(t, err)
		sent += int64(size)
		harness.Eventually(t, func() error { return harness.Equal("the upstream's byte count", r.received(t), sent) })
	}
	sender.Close()
	harness.Must(t, <-done)
	r.awaitTrace(t, "request-headers; request-body 2; answer 200; request-body 3; answer 200; request-end 0; "+answered+closed)
}

func (r rig) clientLeaves(t *testing.T) {
	ctx, leave := context.WithCancel(t.Context())
	go r.client(t).Try(ctx, "GET /", nil, "probe-request-headers: call=allot 4", "probe-call-hold: left") //nolint:errcheck // It is cancelled.
	r.awaitTrace(t, "request-headers end;")
	leave()
	r.awaitTrace(t, "request-headers end; "+closed)
	r.api.Release("left")
	r.awaitTrace(t, "request-headers end; "+closed+" answer 200 for nobody;")
}

func (r rig) trailers(t *testing.T) {
	client := r.client(t).HTTP2()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, client.URL, strings.NewReader("hello"))
	harness.Must(t, err)
	request.Header, request.Trailer = client.Header, http.Header{"Checksum": {"1"}}
	request.Header.Set("Probe-Request-Body", "1")
	response, err := client.HTTP.Do(request)
	harness.Must(t, err)
	defer response.Body.Close()
	r.awaitTrace(t, "request-headers; request-body 5; request-trailers; "+answered+closed)
	harness.Must(t, harness.Equal("the upstream's byte count", r.received(t), 5))
}

func (r rig) replacedBodies(t *testing.T) {
	response := r.client(t).Want(t, 200, "POST /", "hello",
		"probe-request-headers: 1", "probe-request-body: 1", "probe-request-end: unsize-request request-body=goodbye",
		"probe-response-headers: unsize-response", "probe-response-body: response-body=", "probe-response-end: response-body=changed")
	harness.Must(t, harness.Equal("the upstream's byte count", r.received(t), int64(len("goodbye"))))
	harness.Must(t, harness.Equal("the response", response.Body, "changed"))
}

func (r rig) upgrade(t *testing.T) {
	client := r.client(t)
	socket, _, err := websocket.Dial(t.Context(), client.URL, &websocket.DialOptions{HTTPHeader: client.Header}) //nolint:bodyclose // The socket owns it.
	harness.Must(t, err)
	harness.Must(t, socket.Write(t.Context(), websocket.MessageText, []byte("hello")))
	_, echoed, err := socket.Read(t.Context())
	harness.Must(t, err)
	harness.Must(t, harness.Equal("the echo", string(echoed), "hello"))
	r.awaitTrace(t, "request-headers; request-body 0; response-headers 101; response-body 0; request-body 11; response-body 7;")
	harness.Must(t, socket.CloseNow())
	harness.Eventually(t, func() error {
		return harness.Equal("whether the stream ended", strings.HasSuffix(r.trace(t), closed), true)
	})
}

func (r rig) trap(t *testing.T) {
	client := r.client(t)
	client.Want(t, 503, "GET /", "", "probe-request-headers: trap")
	harness.Eventually(t, func() error { return harness.Equal("the status", client.Do(t, "GET /", "").Status, 200) })
}

// rig is the probe in a proxy with one worker. Its calls go to the demo API.
type rig struct {
	api   *harness.API
	proxy *harness.Proxy
}

func buildProbe(t *testing.T) string {
	t.Helper()
	module := filepath.Join(t.TempDir(), "probe.wasm")
	build := exec.Command("go", "build", "-trimpath", "-buildvcs=false", "-buildmode=c-shared", "-o", module, "./testdata/probe")
	build.Env = append(os.Environ(), "GOOS=wasip1", "GOARCH=wasm")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("build the probe: %v\n%s", err, output)
	}
	return module
}

func startProbe(t *testing.T, host harness.Host, module string, edits ...func(*envoy.Config)) rig {
	t.Helper()
	api := harness.StartAPI(t)
	edits = append(edits, func(config *envoy.Config) {
		config.Root.At("node")["id"] = "probe"
		config.SetEndpoints("allot", api.Address)
		config.Listener()["per_connection_buffer_limit_bytes"] = bufferLimit
	})
	options := harness.ProxyOptions{Host: host, Upstream: api.Address, Wasm: module, Workers: 1, Edits: edits, MayTrap: true}
	return rig{api, harness.StartProxy(t, options)}
}

func (r rig) client(t *testing.T) *harness.Client {
	t.Helper()
	client := r.proxy.Client(harness.Account{ID: t.Name()})
	client.Header.Set("Probe", t.Name())
	client.Header.Set("Demo-Body", "ok")
	return client
}

func (r rig) received(t *testing.T) (bytes int64) {
	t.Helper()
	for _, request := range r.api.Received(t.Name()) {
		bytes += request.BodyBytes
	}
	return bytes
}

func (r rig) trace(t *testing.T) string {
	t.Helper()
	var events []string
	for _, match := range regexp.MustCompile("probe "+regexp.QuoteMeta(t.Name())+": (.*;)").FindAllStringSubmatch(r.proxy.Log(t), -1) {
		events = append(events, match[1])
	}
	return strings.Join(events, " ")
}

func (r rig) awaitTrace(t *testing.T, want string) {
	t.Helper()
	harness.Eventually(t, func() error {
		if got := r.trace(t); got != want {
			return fmt.Errorf("\n got: %s\nwant: %s", got, want)
		}
		return nil
	})
}
