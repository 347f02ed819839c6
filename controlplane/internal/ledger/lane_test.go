package ledger

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// stalledLane is a lane whose commits each wait to be told how they end.
type stalledLane struct {
	*lane
	groups  []int
	outcome chan func(context.Context) error
}

func newStalledLane() *stalledLane {
	return &stalledLane{lane: &newLanes(1)[0], outcome: make(chan func(context.Context) error)}
}

// call running with so many batches, and returns once it has to wait.
func (l *stalledLane) call(ctx context.Context, batches int) <-chan error {
	result := make(chan error, 1)
	go func() {
		defer func() {
			if recover() != nil {
				result <- errPanicked
			}
		}()
		result <- l.submit(ctx, slices.Repeat([]*batch{{}}, batches), func(ctx context.Context, group []*batch) error {
			l.groups = append(l.groups, len(group))
			return (<-l.outcome)(ctx)
		})
	}()
	synctest.Wait()
	return result
}

var errPanicked = errors.New("panicked")

func wantResults(t *testing.T, want error, results ...<-chan error) {
	t.Helper()
	for i, result := range results {
		if got := <-result; !errors.Is(got, want) {
			t.Errorf("call %d ended with %v, want %v", i, got, want)
		}
	}
}

func TestWaitingCallsShareACommitAndItsFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, failure := newStalledLane(), errors.New("the disk is full")
		first := l.call(t.Context(), 1)
		second, third, overflow := l.call(t.Context(), 2), l.call(t.Context(), maxGroupWeight-2), l.call(t.Context(), 3)
		l.outcome <- context.Context.Err
		l.outcome <- func(context.Context) error { return failure }
		l.outcome <- context.Context.Err
		wantResults(t, nil, first, overflow)
		wantResults(t, failure, second, third)
		if want := []int{1, maxGroupWeight, 3}; !slices.Equal(l.groups, want) {
			t.Errorf("the groups had %v batches, want %v", l.groups, want)
		}
	})
}

func TestACallThatHangsUpFailsNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newStalledLane()
		ctx, hangUp := context.WithCancel(t.Context())
		driving, queued, patient := l.call(ctx, 1), l.call(ctx, 2), l.call(t.Context(), 4)
		hangUp()
		wantResults(t, context.Canceled, queued)
		l.outcome <- context.Context.Err
		l.outcome <- context.Context.Err
		wantResults(t, nil, driving, patient)
		if want := []int{1, 4}; !slices.Equal(l.groups, want) {
			t.Errorf("the groups had %v batches, want %v", l.groups, want)
		}
	})
}

func TestACommitThatIsStuckLetsLaterOnesPass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, unlocked := newStalledLane(), make(chan error)
		stuck := l.call(t.Context(), 1)
		l.outcome <- func(context.Context) error { return <-unlocked }
		later, began := l.call(t.Context(), 2), time.Now()
		l.outcome <- context.Context.Err
		wantResults(t, nil, later)
		if waited := time.Since(began); waited != longestTurn {
			t.Errorf("the later call waited %v", waited)
		}
		close(unlocked)
		wantResults(t, nil, stuck)
	})
}

func TestAPanicAcknowledgesNothingAndFreesTheLane(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newStalledLane()
		first, second, third := l.call(t.Context(), 1), l.call(t.Context(), 1), l.call(t.Context(), 1)
		l.outcome <- context.Context.Err
		l.outcome <- func(context.Context) error { panic("a bug") }
		wantResults(t, nil, first)
		if both := errors.Join(<-second, <-third); !errors.Is(both, errPanicked) || !errors.Is(both, errGroupAborted) {
			t.Errorf("the two calls ended with %v, want a panic and an abort", both)
		}
		later := l.call(t.Context(), 1)
		l.outcome <- context.Context.Err
		wantResults(t, nil, later)
	})
}

type sent struct {
	from  *testProxy
	batch *edgev1.Batch
}

func (w *world) commitTogether(calls ...sent) (receipts []*edgev1.Receipt) {
	var group []*batch
	for _, call := range calls {
		batches, own := w.readBatches(&edgev1.SyncRequest{Proxy: call.from.id, PolicyVersion: w.version, Batches: []*edgev1.Batch{call.batch}})
		group, receipts = append(group, batches...), append(receipts, own...)
	}
	w.ok(w.commit(w.t.Context(), group))
	return receipts
}

func callsInOneCommitAreSettledAsIfInTurn(w *world) {
	acme := w.create("acme", "free")
	key, p, q := w.addKey(acme, KeyEdit{}), w.proxy("p"), w.proxy("q")
	repeated := p.batch(acme, ask{limit: "units", used: 10, by: key, least: 60, need: 60})
	held := w.commitTogether(sent{p, repeated}, sent{q, q.batch(acme, ask{limit: "units", used: 5, by: key, least: 1, need: 60})}, sent{p, repeated})
	for i, want := range []int64{60, 25, 60} {
		same(w, "the lease", held[i].Leases[0].Held, want*one)
	}
	w.expect(acme, "units", 15, 85)
	same(w, "the key's total", w.number("SELECT used FROM counters WHERE key_id = $1", key.key), 15*one)
}

func aSlotFreedInTheCommitThatRefusedItIsAnnounced(w *world) {
	acme, p, q := w.create("acme", "free"), w.proxy("p"), w.proxy("q")
	q.report(acme, w.change("old", 1, time.Second))
	p.holds(acme, ask{limit: "slots", least: 1}, 1)
	p.news()
	takeAndAsk := w.change("new", 1, 0)
	takeAndAsk.least = 1
	receipts := w.commitTogether(sent{p, p.batch(acme, takeAndAsk)}, sent{q, q.batch(acme, w.change("old", 0, 0))})
	same(w, "the lease", receipts[0].Leases[0].Held, 0)
	same(w, "refreshes", p.refreshes(), []holder{acme})
}
