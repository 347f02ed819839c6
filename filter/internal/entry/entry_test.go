package entry

import (
	"maps"
	"reflect"
	"testing"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

const now = time.Hour

var quota = &edgev1.Limit{Id: 7, Kind: edgev1.Kind_KIND_QUOTA}

func receipt(held amount.Amount) *edgev1.Receipt {
	return &edgev1.Receipt{Leases: []*edgev1.Lease{{Held: int64(held), TtlUs: time.Minute.Microseconds()}}}
}

// leased returns an entry that holds a lease of the quota.
func leased(held amount.Amount) *Entry {
	e := &Entry{}
	e.Reset(now)
	e.LearnAccount(&edgev1.Account{Id: "acme", Version: 1, Plan: "free", Overrides: []*edgev1.Override{{Limit: 7, Max: 9}}}, 1)
	e.Counter(quota, 0).Await(1, false)
	e.Acknowledge(e.Send(now, false).Sequence, receipt(held), now, now)
	return e
}

// answer has the control plane send a lease for the quota.
func answer(e *Entry, lease *edgev1.Lease) {
	e.Counter(quota, 0).Query()
	e.Acknowledge(e.Send(now, false).Sequence, &edgev1.Receipt{Leases: []*edgev1.Lease{lease}}, now, now)
}

func spend(e *Entry, cost amount.Amount, line Line) { spendUnder(e, cost, line, Versions{1, 1}) }

func spendUnder(e *Entry, cost amount.Amount, line Line, under Versions) {
	counter := e.Counter(quota, 0)
	counter.Spend(cost, quota, terms.Cap{}, now)
	e.Record(counter, Tally{Line: line, Amount: cost, Requests: 1}, under, nil)
}

func tallied(batch *edgev1.Batch) (sum int64) {
	for _, tally := range batch.Reports[0].Tallies {
		sum += tally.Amount
	}
	return sum
}

func wantByVersions(t *testing.T, batch *edgev1.Batch, want map[Versions]int64) {
	t.Helper()
	got := map[Versions]int64{}
	for _, tally := range batch.Reports[0].Tallies {
		got[Versions{tally.AccountVersion, tally.PolicyVersion}] += tally.Amount
	}
	if !maps.Equal(got, want) {
		t.Errorf("the usage by versions is %v, want %v", got, want)
	}
}

func TestARepeatedBatchLeavesOutLaterUsage(t *testing.T) {
	e := leased(100)
	spend(e, 30, Line{})
	first := e.Send(now, false)
	spend(e, 5, Line{})
	e.Unsent(first.Sequence, now)
	if again := e.Send(now+time.Second, false); !reflect.DeepEqual(again, first) || tallied(first) != 30 || first.Reports[0].Keep != 70 {
		t.Fatalf("sent %+v, then %+v", first.Reports[0], again.Reports[0])
	}
	for range 2 {
		e.Acknowledge(first.Sequence, receipt(90), now, now)
	}
	next := e.Send(now+time.Second, false)
	if next.Sequence <= first.Sequence || tallied(next) != 5 || next.Reports[0].Keep != 85 {
		t.Errorf("the next batch is %+v", next.Reports[0])
	}
}

func TestARecallKeepsOnlyWhatRunningRequestsReserved(t *testing.T) {
	e := leased(100)
	e.Counter(quota, 0).Reserve(8)
	e.Recall()
	if !e.Urgent(now) {
		t.Fatal("a recall should be answered at once")
	}
	if report := e.Send(now, false).Reports[0]; report.Keep != 8 || report.Want != 0 || e.Counter(quota, 0).covers(1, now) {
		t.Errorf("reported %+v", report)
	}
}

func TestALeaseGrantedUnderOldTermsIsNotSpent(t *testing.T) {
	e := leased(100)
	spend(e, 1, Line{})
	batch := e.Send(now, false)
	e.LearnAccount(&edgev1.Account{Id: "acme", Version: 2}, 1)
	e.Acknowledge(batch.Sequence, receipt(500), now, now)
	if e.Counter(quota, 0).covers(1, now) || !e.Urgent(now) || e.Send(now, false).Reports[0].Keep != 0 {
		t.Error("the lease should go back unspent")
	}
}

func TestOnlyASettledEntryMayBeEvicted(t *testing.T) {
	e, later := leased(100), now+idleQuotaTimeout
	spend(e, 1, Line{})
	if e.Evictable(later) {
		t.Fatal("evictable with unreported usage")
	}
	batch := e.Send(later, false)
	if e.Evictable(later+time.Second) || batch.Reports[0].Keep != 0 {
		t.Fatal("an idle entry should return its lease, and stay until that is acknowledged")
	}
	e.Acknowledge(batch.Sequence, receipt(0), later, later)
	if !e.Evictable(later+time.Second) || e.Due() != Never {
		t.Error("a settled entry should need nothing more")
	}
}

func TestAnOutageLosesDetailAndNoCount(t *testing.T) {
	e := leased(0)
	const calls = 10_000
	for i := range calls {
		spend(e, 3, Line{Key: uint64(i), Route: uint64(i), Hour: int32(i / 100)})
	}
	if len(e.Tallies) > foldKeysAt+1 || tallied(e.Send(now, false)) != 3*calls {
		t.Errorf("%d tallies add up to %d", len(e.Tallies), tallied(e.Send(now, false)))
	}
}

func TestTalliesOfDifferentVersionsStayApart(t *testing.T) {
	e := leased(100)
	spendUnder(e, 1, Line{}, Versions{1, 1})
	spendUnder(e, 2, Line{}, Versions{2, 1})
	spendUnder(e, 4, Line{}, Versions{2, 2})
	spendUnder(e, 8, Line{}, Versions{1, 1})
	first := e.Send(now, false)
	spendUnder(e, 16, Line{}, Versions{3, 2})
	wantByVersions(t, first, map[Versions]int64{{1, 1}: 9, {2, 1}: 2, {2, 2}: 4})
	e.Acknowledge(first.Sequence, receipt(100), now, now)
	wantByVersions(t, e.Send(now, false), map[Versions]int64{{3, 2}: 16})
}

func TestAnOutageGivesUpVersionsLast(t *testing.T) {
	e, want := leased(0), map[Versions]int64{}
	for i := range 10_000 {
		under := Versions{int64(1 + i/100), 1}
		spendUnder(e, 3, Line{Key: uint64(i), Route: uint64(i), Hour: int32(i / 100)}, under)
		want[under] += 3
	}
	wantByVersions(t, e.Send(now, false), want)
}

func TestEndlessChangesInAnOutageLoseVersionsAndNoCount(t *testing.T) {
	e := leased(0)
	const calls = 5000
	for i := range calls {
		spendUnder(e, 3, Line{}, Versions{int64(1 + i), 1})
	}
	batch := e.Send(now, false)
	if len(e.Tallies) != foldVersionsAt || tallied(batch) != 3*calls {
		t.Errorf("%d tallies add up to %d", len(e.Tallies), tallied(batch))
	}
	if oldest := batch.Reports[0].Tallies[0]; oldest.Amount != 3 {
		t.Errorf("later usage joined the oldest terms: %+v", oldest)
	}
}

func TestADetailLastsAsLongAsItsCounterAndItsGrant(t *testing.T) {
	e := leased(0)
	answer(e, &edgev1.Lease{Granted: 10})
	answer(e, &edgev1.Lease{Granted: 20})
	if got := e.detail(e.Counter(quota, 0)); got.Granted != 20 || len(e.details) != 1 {
		t.Fatalf("after two grants there is %+v of %+v", got, e.details)
	}
	if answer(e, &edgev1.Lease{}); len(e.details) != 0 {
		t.Fatalf("a revoked grant left %+v", e.details)
	}
	answer(e, &edgev1.Lease{Granted: 10})
	if got := e.detail(e.Counter(quota, 1)); got != (Detail{}) || len(e.details) != 0 {
		t.Errorf("the next period has %+v, and the entry %+v", got, e.details)
	}
}
