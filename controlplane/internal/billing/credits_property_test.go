package billing_test

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"
	"pgregory.net/rapid"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
	"github.com/allotproxy/allot/internal/seeded"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// This file follows docs/credits.md one unit at a time, and shares no code with the control plane.

const walletPolicy = `
version: 1
limits: {units: {quota: week}}
plans:
  wallet: {units: {max: 0, cap: prepaid}}
  bundle: {units: {max: 10, cap: prepaid}}
  free:   {units: 10}
  flat:   {units: {max: 20, cap: soft, overage: {price: 3, currency: JPY}}}
  tiered: {units: {max: 5, cap: soft, ceiling: 60, overage: {currency: JPY, tiers: [{up_to: 8, price: 7}, {up_to: 20, price: 5}, {price: 2}]}}}
routes: {default: {charge: {units: 1}}}
`

var walletPlans = map[string]struct {
	max     int
	prepaid bool
	// price is that of a period's nth unit of overage, and nil under a cap that is not soft.
	price func(n int) int
}{
	"wallet": {0, true, nil},
	"bundle": {10, true, nil},
	"free":   {10, false, nil},
	"flat":   {20, false, func(int) int { return 3 }},
	"tiered": {5, false, func(n int) int { return []int{7, 5, 2}[min(n/9, 1)+min(n/21, 1)] }},
}

func TestRandomWalletsEqualTheNaiveOne(t *testing.T) {
	seeded.Check(t, func(r *rapid.T) {
		w := &wallet{books: books{planetest.Start(t, walletPolicy, server.Options{Database: planetest.SQLite(t)}), t}, plan: "wallet"}
		defer w.Close()
		w.Create("acme", w.plan)
		w.secret = planetest.Must(w.Admin.CreateKey(t.Context(), &adminv1.CreateKeyRequest{Account: "acme"})).Secret
		r.Repeat(map[string]func(*rapid.T){
			"use": w.spend, "use more": w.spend, "record": w.recordEarlier, "buy": w.buyLot, "refund": w.refund,
			"plan": w.changePlan, "reprice": w.reprice, "wait": w.wait, "change the past": w.changeThePast, "": w.check,
		})
		w.Pass(15 * day)
		w.check(r)
	})
}

type wallet struct {
	books
	plan, secret string
	// entries are in order of time. A negative one is a refund.
	entries []*walletEntry
	lots    []naiveLot
	names   int
	// reordered is true once an ended period or a lot has changed. Later periods
	// keep what they drew, so the naive wallet no longer says who drew what.
	reordered bool
}

type walletEntry struct {
	at    time.Time
	units int
	plan  string
}

type naiveLot struct {
	from, until time.Time
	units       int
}

func weekOf(at time.Time) time.Time { return at.Truncate(7 * day) }

func (w *wallet) newName() string {
	w.names++
	return fmt.Sprint("n", w.names)
}

func (w *wallet) add(at time.Time, units int, plan string) {
	w.entries = append(w.entries, &walletEntry{at, units, plan})
	slices.SortStableFunc(w.entries, func(a, b *walletEntry) int { return a.at.Compare(b.at) })
}

func (w *wallet) spend(r *rapid.T) {
	units := rapid.IntRange(1, 25).Draw(r, "units")
	batch := w.Admit(use{Account: "acme", Amount: strconv.Itoa(units)})
	account, policyVersion := w.Known(w.secret)
	batch.Reports[0].Tallies[0].AccountVersion, batch.Reports[0].Tallies[0].PolicyVersion = account.Version, policyVersion
	w.Report(batch)
	w.add(w.Now(), units, w.plan)
}

// recordEarlier adds to the usage of an earlier moment.
func (w *wallet) recordEarlier(r *rapid.T) {
	uses := slices.DeleteFunc(slices.Clone(w.entries), func(e *walletEntry) bool { return e.units < 0 || !weekOf(e.at).Equal(weekOf(w.Now())) })
	if len(uses) == 0 {
		r.Skip()
	}
	like, units := uses[rapid.IntRange(0, len(uses)-1).Draw(r, "moment")], rapid.IntRange(1, 15).Draw(r, "units")
	w.record(&adminv1.UsageEvent{Amount: strconv.Itoa(units), IdempotencyKey: w.newName(), At: timestamppb.New(like.at)})
	w.add(like.at, units, like.plan)
}

func (w *wallet) buyLot(r *rapid.T) {
	lot := naiveLot{from: w.Now(), units: rapid.IntRange(1, 40).Draw(r, "units")}
	lot.until = w.Now().Add(rapid.SampledFrom([]time.Duration{150 * time.Second, 2*day + time.Second, 9*day + time.Second, 999 * day}).Draw(r, "life"))
	planetest.Must(w.Admin.Grant(w.t.Context(), &adminv1.GrantRequest{
		Account: "acme", Limit: "units", Amount: strconv.Itoa(lot.units), Reason: "an order", IdempotencyKey: fmt.Sprint("lot", len(w.lots)),
		ExpiresAt: timestamppb.New(lot.until),
	}))
	w.lots = append(w.lots, lot)
}

func (w *wallet) usedIn(week time.Time) (units int) {
	for _, e := range w.entries {
		if weekOf(e.at).Equal(week) {
			units += e.units
		}
	}
	return units
}

func (w *wallet) refund(r *rapid.T) {
	units := min(rapid.IntRange(1, 20).Draw(r, "units"), w.usedIn(weekOf(w.Now())))
	if units == 0 {
		r.Skip()
	}
	planetest.Must(w.correct(&adminv1.CorrectRequest{Amount: strconv.Itoa(-units), IdempotencyKey: w.newName()}))
	w.add(w.Now(), -units, w.plan)
}

func (w *wallet) changePlan(r *rapid.T) {
	w.plan = rapid.SampledFrom(slices.Sorted(maps.Keys(walletPlans))).Draw(r, "plan")
	w.update(&update{Plan: w.plan})
}

func (w *wallet) reprice(*rapid.T) {
	w.update(&update{Reprice: true})
	for _, e := range w.entries {
		if weekOf(e.at).Equal(weekOf(w.Now())) {
			e.plan = w.plan
		}
	}
}

func (w *wallet) wait(r *rapid.T) {
	w.Pass(rapid.SampledFrom([]time.Duration{time.Hour, day, 5 * day}).Draw(r, "length"))
}

func (w *wallet) changeThePast(r *rapid.T) {
	if len(w.entries) < 6 || len(w.lots) == 0 {
		r.Skip()
	}
	w.reordered = true
	e := w.entries[rapid.IntRange(0, len(w.entries)-1).Draw(r, "entry")]
	switch units := min(5, w.usedIn(weekOf(e.at))); rapid.IntRange(0, 2).Draw(r, "how") {
	case 0:
		lot := rapid.IntRange(0, len(w.lots)-1).Draw(r, "lot")
		planetest.Must(w.Admin.RevokeGrant(w.t.Context(), &adminv1.RevokeGrantRequest{Account: "acme", IdempotencyKey: fmt.Sprint("lot", lot), Reason: "a slip"}))
		w.lots[lot].units = 0
	case 1:
		w.record(&adminv1.UsageEvent{Amount: "9", IdempotencyKey: w.newName(), At: timestamppb.New(e.at)})
		w.add(e.at, 9, e.plan)
	default:
		if units > 0 {
			planetest.Must(w.correct(&adminv1.CorrectRequest{Amount: strconv.Itoa(-units), IdempotencyKey: w.newName(), Period: timestamppb.New(e.at)}))
			w.add(e.at, -units, e.plan)
		}
	}
}

type walletFigures struct{ bought, used, expired, left, debt, owed int }

// placedUnit is one unit of an entry, which took its week's total to place.
type placedUnit struct {
	*walletEntry
	place int
}

// beyond lists the units that were above their week's allowance, and that no refund has taken off.
func (w *wallet) beyond() (units []placedUnit) {
	totals := map[time.Time]int{}
	for _, e := range w.entries {
		week := weekOf(e.at)
		for range max(e.units, -e.units) {
			switch last := len(units) - 1; {
			case e.units > 0:
				if totals[week]++; totals[week] > walletPlans[e.plan].max {
					units = append(units, placedUnit{e, totals[week]})
				}
			case last >= 0 && weekOf(units[last].at).Equal(week):
				totals[week], units = totals[week]-1, units[:last]
			default:
				totals[week]--
			}
		}
	}
	return units
}

// naive also counts the units of this week that credits paid for, and that are above the present maximum.
func (w *wallet) naive() (f walletFigures, paidAbove int) {
	lots, overage := slices.Clone(w.lots), map[time.Time]int{}
	for _, unit := range w.beyond() {
		plan, payer := walletPlans[unit.plan], -1
		for i, lot := range lots {
			if lot.units > 0 && lot.from.Before(unit.at) && lot.until.After(unit.at) && (payer < 0 || lot.until.Before(lots[payer].until)) {
				payer = i
			}
		}
		if payer < 0 && plan.prepaid {
			payer = slices.IndexFunc(lots, func(lot naiveLot) bool { return lot.units > 0 && lot.from.After(unit.at) })
		}
		switch {
		case payer >= 0:
			lots[payer].units, f.used = lots[payer].units-1, f.used+1
			if weekOf(unit.at).Equal(weekOf(w.Now())) && unit.place > walletPlans[w.plan].max {
				paidAbove++
			}
		case plan.prepaid:
			f.debt++
		case plan.price != nil:
			overage[weekOf(unit.at)]++
			f.owed += plan.price(overage[weekOf(unit.at)])
		}
	}
	for i, lot := range lots {
		if f.bought += w.lots[i].units; lot.until.After(w.Now()) {
			f.left += lot.units
		} else {
			f.expired += lot.units
		}
	}
	return f, paidAbove
}

func (w *wallet) check(r *rapid.T) {
	w.Pass(time.Minute)
	w.Work()
	number := func(text string) int { return planetest.Must(strconv.Atoi(cmp.Or(text, "0"))) }
	counter, listed := w.standing().Limits[0], w.list()
	sum := counter.Credits
	got := walletFigures{number(sum.GetBought()), number(sum.GetUsed()), number(sum.GetExpired()), number(sum.GetLeft()), number(sum.GetDebt()), 0}
	var prepaid, unpaid, closing int
	for _, statement := range slices.Backward(append(listed.Drafts, listed.Statements...)) {
		for _, line := range statement.Lines {
			if got.owed, prepaid = got.owed+number(line.Amount), prepaid+number(line.GetPrepaid()); line.Cap == "prepaid" {
				unpaid += number(line.Overage)
			}
		}
		for _, m := range statement.Credits.GetLimits() {
			if number(m.Opening)+number(m.Bought)+number(m.Adjusted) != number(m.Used)+number(m.Expired)+number(m.Left) || number(m.Left) < 0 {
				r.Fatalf("a statement's credits do not add up: %v", m)
			}
			if number(m.Opening) != closing {
				r.Fatalf("a statement opens at %s, and the one before closed at %d", m.Opening, closing)
			}
			closing = number(m.Left)
		}
	}
	want, paidAbove := w.naive()
	switch remaining := max(walletPlans[w.plan].max-w.usedIn(weekOf(w.Now())), 0) + got.left; {
	case got.bought != got.used+got.expired+got.left || got.bought != want.bought || min(got.expired, got.left) < 0:
		r.Fatalf("the credits do not add up to the %d that were bought: %+v", want.bought, got)
	case prepaid != got.used || sum != nil && unpaid != got.debt || min(got.debt, got.left) > 0:
		r.Fatalf("the statements have %d prepaid and %d unpaid, and the usage has %+v", prepaid, unpaid, got)
	case closing != got.left:
		r.Fatalf("the last statement closes at %d, and %d are left", closing, got.left)
	case number(counter.Remaining) != remaining:
		r.Fatalf("%s is said to remain, and %d does", counter.Remaining, remaining)
	}
	if got.debt = unpaid; !w.reordered && got != want {
		r.Fatalf("the control plane has %+v, and the naive wallet %+v", got, want)
	}
	if want := walletPlans[w.plan].max + paidAbove + got.left; !w.reordered && number(counter.Included) != want {
		r.Fatalf("%s is said to be included, and %d is", counter.Included, want)
	}
	if w.plan == "tiered" {
		room, want := number(counter.Ceiling)-number(counter.Used), number(counter.Remaining)+max(60-5-number(counter.Overage), 0)
		if max(room, 0) != want {
			r.Fatalf("the ceiling leaves room for %d and not %d: %v", room, want, counter)
		}
	}
}
