package uplink

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/filter/internal/credential"
	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/sharedtest"
	"github.com/allotproxy/allot/filter/internal/state"
	"github.com/allotproxy/allot/filter/internal/stats"
	"github.com/allotproxy/allot/filter/internal/table"
	"github.com/allotproxy/allot/internal/admission/admissiontest"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const now = time.Hour

var quota = admissiontest.Limit("units", edgev1.Kind_KIND_QUOTA, 10)

type sentSync struct {
	id   uint64
	size int
	*edgev1.SyncRequest
}

// rig is an uplink that has its policy, and its host. All entries share one bucket.
type rig struct {
	sharedtest.Memory
	*Uplink
	syncs []sentSync
}

func (g *rig) Call(id uint64, path string, body []byte, _ time.Duration) bool {
	if request := (&edgev1.SyncRequest{}); path == syncPath && request.UnmarshalVT(body) == nil {
		g.syncs = append(g.syncs, sentSync{id, len(body), request})
	}
	return true
}

func (*rig) Log(bool, string) {}

func newRig() *rig {
	g, counts := &rig{}, &stats.Counts{}
	g.Uplink = New(Config{Host: g, Store: state.New(g, "t", 1, counts), Stats: counts, Random: rand.New(rand.NewPCG(1, 2)), Buckets: 1})
	g.Listen(now)
	policy, _ := admissiontest.Policy(quota).MarshalVT()
	news, _ := (&edgev1.WatchResponse{Epoch: "e", PolicyVersion: 1, Policy: policy}).MarshalVT()
	g.Answer(1, statusOK, news, now)
	return g
}

func (g *rig) change(account string, change func(*entry.Entry)) {
	g.store.Upsert(entry.AccountID(account), now, func(e *entry.Entry) {
		e.LearnAccount(&edgev1.Account{Id: account, Version: 1}, g.policy.Generation)
		change(e)
	})
}

func query(e *entry.Entry) { e.Counter(quota, 0).Query() }

// next sends what is wanted, and gives the calls that have not been given before.
func (g *rig) next(at time.Duration) []sentSync {
	g.Send(at)
	sent := g.syncs
	g.syncs = nil
	return sent
}

func (s sentSync) String() string {
	var accounts []string
	for _, batch := range s.Batches {
		accounts = append(accounts, batch.Account)
	}
	return fmt.Sprint(slices.Sorted(slices.Values(accounts)), len(s.Lookups))
}

func (g *rig) acknowledge(s sentSync) {
	response := &edgev1.SyncResponse{Callers: slices.Repeat([]*edgev1.Caller{{}}, len(s.Lookups))}
	for _, batch := range s.Batches {
		response.Receipts = append(response.Receipts, &edgev1.Receipt{Leases: slices.Repeat([]*edgev1.Lease{{}}, len(batch.Reports))})
	}
	body, _ := response.MarshalVT()
	g.Answer(s.id, statusOK, body, now)
}

func expectCalls(t *testing.T, got []sentSync, want string) []sentSync {
	t.Helper()
	if fmt.Sprint(got) != want {
		t.Fatalf("the calls have the accounts and lookups %v, want %s", got, want)
	}
	return got
}

func TestARefusedCallIsTakenApart(t *testing.T) {
	g := newRig()
	g.change("bad", query)
	g.change("good", query)
	g.Look(credential.Credential{Subject: "new"}, table.ID{})
	g.Answer(expectCalls(t, g.next(now), "[[bad good] 1]")[0].id, 413, nil, now)

	apart := expectCalls(t, g.next(now), "[[] 1 [bad] 0]")
	g.acknowledge(apart[0])
	g.Answer(apart[1].id, 400, []byte(`{"code":"invalid_argument"}`), now)
	g.acknowledge(expectCalls(t, g.next(now), "[[good] 0]")[0])
	expectCalls(t, g.next(now), "[]")
	if g.link.failures > 0 {
		t.Error("a refusal counted as a failure")
	}
	g.Report(now + 5*time.Second)
	expectCalls(t, g.syncs, "[[bad] 0]")
}

func TestFailuresInARowAreAnOutage(t *testing.T) {
	g, at := newRig(), now
	g.change("acme", query)
	// Another proxy's 429 is no refusal by the control plane.
	want := "[[acme] 0]"
	for _, status := range [failuresInOutage]int{503, 429, statusFailed, 400} {
		if g.Conditions(at, 0).Down {
			t.Fatalf("it is down before the %d", status)
		}
		for _, sent := range expectCalls(t, g.next(at), want) {
			g.Answer(sent.id, status, nil, at)
		}
		expectCalls(t, g.next(at), "[]")
		at, want = at+lastBackOff, "[[acme] 0 [acme] 0]"
	}
	if !g.Conditions(at, 0).Down {
		t.Error("it is not down")
	}
}

func TestTheLargestEntriesMakeCallsUnderAMegabyte(t *testing.T) {
	g, largest := newRig(), 0
	const huge = 1 << 62
	for i := range table.Ways {
		g.change(fmt.Sprintf("%0128d", i), func(e *entry.Entry) {
			for n := range int64(3000) {
				counter := e.Counter(&edgev1.Limit{Id: uint64(n % 256), Kind: edgev1.Kind_KIND_QUOTA}, -huge)
				line := entry.Line{Key: uint64(n + 2), Route: uint64(n), Hour: int32(n), Posting: uint8(n % 3), Internal: n%5 == 0}
				e.Record(counter, entry.Tally{Line: line, Amount: huge, Requests: huge, ShadowRefusals: huge}, entry.Versions{Account: huge + n, Policy: huge}, nil)
			}
		})
	}
	batches := 0
	for calls := g.next(now); len(calls) > 0; calls = g.next(now) {
		for _, call := range calls {
			largest, batches = max(largest, call.size), batches+len(call.Batches)
			g.acknowledge(call)
		}
	}
	if largest < fullBytes || largest > 768<<10 || batches != table.Ways {
		t.Errorf("%d batches went, and the largest call had %d bytes", batches, largest)
	}
}

func TestManyHoldsTravelAloneAndInOrder(t *testing.T) {
	g, gauge := newRig(), &edgev1.Limit{Id: 8, Kind: edgev1.Kind_KIND_GAUGE}
	var want, got []string
	g.change("bulk", func(e *entry.Entry) {
		for n := range 1300 {
			want = append(want, fmt.Sprint(n))
			e.ChangeHold(e.Counter(gauge, 0), want[n], entry.Hold{})
		}
	})
	g.change("other", query)
	calls := expectCalls(t, g.next(now), "[[other] 0 [bulk] 0]")[1:]
	for ; len(calls) > 0; calls = g.next(now) {
		for _, change := range calls[0].Batches[0].Reports[0].Holds {
			got = append(got, change.Id)
		}
		g.acknowledge(calls[0])
	}
	if !slices.Equal(got, want) {
		t.Errorf("%d changes arrived: %.80s", len(got), strings.Join(got, " "))
	}
}

func TestLongPollsAloneCorrectAFastClock(t *testing.T) {
	g, at, wallUS := newRig(), now, int64(0)
	for range 60 {
		g.Listen(at)
		at, wallUS = at+watchWait+10*time.Millisecond, wallUS+watchWait.Microseconds()
		news, _ := (&edgev1.WatchResponse{Epoch: "e", PolicyVersion: 1, NowUs: wallUS, WaitedUs: watchWait.Microseconds()}).MarshalVT()
		g.Answer(g.calls.lastID, statusOK, news, at)
	}
	if ahead := time.Duration(g.WallUS(at)-wallUS) * time.Microsecond; ahead > 20*time.Millisecond {
		t.Errorf("it is %v ahead", ahead)
	}
}
