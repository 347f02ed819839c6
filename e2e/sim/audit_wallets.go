package sim

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// This file requires the ledger's figures for the funded quota to equal the wallet's.

func (f creditFigures) String() string {
	return fmt.Sprintf("%v bought, %v used, %v expired, %v left and %v of debt", f.bought, f.used, f.expired, f.left, f.debt)
}

// auditBalance holds at any moment, since the wallet has seen all that the ledger has.
func (t *trial) auditBalance(a *account) {
	usage, err := t.control.admin.GetUsage(context.Background(), &adminv1.GetUsageRequest{Account: a.id})
	t.must(err)
	counter := usage.Limits[slices.IndexFunc(usage.Limits, func(c *adminv1.Counter) bool { return c.Name == t.funded.name })]
	w, o := t.walletOf(a), t.offerNow(a, t.funded)
	state, want, startUS := w.state(), w.figures(), w.periodAt(t.wall(t.now).UnixMicro()).startUS
	if used := t.amount(counter.Used); used != state.used[startUS] {
		t.fail("billed once: at %v %s has used %v %s, and %v were reported or recorded", t.now, a.id, used, t.funded.name, state.used[startUS])
	}
	var got creditFigures
	if c := counter.Credits; c != nil {
		got = creditFigures{t.amount(c.Bought), t.amount(c.Used), t.amount(c.Expired), t.amount(c.Left), t.amount(c.Debt)}
	} else if o.cap != prepaidCap {
		got.debt = want.debt // An account that never had a lot is shown its debt only under a prepaid cap.
	}
	if got.bought != got.used+got.expired+got.left || got != want {
		t.fail("priced once: at %v the credits of %s are %v, and should be %v", t.now, a.id, got, want)
	}
	shown, room := counter.Remaining, state.room(offer{max: o.max}, startUS, want.left)
	if t.amount(shown) != room {
		t.fail("exact: at %v %s is said to have %s %s remaining, and has %v", t.now, a.id, shown, t.funded.name, room)
	}
	if included := o.max + w.paidAbove(startUS, o.max) + want.left; t.amount(counter.Included) != included {
		t.fail("exact: at %v %s is said to have %s included, and has %v", t.now, a.id, counter.Included, included)
	}
	if room := state.room(o, startUS, want.left); o.ceiling > 0 && max(t.amount(counter.Ceiling)-state.used[startUS], 0) != room {
		t.fail("exact: at %v %s is said to have a ceiling of %q, and has room for %v more", t.now, a.id, counter.Ceiling, room)
	}
	if want.expired > 0 {
		t.counts["balances with expired credits"]++
	}
}

// auditLease requires that a lease ends no later than any lot that could back it.
func (t *trial) auditLease(use line, given *edgev1.Lease) {
	w := t.walletOf(t.accountNamed(use.account))
	endsAt := t.now.Truncate(time.Microsecond) + time.Duration(given.TtlUs)*time.Microsecond
	for _, l := range w.lots {
		if given.Held > 0 && t.now < l.expiresAt && l.expiresAt < endsAt && latest(w.history).spent[l] < l.amount {
			t.fail("exact: at %v %s is lent %s until %v, which outlives a lot that expires at %v", t.now, use.account, use.limit.name, endsAt, l.expiresAt)
		}
	}
}

func (t *trial) auditWallet(a *account, served []*visit) {
	if t.funded == nil {
		return
	}
	t.auditBalance(a)
	if t.lengthUS(t.funded) == 0 {
		return // It is on no statement.
	}
	statements := t.statements(a)
	t.auditMovements(a, statements)
	got := bill{}
	for item, sum := range t.billOf(linesOf(statements)) {
		if item.limit == t.funded.name {
			got.addByPrice(item, sum)
		}
	}
	if want := t.walletOf(a).bill(); !maps.Equal(got, want) {
		t.fail("priced once: the statements of %s have %v, and a unit at a time gives %v", a.id, got, want)
	}
	for _, startUS := range slices.Sorted(maps.Keys(t.walletOf(a).periods)) {
		t.auditPlans(a, startUS, got, served)
	}
}

// auditPlans ties a period's usage to the visits, since the wallet takes the proxies' word for its terms.
func (t *trial) auditPlans(a *account, startUS int64, billed bill, served []*visit) {
	l := t.funded
	admitted := expect(t.usageIn(a, l, startUS, served), nil).used
	for _, plan := range plans {
		item := billItem{l.name, startUS, lineTerms{plan: plan}}
		used := billed[item].used - a.recorded(l, func(r *recording) bool { return r.startUS == startUS && r.plan == plan })
		if want := admitted[item.terms]; !want.hold(used) {
			t.fail("priced once: %s is billed for %v of %v, and that plan admitted from %v to %v", a.id, used, item, want.least, want.most)
		}
	}
}

// addByPrice keeps only overage under its price. Which tier's line has the rest of the usage changes no charge.
func (b bill) addByPrice(item billItem, sum billFigures) {
	b.add(item, billFigures{overage: sum.overage, amount: sum.amount})
	item.terms.price = 0
	b.add(item, billFigures{used: sum.used, prepaid: sum.prepaid})
}

// bill prices each unit by itself.
func (w *wallet) bill() bill {
	b := bill{}
	for startUS, all := range w.periods {
		var softOverage amount.Amount
		for _, u := range all {
			item := billItem{w.t.funded.name, startUS, lineTerms{plan: w.account.standingOf(u.under.standing).plan}}
			sum := billFigures{used: amount.One}
			if u.paidBy != nil {
				sum.prepaid = amount.One
			} else if u.beyond {
				sum.overage = amount.One
			}
			if o := w.offerOf(u); o.cap == softCap && sum.overage > 0 {
				softOverage += amount.One
				item.terms.price = o.priceOf(softOverage)
				if sum.amount = item.terms.price; sum.amount >= whole(leastOwnPrice) {
					w.t.counts["units at a negotiated price"]++
				} else if sum.amount != o.tiers[0].price {
					w.t.counts["units in a later tier"]++
				}
			}
			b.addByPrice(item, sum)
		}
	}
	return b
}

// auditMovements requires each statement's credits to add up, and each lot to be bought on one statement.
func (t *trial) auditMovements(a *account, statements []*adminv1.Statement) {
	var bought amount.Amount
	want := t.walletOf(a).figures()
	for _, statement := range statements {
		open := statement.PeriodEnd.AsTime().After(t.wall(t.now))
		for _, m := range statement.Credits.GetLimits() {
			opening, used, expired, left := t.amount(m.Opening), t.amount(m.Used), t.amount(m.Expired), t.amount(m.Left)
			if opening+t.amount(m.Bought)+t.amount(m.Adjusted) != used+expired+left || min(opening, used, expired, left) < 0 {
				t.fail("priced once: the credits of %s do not add up on a statement: %v", a.id, m)
			}
			if open && left != want.left {
				t.fail("priced once: the draft of %s has %v credits left, and should have %v", a.id, left, want.left)
			}
			bought += t.amount(m.Bought)
			t.counts["statements with credits"]++
		}
	}
	if bought != want.bought {
		t.fail("priced once: %s bought %v credits, and its statements have %v", a.id, want.bought, bought)
	}
}
