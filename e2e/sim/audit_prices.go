package sim

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/allotproxy/allot/shared/amount"
)

// versions are the numbers of a standing and an edition. The ledger values a period's usage in their order.
type versions struct{ standing, edition int }

func (v versions) atMost(other versions) bool {
	return v.standing <= other.standing && v.edition <= other.edition
}

// bounds are the least and the most that a figure can be. They are equal unless a
// change, a period's end or a proxy's death leaves room for doubt.
type bounds struct{ least, most amount.Amount }

func (b bounds) plus(other bounds) bounds { return bounds{b.least + other.least, b.most + other.most} }

// possibly gives the bounds of a figure that may have been lost, unless it is sure.
func possibly(figure amount.Amount, sure bool) bounds {
	if sure {
		return bounds{figure, figure}
	}
	return bounds{most: figure}
}

func (b bounds) hold(figure amount.Amount) bool { return b.least <= figure && figure <= b.most }

// usage is what one visit may have added to one period.
type usage struct {
	cost bounds
	// The oldest and newest terms that may price it, and the maximum under each plan and price among them.
	oldest, newest versions
	maximums       map[lineTerms]bounds
}

// expectation is what the visits allow a period's lines to add up to.
type expectation struct {
	used, overage map[lineTerms]bounds
	// allOverage is that of all terms together, which does not depend on whose overage a credit took off.
	allOverage bounds
}

// auditPrices requires that each unit is on a statement under terms that could have admitted it, and no others.
func (t *trial) auditPrices(a *account, served []*visit) {
	lines := t.statementLines(a)
	billed := t.billOf(lines)
	for _, l := range billedLimits {
		if t.lengthUS(l) == 0 {
			continue
		}
		var starts []int64
		for _, line := range lines {
			if line.Limit != l.name {
				continue
			}
			stated := billingPeriod{line.PeriodStart.AsTime().UnixMicro(), line.PeriodEnd.AsTime().UnixMicro()}
			if want := t.periodAt(a, l, stated.startUS); stated != want {
				t.fail("priced once: %s has a statement of %s for the period %v, and not %v", a.id, l.name, stated, want)
			}
			if starts = append(starts, stated.startUS); line.Kind == "adjustment" {
				t.counts["adjustments"]++
			}
		}
		for _, v := range served {
			if v.account == a {
				starts = append(starts, v.periods[l]...)
			}
		}
		slices.Sort(starts)
		for _, startUS := range slices.Compact(starts) {
			t.auditPeriod(a, l, startUS, billed, expect(t.usageIn(a, l, startUS, served), a.creditsTo(l, startUS)))
		}
	}
}

func (t *trial) auditPeriod(a *account, l *limit, startUS int64, billed bill, expected expectation) {
	allTerms := slices.Collect(maps.Keys(expected.used))
	for item := range billed {
		if item.limit == l.name && item.startUS == startUS {
			allTerms = append(allTerms, item.terms)
		}
	}
	slices.SortFunc(allTerms, func(x, y lineTerms) int { return cmp.Or(cmp.Compare(x.plan, y.plan), cmp.Compare(x.price, y.price)) })
	var allOverage amount.Amount
	charges := 0
	for _, f := range slices.Compact(allTerms) {
		item := billItem{l.name, startUS, f}
		sum, used, overage := billed[item], expected.used[f], expected.overage[f]
		switch {
		case !used.hold(sum.used):
			t.fail("priced once: %s is billed for %v of %v, and those terms admitted from %v to %v", a.id, sum.used, item, used.least, used.most)
		case !overage.hold(sum.overage):
			t.fail("priced once: %s has an overage of %v in %v, and should have from %v to %v", a.id, sum.overage, item, overage.least, overage.most)
		case sum.amount != sum.overage*(f.price/amount.One): // Prices are whole, so nothing is rounded.
			t.fail("priced once: %s owes %v for an overage of %v in %v", a.id, sum.amount, sum.overage, item)
		}
		if allOverage += sum.overage; sum.amount > 0 {
			charges++
			t.counts["charges"]++
			if overage.least == overage.most {
				t.counts["charges known exactly"]++
			}
		}
	}
	if want := expected.allOverage; !want.hold(allOverage) {
		t.fail("priced once: %s has an overage of %v %s from %d, and should have from %v to %v", a.id, allOverage, l.name, startUS, want.least, want.most)
	}
	if charges > 1 {
		t.counts["periods with two prices"]++
	}
}

// usageIn lists the visits that may have been counted in a period, in the order that they were admitted.
func (t *trial) usageIn(a *account, l *limit, startUS int64, served []*visit) (all []usage) {
	for _, v := range served {
		if v.account != a || !slices.Contains(v.periods[l], startUS) {
			continue
		}
		// A proxy's clock can put a visit in a period that begins just after it, whose first terms then price it.
		until := max(v.decidedAt, time.UnixMicro(startUS+1).Sub(t.start))
		editions, standings := inForce(t.editions, v.horizon, until), inForce(a.standings, v.horizon, until)
		u := usage{
			cost: bounds{most: v.charged(l)}, maximums: map[lineTerms]bounds{},
			oldest: versions{standings[0].number, editions[0].number}, newest: versions{latest(standings).number, latest(editions).number},
		}
		// Exception: a proxy that is killed loses what it has not reported.
		if p := v.thread.proxy; len(v.periods[l]) == 1 && (p.alive() || p.reportedBy(v.settledAt(l)) != forever) {
			u.cost.least = u.cost.most
		}
		for _, e := range editions {
			for _, s := range standings {
				u.addTerms(lineTerms{s.plan, e.overagePrices[planLimit{s.plan, l}]}, ceilings(e, s, v, l)[0].max)
			}
		}
		all = append(all, u)
	}
	return all
}

func (u *usage) addTerms(f lineTerms, maximum amount.Amount) {
	known, seen := u.maximums[f]
	if !seen {
		known = bounds{maximum, maximum}
	}
	u.maximums[f] = bounds{min(known.least, maximum), max(known.most, maximum)}
}

// expect values a period from its visits alone. Units under the same versions have the
// same terms, so their order changes no sum, and the order of admission will do.
func expect(all []usage, credits []credit) expectation {
	e := expectation{used: map[lineTerms]bounds{}, overage: map[lineTerms]bounds{}}
	overages := make([]bounds, len(all))
	for i, u := range all {
		before := levelBefore(i, all, credits)
		overages[i].least = amount.Max
		for f, maximum := range u.maximums {
			used, over := u.cost, bounds{
				beyond(before.least, u.cost.least, maximum.most), beyond(before.most, u.cost.most, maximum.least),
			}
			overages[i] = bounds{min(overages[i].least, over.least), max(overages[i].most, over.most)}
			if len(u.maximums) > 1 {
				used.least, over.least = 0, 0
			}
			e.used[f], e.overage[f] = e.used[f].plus(used), e.overage[f].plus(over)
		}
		e.allOverage = e.allOverage.plus(overages[i])
	}
	taken := takenOff(all, overages, credits)
	for f, over := range e.overage {
		e.overage[f] = bounds{max(over.least-taken.most, 0), over.most}
	}
	e.allOverage = bounds{max(e.allOverage.least-taken.most, 0), e.allOverage.most - taken.least}
	return e
}

// levelBefore is the usage, less credits, that the ledger puts ahead of one visit's.
func levelBefore(index int, all []usage, credits []credit) (level bounds) {
	u := all[index]
	for i, other := range all {
		switch {
		case i < index && other.newest.atMost(u.oldest):
			level = level.plus(other.cost)
		case i < index, i > index && !u.newest.atMost(other.oldest):
			level.most += other.cost.most
		}
	}
	for _, c := range credits {
		if !u.surelyBefore(c) {
			level.least -= c.amount
		}
		if u.surelyAfter(c) {
			level.most -= c.amount
		}
	}
	return level
}

func (u usage) surelyBefore(c credit) bool { return u.newest.atMost(c.after) }
func (u usage) surelyAfter(c credit) bool  { return u.oldest.standing > c.after.standing }

// beyond is the part of a cost that takes a level above a maximum.
func beyond(level, cost, maximum amount.Amount) amount.Amount {
	return min(max(level+cost-maximum, 0), cost)
}

// takenOff is how much overage the credits remove. Each takes what it can of that which came before it.
func takenOff(all []usage, overages []bounds, credits []credit) (taken bounds) {
	for _, c := range credits {
		var before bounds
		for i, u := range all {
			if u.surelyBefore(c) {
				before.least += overages[i].least
			}
			if !u.surelyAfter(c) {
				before.most += overages[i].most
			}
		}
		taken = bounds{min(taken.least+c.amount, before.least), min(taken.most+c.amount, before.most)}
	}
	return taken
}
