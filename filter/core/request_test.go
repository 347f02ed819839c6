package core_test

import (
	"testing"
	"time"

	"github.com/allotproxy/allot/filter/core"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// These are the orders of events that a test on real Envoy cannot choose.

var preflight = [][2]string{{":method", "OPTIONS"}, {":path", "/"}, {"origin", "https://app.test"}, {"access-control-request-method", "GET"}}

// answering is a host that notes Allot's own reply.
type answering struct {
	host
	status    int
	challenge string
}

func (*answering) RequestBody(size int) []byte         { return make([]byte, size) }
func (*answering) SetRequestHeader(string, string)     {}
func (*answering) Claim(string, string) (string, bool) { return "", false }
func (*answering) Now() time.Duration                  { return time.Second }

func (a *answering) Reply(status int, headers [][2]string, _ []byte, _ int) {
	a.status = status
	for _, header := range headers {
		if header[0] == "www-authenticate" {
			a.challenge = header[1]
		}
	}
}

// withoutPolicy opens a request on a worker whose policy comes with receivePolicy.
func withoutPolicy(policy *edgev1.Policy, holdHeaders bool) (*answering, *core.Request) {
	a := &answering{host: host{policy: policy, shared: map[string]*sharedValue{}}}
	a.worker = core.NewWorker(a, core.Config{Buckets: 64})
	return a, a.worker.Open(a, core.StreamOptions{HoldHeaders: holdHeaders})
}

func (a *answering) receivePolicy() {
	for a.worker.Tick(); len(a.answers) > 0; a.answers = a.answers[1:] {
		a.answers[0]()
	}
}

func TestABodyThatCameBeforeThePolicyIsNoPreflight(t *testing.T) {
	for size, wantStatus := range []int{0, 401} {
		a, request := withoutPolicy(usualPolicies()["pooled"], true)
		request.Headers(preflight, false)
		request.Body(size, true)
		if a.receivePolicy(); a.status != wantStatus || a.resumed != (size == 0) {
			t.Errorf("with %d bytes: status %d, resumed %t", size, a.status, a.resumed)
		}
	}
}

func TestAPreflightEndsAfterThePolicyCame(t *testing.T) {
	for _, holdHeaders := range []bool{true, false} {
		a, request := withoutPolicy(usualPolicies()["pooled"], holdHeaders)
		request.Headers(preflight, false)
		a.receivePolicy()
		if a.resumed == holdHeaders || request.Body(0, false) != core.Buffer || request.Body(0, true) != core.Continue || a.status != 0 {
			t.Errorf("holding headers %t: status %d, resumed %t", holdHeaders, a.status, a.resumed)
		}
	}
}

func TestNoBodyFollowsTheAnswerToAPreflight(t *testing.T) {
	a, request := withoutPolicy(usualPolicies()["pooled"], false)
	a.receivePolicy()
	request.Headers(preflight, false)
	if request.ResponseHeaders(false); a.status != 0 {
		t.Errorf("the upstream's answer became %d", a.status)
	}
	if request.Body(2, false) != core.Buffer || request.Body(-1, true) != core.Buffer {
		t.Error("a body went upstream for free")
	}
}

func TestAJWTWithoutAClaimIsAnInvalidToken(t *testing.T) {
	for sent, want := range map[string]string{"Bearer a.b.c": `Bearer realm="API", error="invalid_token"`, "Basic YTpi": `Bearer realm="API"`} {
		policy := usualPolicies()["pooled"]
		policy.Identity = &edgev1.Identity{JwtMetadata: "payload", JwtClaim: "sub"}
		a, request := withoutPolicy(policy, true)
		a.receivePolicy()
		if request.Headers([][2]string{{":method", "GET"}, {":path", "/"}, {"authorization", sent}}, true); a.challenge != want {
			t.Errorf("%s: got %s, want %s", sent, a.challenge, want)
		}
	}
}
