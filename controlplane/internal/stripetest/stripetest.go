// Package stripetest stands in for Stripe. Each request must pass stripe-mock's
// validation, and is then carried out by localstripe. Neither has idempotency keys
// or failures, so a server in front of them adds those.
package stripetest

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
	"github.com/allotproxy/allot/internal/testserver"
)

// Key is the only one that the stand-in is sent.
const Key = "sk_test_onlyForTheseTests"

// Servers are slow to start, so tests share them. Each test has customers of its own.
type Servers struct{ mock, local string }

// StartServers starts stripe-mock and localstripe on loopback.
func StartServers(tb testing.TB) Servers {
	tb.Helper()
	servers := Servers{testserver.StripeMock(tb), testserver.LocalStripe(tb)}
	probe := &Stripe{tb: tb, now: time.Now}
	if got := probe.call(servers.mock, Request{Method: http.MethodPost, Target: "/v1/invoiceitems", Body: "amount=1.5"}); got.Status != http.StatusBadRequest {
		tb.Fatalf("stripe-mock passes an amount that is not in minor units, so its validation proves nothing: %v", got)
	}
	return servers
}

// Request is what a control plane sent.
type Request struct{ Method, Target, Body, IdempotencyKey string }

// Creates reports whether it makes one of "invoiceitems" or "invoices".
func (r Request) Creates(objects string) bool {
	return r.Method == http.MethodPost && r.Target == "/v1/"+objects
}

// Answer is a status and a body.
type Answer struct {
	Status int
	Body   string
}

// Error is an answer in the form of Stripe's errors.
func Error(status int, param, message string) Answer {
	body := map[string]map[string]string{"error": {"type": "invalid_request_error", "param": param, "message": message}}
	return Answer{status, string(planetest.Must(json.Marshal(body)))}
}

// Fault answers in Stripe's place. It calls carryOut to let the request take effect.
type Fault func(request Request, carryOut func() Answer) Answer

// Stripe is one test's stand-in.
type Stripe struct {
	Servers
	tb testing.TB

	now  func() time.Time
	hold atomic.Pointer[hold]

	mu       sync.Mutex
	fault    Fault
	requests []Request
	keys     map[string]keptAnswer
}

type keptAnswer struct {
	Answer
	request string
}

// Start opens a control plane that has a Stripe key, and the stand-in to which it is pointed.
func (s Servers) Start(tb testing.TB, policy string, options server.Options) (*planetest.Plane, *Stripe) {
	tb.Helper()
	stripe := &Stripe{Servers: s, tb: tb, keys: map[string]keptAnswer{}}
	front := httptest.NewServer(http.HandlerFunc(stripe.serve))
	tb.Cleanup(front.Close)
	options.StripeKey, options.StripeURL, options.StripeRate = Key, front.URL, 10_000
	plane := planetest.Start(tb, policy, options)
	stripe.now = plane.Now
	return plane, stripe
}

func (s *Stripe) serve(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body) // A short one fails validation.
	request := Request{r.Method, r.URL.RequestURI(), string(body), r.Header.Get("Idempotency-Key")}
	if r.Header.Get("Authorization") != "Bearer "+Key || r.Header.Get("X-Stripe-Client-Telemetry") != "" {
		s.tb.Errorf("%v has the wrong key, or telemetry", request)
	}
	if checked := s.call(s.mock, request); checked.Status != http.StatusOK {
		s.tb.Errorf("stripe-mock refuses %v: %s", request, checked.Body)
	}
	answer := s.answer(request)
	if hold := s.hold.Load(); hold != nil && request.Creates(hold.objects) && s.hold.CompareAndSwap(hold, nil) {
		close(hold.arrived)
		select {
		case answer = <-hold.answer:
		case <-s.tb.Context().Done():
		}
	}
	w.WriteHeader(answer.Status)
	_, _ = io.WriteString(w, answer.Body) // The caller may have been killed.
}

func (s *Stripe) answer(request Request) (answer Answer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.requests = append(s.requests, request)
	if kept, ok := s.keys[request.IdempotencyKey]; ok && kept.request == request.Body {
		return kept.Answer
	} else if ok {
		return Answer{http.StatusBadRequest, `{"error": {"type": "idempotency_error", "message": "The key was used with other parameters"}}`}
	}
	keep := func(answer Answer) Answer {
		if request.IdempotencyKey != "" {
			s.keys[request.IdempotencyKey] = keptAnswer{answer, request.Body}
		}
		return answer
	}
	carryOut := func() Answer { return keep(s.call(s.local, request)) }
	if s.fault == nil {
		return carryOut()
	}
	// Other failures come from in front of Stripe's idempotency layer.
	if answer = s.fault(request, carryOut); answer.Status == http.StatusBadRequest || answer.Status == http.StatusInternalServerError {
		keep(answer)
	}
	return answer
}

func (s *Stripe) call(server string, r Request) Answer {
	request := planetest.Must(http.NewRequest(r.Method, server+r.Target, strings.NewReader(r.Body)))
	request.Header.Set("Authorization", "Bearer "+Key)
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	request.Header.Set("Test-Time", strconv.FormatInt(s.now().Unix(), 10))
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		s.tb.Error(err)
		return Answer{Status: http.StatusBadGateway}
	}
	defer response.Body.Close()
	return Answer{response.StatusCode, string(planetest.Must(io.ReadAll(response.Body)))}
}

// Fail sets the fault for the requests that follow. Nil ends it.
func (s *Stripe) Fail(fault Fault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.fault = fault
}

type hold struct {
	objects string
	arrived chan struct{}
	answer  chan Answer
}

// HoldNextAnswer lets the next request that makes one of "invoiceitems" or "invoices"
// take effect, and keeps its caller waiting until it is released with another answer.
func (s *Stripe) HoldNextAnswer(objects string) (arrived <-chan struct{}, release func(Answer)) {
	h := &hold{objects, make(chan struct{}), make(chan Answer, 1)}
	s.hold.Store(h)
	return h.arrived, func(answer Answer) { h.answer <- answer }
}

// ForgetKeys does to idempotency keys what a day may do.
func (s *Stripe) ForgetKeys() {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.keys)
}

// Creations are the requests so far to make one of "invoiceitems" or "invoices".
func (s *Stripe) Creations(objects string) []Request {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.requests), func(r Request) bool { return !r.Creates(objects) })
}

// Object has the fields of invoices and items that tests read.
type Object struct {
	ID, Currency, Description, Invoice string
	Amount                             int64
	Period                             struct{ Start, End int64 }
	Metadata                           map[string]string
	AutoAdvance                        bool `json:"auto_advance"`
}

// Do makes a request as the seller would, past every fault.
func (s *Stripe) Do(method, target, form string) (answer struct {
	Object
	Data []Object
}) {
	s.tb.Helper()
	got := s.call(s.local, Request{Method: method, Target: target, Body: form})
	if got.Status != http.StatusOK {
		s.tb.Fatalf("%s %s: %s", method, target, got.Body)
	}
	planetest.Check(s.tb, json.Unmarshal([]byte(got.Body), &answer))
	return answer
}

// NewCustomer gives a new customer's id.
func (s *Stripe) NewCustomer() string { return s.Do(http.MethodPost, "/v1/customers", "name=Acme").ID }

// List gives a customer's "invoiceitems" or "invoices", oldest first.
func (s *Stripe) List(objects, customer string) []Object {
	s.tb.Helper()
	found := s.Do(http.MethodGet, fmt.Sprintf("/v1/%s?limit=1000&customer=%s", objects, customer), "").Data
	slices.Reverse(found)
	return found
}
