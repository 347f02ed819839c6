package billing_test

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"
)

// This file follows docs/billing.md one unit at a time, and shares no code with the control plane.

const unlimited = math.MaxInt32

// naiveTerms are one caller's terms at one moment. A hard cap has the price 0.
type naiveTerms struct {
	plan       string
	max, price int
	perKey     bool
}

// shutOut terms leave the quota out of the plan, so that no grant applies.
func (t naiveTerms) shutOut() bool { return t.max == 0 && t.price == 0 }

func (t naiveTerms) allowance(grants int) int {
	if t.shutOut() {
		return 0
	}
	return t.max + grants
}

type eventKind int

const (
	used eventKind = iota
	corrected
	granted
)

// event is some usage, a correction or a grant.
type event struct {
	kind   eventKind
	amount int
	// key is empty for the account, and for callers without a key.
	key      string
	internal bool
	terms    naiveTerms
	// step rises with each change to the account or the policy.
	step int
	// absent is true for usage that is not reported yet, and for a revoked grant.
	absent bool
}

type naivePeriod struct {
	start, end time.Time
	events     []*event
	// cutIn is true if a change ended the period before, and this one began off the anchor's turn.
	cutIn bool
	// lastTerms has each caller's terms at the end of a period that is over.
	lastTerms map[string]naiveTerms
}

// billItem is what the lines of one period, caller, plan and price have in common.
type billItem struct {
	start     int64
	key, plan string
	price     int
}

type billFigures struct{ used, overage, amount int }

type bill map[billItem]billFigures

func (b bill) add(item billItem, used, overage, amount int) {
	sum := b[item]
	b[item] = billFigures{sum.used + used, sum.overage + overage, sum.amount + amount}
	maps.DeleteFunc(b, func(_ billItem, sum billFigures) bool { return sum == billFigures{} })
}

// without leaves out the items on which two bills agree.
func (b bill) without(other bill) bill {
	rest := maps.Clone(b)
	maps.DeleteFunc(rest, func(item billItem, sum billFigures) bool { return other[item] == sum })
	return rest
}

// overageUnit is one unit that was beyond its allowance, and has not been taken off.
type overageUnit struct {
	item   billItem
	perKey bool
}

// price adds the period's lines to a bill.
func (p *naivePeriod) price(b bill) {
	events := slices.DeleteFunc(slices.Clone(p.events), func(e *event) bool { return e.absent })
	// Different keys' usage between the same two changes has no order in time, so it goes by key.
	slices.SortStableFunc(events, func(x, y *event) int { return cmp.Or(cmp.Compare(x.step, y.step), cmp.Compare(x.key, y.key)) })

	var overage []overageUnit
	total, totalOf, grantedTo := 0, map[string]int{}, map[string]int{}
	for _, e := range events {
		item := billItem{p.start.UnixMicro(), "", e.terms.plan, e.terms.price}
		if e.terms.perKey {
			item.key = e.key
		}
		if e.kind != granted {
			b.add(item, e.amount, 0, 0)
		}
		for range max(e.amount, -e.amount) {
			switch {
			case e.internal:
			case e.kind == granted:
				grantedTo[e.key]++
				overage = takeOffLatest(overage, e)
			case e.amount < 0:
				total, totalOf[e.key] = total-1, totalOf[e.key]-1
				overage = takeOffLatest(overage, e)
			default:
				total, totalOf[e.key] = total+1, totalOf[e.key]+1
				level := total
				if e.terms.perKey {
					level = totalOf[e.key]
				}
				if level > e.terms.allowance(grantedTo[item.key]) {
					overage = append(overage, overageUnit{item, e.terms.perKey})
				}
			}
		}
	}
	for _, unit := range overage {
		b.add(unit.item, 0, 1, unit.item.price)
	}
}

// takeOffLatest removes the latest unit of overage that a grant or a refund can reach.
func takeOffLatest(overage []overageUnit, credit *event) []overageUnit {
	for i, unit := range slices.Backward(overage) {
		switch {
		case credit.key == "" && !credit.terms.perKey,
			credit.key == unit.item.key,
			credit.key != "" && credit.kind == corrected && !unit.perKey:
			return slices.Delete(overage, i, i+1)
		}
	}
	return overage
}

// sum adds up the events that have arrived and that a filter accepts.
func (p *naivePeriod) sum(accepts func(*event) bool) (total int) {
	for _, e := range p.events {
		if !e.absent && accepts(e) {
			total += e.amount
		}
	}
	return total
}

// naiveCalendar has an account's periods up to the open one, which is the last.
type naiveCalendar struct {
	anchor  time.Time
	length  time.Duration
	periods []*naivePeriod
}

func (c *naiveCalendar) open() *naivePeriod { return c.periods[len(c.periods)-1] }

func (c *naiveCalendar) turnAfter(at time.Time) time.Time {
	turn := c.anchor
	for turn.After(at) {
		turn = turn.Add(-c.length)
	}
	for !turn.After(at) {
		turn = turn.Add(c.length)
	}
	return turn
}

func (c *naiveCalendar) begin(at time.Time) {
	end := c.turnAfter(at)
	c.periods = append(c.periods, &naivePeriod{start: at, end: end, cutIn: end.Sub(at) < c.length})
}

// change gives the open period the end that a new anchor or length leaves it.
func (c *naiveCalendar) change(now, anchor time.Time, length time.Duration) {
	open, before := c.open(), *c
	c.anchor, c.length = anchor, length
	nearest := c.turnAfter(open.end.Add(-length / 2))
	switch {
	case anchor.Equal(before.anchor) && length == before.length:
	case length < before.length:
		open.end = now
	case nearest.Sub(open.end).Abs() >= before.length/10:
		open.end = c.turnAfter(now)
	case nearest.Before(now):
		open.end = now
	default:
		open.end = nearest
	}
}
