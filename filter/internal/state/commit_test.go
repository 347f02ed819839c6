package state

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/sharedtest"
	"github.com/allotproxy/allot/filter/internal/stats"
	"github.com/allotproxy/allot/filter/internal/table"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/admission/admissiontest"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

const now = time.Hour

// owners are more than a caller has, since nothing in a commit depends on their number.
var owners = []owner.ID{owner.Account, 101, 102, 103}

func idOf(id owner.ID) table.ID { return new(Store).EntryOf(owner.Owner{Account: "acme", ID: id}) }

type noReporter struct{}

func (noReporter) Plan(uint32, *entry.Entry, time.Duration) {}
func (noReporter) Hurry(uint32)                             {}

// rig is a request that charges one unit to a quota of each owner.
type rig struct {
	memory       sharedtest.Memory
	store, rival *Store
	request      admission.Request
	reservation  Reservation
}

func newRig(t *testing.T, buckets uint32, onSuccess bool) *rig {
	t.Helper()
	g := &rig{}
	g.store, g.rival = New(&g.memory, "t", buckets, &stats.Counts{}), New(&g.memory, "t", buckets, &stats.Counts{})
	g.store.ReportTo(noReporter{})
	g.rival.ReportTo(noReporter{})
	var limits []*edgev1.Limit
	for i, id := range owners {
		limits = append(limits, admissiontest.Limit(fmt.Sprint("quota", i), edgev1.Kind_KIND_QUOTA, 10))
		limits[i].OnSuccess = onSuccess
		g.store.Upsert(idOf(id), now, func(e *entry.Entry) { e.Owner = id })
	}
	rules, err := admission.Compile(admissiontest.Policy(limits...))
	if err != nil {
		t.Fatal(err)
	}
	g.request.Reset(rules)
	g.request.ReadHead([][2]string{{":method", "GET"}, {":path", "/"}})
	g.request.Route(rules, 0)
	g.request.Caller.Plan = rules.Policy.Plans[0]
	g.request.Price()
	g.request.CheckAll(0)
	for i, id := range owners {
		g.request.Checks[i].Owner = id
	}
	g.reservation.Reset(g.store, &g.request, nil)
	return g
}

func (g *rig) attempt() *Attempt {
	entries := &g.store.caller
	entries.begin(owners[1], len(owners))
	for i, id := range owners {
		g.store.load(&entries.slots[i], idOf(id))
	}
	return g.reservation.Attempt(entries, now)
}

// expect checks what each owner has in use, and how much of that its next batch would bill.
func (g *rig) expect(t *testing.T, level, billed amount.Amount) {
	t.Helper()
	for i, id := range owners {
		e, c := g.rival.Peek(idOf(id)), &g.request.Checks[i]
		counter := e.Counter(c.Limit, 0)
		var tallied amount.Amount
		for _, tally := range e.Tallies {
			tallied += tally.Amount
		}
		var lease admission.Lease
		e.Read(counter, c, now)
		e.ReadLease(counter, 0, now, &lease)
		if c.Level != level || tallied != billed || lease.Tentative != 0 {
			t.Errorf("owner %d has %v in use and %v to bill, want %v and %v", id, c.Level, tallied, level, billed)
		}
	}
}

func TestACommitChargesEveryOwnerOrNone(t *testing.T) {
	// With one bucket, the commit's own writes must not count as lost races.
	for _, buckets := range []uint32{1, 64} {
		for _, overtaken := range owners {
			g := newRig(t, buckets, false)
			attempt := g.attempt()
			g.rival.Update(idOf(overtaken), now, func(e *entry.Entry) { e.UsedAt++ })
			if result := attempt.Commit(); result != LostRace {
				t.Fatalf("with owner %d overtaken in %d buckets, the result is %v", overtaken, buckets, result)
			}
			g.expect(t, 0, 0)
			if result := g.attempt().Commit(); result != Committed {
				t.Fatalf("the second attempt in %d buckets has the result %v", buckets, result)
			}
			g.expect(t, amount.One, amount.One)
		}
	}
}

func TestAReservationIsSettledInEveryEntry(t *testing.T) {
	for _, charged := range []amount.Amount{0, 3 * amount.One} {
		g := newRig(t, 64, true)
		g.attempt().Commit()
		g.reservation.Open()
		g.expect(t, amount.One, 0)
		endings := slices.Repeat([]admission.Ending{{Ready: true, Charged: charged > 0, Cost: charged}}, len(owners))
		if !g.reservation.Settle(&Settlement{Endings: endings, Now: now}) || g.reservation.Unsettled() {
			t.Fatal("it did not settle")
		}
		g.expect(t, charged, charged)
	}
}

func TestOnlyAConfirmedReservationOutlastsALivenessCheck(t *testing.T) {
	for alive, want := range map[bool]amount.Amount{true: amount.One, false: 0} {
		g := newRig(t, 64, true)
		g.attempt().Commit()
		g.reservation.Open()
		for at := now; at < now+4*entry.LivenessInterval; at += entry.LivenessInterval / 4 {
			for _, id := range owners {
				g.rival.Update(idOf(id), at, func(e *entry.Entry) {
					batch := e.Send(at, false)
					e.Acknowledge(batch.Sequence, &edgev1.Receipt{Leases: slices.Repeat([]*edgev1.Lease{{}}, len(batch.Reports))}, at, at)
				})
			}
			if alive {
				g.reservation.Confirm(at)
			}
		}
		g.expect(t, want, 0)
	}
}
