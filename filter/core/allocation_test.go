package core_test

import (
	"crypto/sha256"
	"encoding/binary"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/filter/core"
	"github.com/allotproxy/allot/internal/admission/admissiontest"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const secret = "a-key-for-tests"

// host is a proxy and its stream that allocate nothing once they are warm, with a control plane that lends freely.
type host struct {
	core.Stream // The methods that a plain request does not call.
	worker      *core.Worker
	policy      *edgev1.Policy
	shared      map[string]*sharedValue
	answers     []func()
	resumed     bool
}

type sharedValue struct {
	bytes   []byte
	version uint32
}

func (*host) Now() time.Duration               { return 0 }
func (*host) Random() uint64                   { return 1 }
func (*host) SetTick(time.Duration)            {}
func (*host) Count(string, uint64)             {}
func (*host) Log(bool, string)                 {}
func (*host) Enter() bool                      { return true }
func (*host) Address() string                  { return "192.0.2.1:1" }
func (h *host) Resume()                        { h.resumed = true }
func (*host) ResponseStatus() int              { return 200 }
func (*host) SetResponseHeader(string, string) {}

func (h *host) Load(key string) ([]byte, uint32) {
	if value := h.shared[key]; value != nil {
		return value.bytes, value.version
	}
	return nil, 0
}

func (h *host) Store(key string, bytes []byte, _ uint32) bool {
	if h.shared[key] == nil {
		h.shared[strings.Clone(key)] = &sharedValue{}
	}
	value := h.shared[key]
	value.bytes, value.version = append(value.bytes[:0], bytes...), value.version+1
	return true
}

func (h *host) Call(id uint64, path string, body []byte, _ time.Duration) bool {
	var answer []byte
	if request := (&edgev1.SyncRequest{}); strings.HasSuffix(path, "Sync") && request.UnmarshalVT(body) == nil {
		answer, _ = lendFreely(request).MarshalVT()
	} else if id == 1 {
		policy, _ := h.policy.MarshalVT()
		answer, _ = (&edgev1.WatchResponse{Epoch: "e", PolicyVersion: 1, Policy: policy}).MarshalVT()
	} else {
		return true
	}
	h.answers = append(h.answers, func() { h.worker.Answer(id, 200, answer) })
	return true
}

func lendFreely(request *edgev1.SyncRequest) *edgev1.SyncResponse {
	response, hash := &edgev1.SyncResponse{}, sha256.Sum256([]byte(secret))
	for range request.Lookups {
		response.Callers = append(response.Callers, &edgev1.Caller{
			Account: &edgev1.Account{Id: "acme", Version: 1, Plan: admissiontest.Plan}, Key: &edgev1.Key{Id: binary.BigEndian.Uint64(hash[:])},
		})
	}
	for _, batch := range request.Batches {
		receipt := &edgev1.Receipt{}
		for range batch.Reports {
			receipt.Leases = append(receipt.Leases, &edgev1.Lease{Held: 1e15, TtlUs: 60e6})
		}
		response.Receipts = append(response.Receipts, receipt)
	}
	return response
}

func usualPolicies() map[string]*edgev1.Policy {
	limit := func(name string, kind edgev1.Kind, per edgev1.Per) *edgev1.Limit {
		made := admissiontest.Limit(name, kind, 1e9)
		made.Base.Per, made.Local = per, per == edgev1.Per_PER_IP
		return made
	}
	units, onSuccess := limit("units", edgev1.Kind_KIND_QUOTA, edgev1.Per_PER_ACCOUNT), limit("paid", edgev1.Kind_KIND_QUOTA, edgev1.Per_PER_ACCOUNT)
	onSuccess.OnSuccess = true
	return map[string]*edgev1.Policy{
		"pooled":  admissiontest.Policy(units, limit("rate", edgev1.Kind_KIND_BUCKET, edgev1.Per_PER_ACCOUNT)),
		"settled": admissiontest.Policy(onSuccess, limit("slots", edgev1.Kind_KIND_IN_FLIGHT, edgev1.Per_PER_ACCOUNT)),
		"owners":  admissiontest.Policy(units, limit("rate", edgev1.Kind_KIND_BUCKET, edgev1.Per_PER_KEY), limit("ip", edgev1.Kind_KIND_BUCKET, edgev1.Per_PER_IP)),
	}
}

// warmed gives a function that serves one request, on a worker that has its leases.
func warmed(tb testing.TB, policy *edgev1.Policy) func() {
	tb.Helper()
	h, headers := &host{policy: policy, shared: map[string]*sharedValue{}}, [][2]string{{":method", "GET"}, {":path", "/"}, {"authorization", "Bearer " + secret}}
	h.worker = core.NewWorker(h, core.Config{Buckets: 64})
	first := h.worker.Open(h, core.StreamOptions{})
	first.Headers(headers, true)
	for h.worker.Tick(); len(h.answers) > 0; h.answers = h.answers[1:] {
		h.answers[0]()
	}
	first.Close()
	return func() {
		request := h.worker.Open(h, core.StreamOptions{})
		if request.Headers(headers, true) != core.Continue || !h.resumed {
			tb.Fatal("a request was not forwarded")
		}
		request.ResponseHeaders(false)
		request.ResponseBody(0, true)
		request.Close()
	}
}

func TestAUsualRequestAllocatesNothing(t *testing.T) {
	for name, policy := range usualPolicies() {
		if allocations := testing.AllocsPerRun(100, warmed(t, policy)); allocations > 0 {
			t.Errorf("%s: %v allocations", name, allocations)
		}
	}
}

func BenchmarkRequest(b *testing.B) {
	for name, policy := range usualPolicies() {
		b.Run(name, func(b *testing.B) {
			for serve := warmed(b, policy); b.Loop(); {
				serve()
			}
		})
	}
}
