package explain_test

import (
	"bytes"
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/explain"
	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
	"github.com/allotproxy/allot/filter/core"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const byHost = `
version: 1
limits: {units: {quota: month, max: 100}}
plans: {free: {}}
routes:
  GET /a: {charge: {units: 'headers[":authority"] == "eu.example.com" ? 7 : 1'}}
`

const showingCharges = `
version: 1
limits: {units: {quota: month, max: 100, charge_on: success}}
plans: {free: {}}
routes:
  POST /header: {charge: {units: {cost: 'response.headers["x-cost"]', reserve: 5}}}
  POST /bytes: {charge: {units: {cost: response.bytes, reserve: 5}}}
  POST /flat: {charge: {units: 1}}
responses: {headers: {fields: {X-Charged: "{charged}", X-Left: "{remaining}"}}}
`

// Every route of every example is called on every plan, in several ways, through explain
// and through the filter with a real control plane. The caller must get the same from both.
func TestExplainAgreesWithTheFilter(t *testing.T) {
	sources := map[string]string{"metered": metered, "by host": byHost, "showing charges": showingCharges}
	for _, file := range planetest.Must(filepath.Glob("../../../examples/*.yaml")) {
		sources[filepath.Base(file)] = string(planetest.Must(os.ReadFile(file)))
	}
	if len(sources) < 8 {
		t.Fatalf("only %d policies were found", len(sources))
	}
	for name, source := range sources {
		t.Run(name, func(t *testing.T) {
			policy, plane := load(t, source), planetest.Start(t, source, server.Options{})
			outcomes := map[explain.Outcome]int{}
			for i, in := range samples(policy) {
				in.Now = plane.Now()
				explained := planetest.Must(explain.Explain(policy, in))
				outcomes[explained.Outcome]++
				compare(t, plane, policy, fmt.Sprint("account-", i), in, explained)
			}
			if outcomes[explain.Forwarded] == 0 {
				t.Errorf("no sample was forwarded: %v", outcomes)
			}
		})
	}
}

var wildcard = regexp.MustCompile(`/:\w+|/\{\w+\}|/\*+`)

func samples(policy *edgev1.Policy) (all []explain.Input) {
	const body = `{"sources": [1, 2], "targets": [1], "locations": [1], "contours": [1], "jobs": [{}], "ids": ["a"], "max_tokens": 9, "model": "m"}`
	const usage = `{"id": "made", "usage": {"prompt_tokens": 10, "completion_tokens": 7}}`
	grpc := [2]string{"content-type", "application/grpc"}
	lines := []string{"GET /unlisted", "GET /a%2f/../b"}
	for _, route := range policy.Routes {
		lines = append(lines, wildcard.ReplaceAllString(route.Name, "/7"))
	}
	for _, plan := range policy.Plans {
		for _, line := range lines {
			method, target, hasMethod := strings.Cut(line, " ")
			if !hasMethod {
				method, target = "GET", line
			}
			for _, in := range []explain.Input{
				{Headers: [][2]string{{"host", "eu.example.com"}}},
				{Body: []byte(body), ResponseBody: []byte(usage), ResponseHeaders: [][2]string{{"x-cost", "3"}}},
				{Body: []byte(body), Status: http.StatusBadGateway, Headers: [][2]string{{"origin", "https://app.example"}}},
				{Body: []byte("\x00"), Headers: [][2]string{grpc}, ResponseHeaders: [][2]string{grpc}},
				{Body: []byte("\x00"), Headers: [][2]string{grpc}, ResponseHeaders: [][2]string{{"content-type", "text/plain"}}},
				{Headers: [][2]string{grpc}, ResponseHeaders: [][2]string{grpc, {"grpc-status", "13"}}},
				{Body: []byte(body), Status: http.StatusNoContent},
				{Body: []byte(body), NoResponse: true},
				{Method: "OPTIONS", Headers: [][2]string{{"origin", "https://app.example"}, {"access-control-request-method", method}}},
			} {
				in.Method, in.Target, in.Plan, in.Status = cmp.Or(in.Method, method), target, plan.Name, cmp.Or(in.Status, http.StatusOK)
				in.Headers = append(in.Headers, [2]string{"x-request-id", "example"})
				all = append(all, in)
			}
		}
	}
	return all
}

func compare(t *testing.T, plane *planetest.Plane, policy *edgev1.Policy, account string, in explain.Input, explained explain.Explanation) {
	t.Helper()
	plane.Create(account, in.Plan)
	key := planetest.Must(plane.Admin.CreateKey(t.Context(), &adminv1.CreateKeyRequest{Account: account}))
	credential := [2]string{"authorization", "Bearer " + key.Secret}
	if !policy.Identity.Bearer {
		credential = [2]string{policy.Identity.KeyHeader, key.Secret}
	}
	p := newProxy(plane, account)
	got := p.serve(t, in, credential)
	want := explained.Response
	want.RemovedHeaders = nil
	text := strings.NewReplacer(account, "example", key.Key.Id, "key_0123456789abcdef").Replace(fmt.Sprint(got))
	planetest.Same(t, fmt.Sprintf("%s %s on %s with %q, from the filter", in.Method, in.Target, in.Plan, in.Headers), text, fmt.Sprint(want))

	var costs []string
	for _, charge := range explained.Charges {
		for _, limit := range policy.Limits {
			if limit.Name == charge.Limit && limit.Kind == edgev1.Kind_KIND_QUOTA && explained.Outcome == explain.Forwarded {
				costs = append(costs, charge.Limit+"="+charge.Charged)
			}
		}
	}
	planetest.Same(t, fmt.Sprintf("the cost of %s %s on %s", in.Method, in.Target, in.Plan), p.cost, cmp.Or(strings.Join(costs, ","), "0"))
}

// proxy is a filter's host and its one stream. Its clock stands still, and its calls are answered in order.
type proxy struct {
	plane   *planetest.Plane
	worker  *core.Worker
	shared  map[string][]byte
	version map[string]uint32
	answers []func()

	in            explain.Input
	resumed, grpc bool
	response      explain.Response
	cost          string
}

func newProxy(plane *planetest.Plane, name string) *proxy {
	p := &proxy{plane: plane, shared: map[string][]byte{}, version: map[string]uint32{}}
	p.worker = core.NewWorker(p, core.Config{Name: name, Buckets: 16})
	return p
}

func (p *proxy) serve(t *testing.T, in explain.Input, credential [2]string) explain.Response {
	t.Helper()
	headers := [][2]string{{":method", in.Method}, {":path", in.Target}, credential, {"content-length", strconv.Itoa(len(in.Body))}}
	for _, header := range in.Headers {
		headers = append(headers, [2]string{strings.Replace(header[0], "host", ":authority", 1), header[1]})
		p.grpc = p.grpc || header[1] == "application/grpc"
	}
	if !slices.ContainsFunc(headers, func(header [2]string) bool { return header[0] == ":authority" }) {
		headers = append(headers, [2]string{":authority", "localhost"})
	}
	p.in, p.response.Headers = in, []explain.Pair{}
	p.await(t, func() bool { return len(p.shared) > 2 }) // The policy has arrived.
	request := p.worker.Open(p, core.StreamOptions{HoldHeaders: true, Annotate: true})
	defer request.Close()
	action := request.Headers(headers, len(in.Body) == 0)
	bodySent := action == core.Buffer && p.response.Status == 0
	if bodySent {
		action = request.Body(len(in.Body), true)
	}
	if p.await(t, func() bool { return action == core.Continue || p.resumed || p.response.Status != 0 }); p.response.Status != 0 {
		return p.response
	}
	if !bodySent && len(in.Body) > 0 {
		request.Body(len(in.Body), true)
	}
	if in.NoResponse {
		return p.response
	}
	p.response.Status = in.Status
	ends := in.Status == http.StatusNoContent || slices.Contains(in.ResponseHeaders, [2]string{"grpc-status", "13"})
	if request.ResponseHeaders(ends); !ends {
		request.ResponseBody(len(in.ResponseBody), true)
	}
	return p.response
}

func (p *proxy) await(t *testing.T, done func() bool) {
	t.Helper()
	for turns := 0; !done(); turns++ {
		if p.worker.Tick(); turns > 100 {
			t.Fatalf("%s %s is never decided", p.in.Method, p.in.Target)
		}
		answers := p.answers
		p.answers = nil
		for _, answer := range answers {
			answer()
		}
	}
}

func (*proxy) Now() time.Duration                 { return 0 }
func (*proxy) Random() uint64                     { return rand.Uint64() }
func (p *proxy) Load(key string) ([]byte, uint32) { return p.shared[key], p.version[key] }
func (*proxy) SetTick(time.Duration)              {}
func (*proxy) Count(string, uint64)               {}
func (*proxy) Log(bool, string)                   {}

func (p *proxy) Store(key string, value []byte, version uint32) bool {
	if p.version[key] != version {
		return false
	}
	key = strings.Clone(key)
	p.shared[key], p.version[key] = bytes.Clone(value), version+1
	return true
}

func (p *proxy) Call(id uint64, path string, body []byte, _ time.Duration) bool {
	var watch edgev1.WatchRequest
	if strings.HasSuffix(path, "Watch") && watch.UnmarshalVT(body) == nil && watch.Epoch != "" {
		return true // Nothing changes, so only the first Watch has an answer.
	}
	request, recorder := httptest.NewRequest(http.MethodPost, path, bytes.NewReader(body)), httptest.NewRecorder()
	request.Header.Set("Content-Type", "application/proto")
	request.Header.Set("Authorization", "Bearer "+p.plane.Options.EdgeToken)
	p.plane.Handler().ServeHTTP(recorder, request)
	p.answers = append(p.answers, func() { p.worker.Answer(id, recorder.Code, recorder.Body.Bytes()) })
	return true
}

func (*proxy) Enter() bool                         { return true }
func (*proxy) Address() string                     { return "192.0.2.1:1" }
func (*proxy) Claim(string, string) (string, bool) { return "", false }
func (p *proxy) RequestBody(int) []byte            { return p.in.Body }
func (*proxy) SetRequestHeader(string, string)     {}
func (p *proxy) Resume()                           { p.resumed = true }
func (p *proxy) ResponseStatus() int               { return p.in.Status }
func (p *proxy) ResponseHeaders() [][2]string      { return p.in.ResponseHeaders }
func (p *proxy) ResponseBody(int) []byte           { return p.in.ResponseBody }
func (p *proxy) AddResponseHeader(name, to string) { p.SetResponseHeader(name, to) }
func (p *proxy) Annotate(_, cost, _ string)        { p.cost = cost }

func (p *proxy) SetResponseHeader(name, value string) {
	if value != "" {
		p.response.Headers = append(p.response.Headers, explain.Pair{Name: name, Value: strings.Clone(value)})
	}
}

func (p *proxy) Reply(status int, headers [][2]string, body []byte, grpcStatus int) {
	for _, header := range headers {
		if !p.grpc || header[0] != "content-type" {
			p.SetResponseHeader(header[0], header[1])
		}
	}
	if p.response.Status, p.response.Body = status, string(body); p.grpc {
		p.response.Status, p.response.Body = http.StatusOK, ""
		p.SetResponseHeader("content-type", "application/grpc")
		p.SetResponseHeader("grpc-status", strconv.Itoa(grpcStatus))
		p.SetResponseHeader("grpc-message", string(body))
	}
}
