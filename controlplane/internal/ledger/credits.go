package ledger

import (
	"maps"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/period"
	"github.com/allotproxy/allot/shared/terms"
)

// This file keeps what each period has drawn from an account's lots. Usage that comes in order is drawn
// at once. After anything else, such as a late report or a refund, the period is valued and drawn afresh.

type creditsID struct {
	account string
	limit   uint64
}

const ofCredits = " WHERE account = $1 AND limit_id = $2"

func (id creditsID) args(more ...any) store.Args {
	return append(store.Args{id.account, id.limit}, more...)
}

func (id creditsID) counter(startUS int64) counterID {
	return counterID{id.account, id.limit, edgev1.Kind_KIND_QUOTA, startUS, owner.Account}
}

// credits are an account's lots of one quota, and its debts by the start of their periods.
type credits struct {
	creditsID
	lots  balance.Lots
	debts map[int64]amount.Amount
	// periods are the counters whose leases the lots may back.
	periods []*counter
	// undrawn is usage that this txn has posted, and will draw only when it is saved.
	undrawn amount.Amount
	// stale has the starts of periods to draw afresh, beside those that have gained anything.
	stale []int64
	// leftBefore is the balance that the txn found, or amount.Max if the lots themselves have changed.
	leftBefore amount.Amount
}

// creditsOf names an account's credits. They are there after the next load.
func (t *txn) creditsOf(account string, limit uint64) *credits {
	found, added := t.credits.at(creditsID{account, limit})
	if added {
		found.creditsID, found.debts = creditsID{account, limit}, map[int64]amount.Amount{}
	}
	return found
}

// nameCredits has the next load read the credits that go with an account's counter, if it may have any.
func (t *txn) nameCredits(total *counter, account Account) {
	total.latest = versions{account.GetVersion(), t.policy.Version}
	limit := t.policy.quota(total.limit)
	if total.kind != edgev1.Kind_KIND_QUOTA || account.Account == nil || total.credits != nil ||
		!account.HasCredits && (limit == nil || !t.policy.Terms(account.Plan, limit).Prepaid) {
		return
	}
	found := t.creditsOf(total.account, total.limit)
	if limit != nil && !t.policy.perKey(limit, account.Account) {
		found.add(total)
		total.credits, t.drawsToLoad = found, append(t.drawsToLoad, total)
	}
}

func (c *credits) add(total *counter) {
	if !slices.Contains(c.periods, total) {
		c.periods = append(c.periods, total)
	}
}

// loadCredits names more counters, which have yet to be loaded.
func (t *txn) loadCredits() {
	pending, counters := t.credits.values[t.creditsLoaded:], t.drawsToLoad
	t.creditsLoaded, t.drawsToLoad = len(t.credits.values), nil
	ids, periods := make([]store.Args, len(pending)), make([]store.Args, len(counters))
	for i, c := range pending {
		ids[i] = c.args()
	}
	for i, lots := range t.lots(ids) {
		pending[i].lots, pending[i].leftBefore = lots, max(pending[i].leftBefore, lots.At(t.nowUS).Left)
	}
	t.tx.QueryMany("SELECT start_us, amount FROM debts"+ofCredits, ids, func(i int, row store.Row) {
		var startUS int64
		var debt amount.Amount
		row.Scan(&startUS, &debt)
		pending[i].debts[startUS] = debt
	})
	t.tx.QueryMany("SELECT start_us + shift_us FROM leases"+ofCredits+" AND key_id = 0 AND held > 0", ids, func(i int, row store.Row) {
		var startUS int64
		row.Scan(&startUS)
		pending[i].add(t.counter(pending[i].counter(startUS)))
	})
	for i, c := range counters {
		periods[i] = c.credits.args(c.startUS)
	}
	t.tx.QueryMany("SELECT amount FROM draws"+ofCredits+" AND start_us = $3", periods, func(i int, row store.Row) {
		var drawn amount.Amount
		row.Scan(&drawn)
		counters[i].drawn += drawn
	})
}

// lots reads those of some accounts and quotas.
func (t *txn) lots(ids []store.Args) []balance.Lots {
	found := make([]balance.Lots, len(ids))
	t.tx.QueryMany("SELECT id, amount, drawn, topped_up_to, bought_us, expires_us, from_version, until_version FROM lots"+ofCredits, ids, func(i int, row store.Row) {
		var lot balance.Lot
		row.Scan(&lot.ID, &lot.Amount, &lot.Drawn, &lot.ToppedUpTo, &lot.BoughtUS, &lot.ExpiresUS, &lot.From, &lot.Until)
		found[i] = append(found[i], lot)
	})
	for _, lots := range found {
		lots.Sort()
	}
	return found
}

func (c *credits) at(nowUS int64) balance.Credits {
	sum := c.lots.At(nowUS)
	for _, debt := range c.debts {
		sum.Debt = sum.Debt.Plus(debt)
	}
	return sum
}

// hasUndrawn is true while a balance that is worked out from the credits would leave out what they are about to pay.
func (c *credits) hasUndrawn() bool { return c != nil && c.undrawn > 0 }

// promised is the part of the balance that may be spent already, or lent, outside one period.
func (c *credits) promised(outside *counter, nowUS int64) amount.Amount {
	if c == nil {
		return 0
	}
	sum := c.undrawn
	for _, other := range c.periods {
		if other != outside {
			sum = sum.Plus(other.lent)
		}
	}
	return min(sum, c.lots.At(nowUS).Left)
}

// leaseTTL ends a lease before any lot that backs it.
func (c *credits) leaseTTL(nowUS int64) int64 {
	if c != nil {
		if atUS, expires := c.lots.NextExpiry(nowUS); expires {
			return min(leaseTTLUS, atUS-nowUS)
		}
	}
	return leaseTTLUS
}

// drawFor runs post, which adds some usage to a quota's counters, and pays for it from any credits. inOrder
// says that all of it is in total's period, and was admitted under the latest terms, of which bound is the cap.
func (t *txn) drawFor(total *counter, bound terms.Cap, version int64, inOrder bool, post func() amount.Amount) amount.Amount {
	before, wasStale := total.figures().Billable(), total.stale
	posted := post()
	c := t.credits.byKey[creditsID{total.account, total.limit}]
	switch {
	case c == nil:
	case !inOrder || wasStale:
		c.undrawn = c.undrawn.Plus(posted)
	case total.credits == nil:
		total.stale = false
	default:
		total.stale = false
		lots, debt := slices.Clone(c.lots), c.debts[total.startUS]
		units := balance.Balance{Cap: bound, Figures: total.figures()}.Beyond(total.figures().Billable() - before)
		if unpaid := lots.Draw(units, bound, version); bound.Prepaid {
			debt = debt.Plus(unpaid)
		}
		t.saveDraws(c, total, lots, debt)
	}
	return posted
}

// saveDraws puts the difference between some lots and the present ones down to a period, and reports whether anything changed.
func (t *txn) saveDraws(c *credits, total *counter, lots balance.Lots, debt amount.Amount) (changed bool) {
	var draws, drawn []store.Args
	for i, lot := range lots {
		if more := lot.Drawn - c.lots[i].Drawn; more != 0 {
			draws, drawn = append(draws, c.args(total.startUS, lot.ID, more)), append(drawn, c.args(lot.ID, lot.Drawn))
			total.drawn += more
		}
	}
	t.tx.ExecMany(`INSERT INTO draws (account, limit_id, start_us, lot, amount) VALUES ($1, $2, $3, $4, $5)
		ON CONFLICT (account, limit_id, start_us, lot) DO UPDATE SET amount = draws.amount + excluded.amount`, draws)
	t.tx.ExecMany("UPDATE lots SET drawn = $4"+ofCredits+" AND id = $3", drawn)
	changed = len(draws) > 0 || debt != c.debts[total.startUS]
	switch c.lots = lots; debt {
	case c.debts[total.startUS]:
	case 0:
		delete(c.debts, total.startUS)
		t.tx.ExecMany("DELETE FROM debts"+ofCredits+" AND start_us = $3", []store.Args{c.args(total.startUS)})
	default:
		c.debts[total.startUS] = debt
		t.tx.ExecMany(`INSERT INTO debts (account, limit_id, start_us, amount) VALUES ($1, $2, $3, $4)
			ON CONFLICT (account, limit_id, start_us) DO UPDATE SET amount = excluded.amount`, []store.Args{c.args(total.startUS, debt)})
	}
	return changed
}

// saveCredits runs once the counters are saved, since a valuation reads them.
func (t *txn) saveCredits() {
	if len(t.credits.keys) == 0 {
		return
	}
	t.load()
	for _, total := range t.counters.values {
		if c := t.credits.byKey[creditsID{total.account, total.limit}]; c != nil && total.stale {
			c.stale = append(c.stale, total.startUS)
		}
	}
	for _, c := range t.credits.values {
		slices.Sort(c.stale)
		for _, startUS := range slices.Compact(c.stale) {
			t.redraw(c, startUS)
		}
		// A new lot pays debts, the oldest first, and so do credits that a refund has given back.
		for _, startUS := range slices.Sorted(maps.Keys(c.debts)) {
			if c.lots.At(t.nowUS).Left > 0 {
				t.redraw(c, startUS)
			}
		}
		t.warnOfLowBalance(c)
	}
}

// redraw values a period with what the others have left of each lot.
func (t *txn) redraw(c *credits, startUS int64) {
	total := t.counter(c.counter(startUS))
	t.load()
	p := QuotaPeriod{c.account, c.limit, period.Period{StartUS: startUS, EndUS: total.endUS}}
	lots := t.drawsOf([]QuotaPeriod{p})[0].without(c.lots, func(of int64) bool { return of == startUS })
	pricer := t.newPricer(p, &t.timelines([]string{c.account})[0])
	valued := pricer.value(t.loadParts([]counterID{total.counterID})[0].sorted(), lots)
	if !t.saveDraws(c, total, valued.Lots, valued.Debt) {
		return
	}
	t.tx.Exec(dropCarries, c.args(startUS, int64(total.kind))...)
	if p.EndUS <= t.nowUS+aheadUS {
		t.tx.Exec(listUnbilled, c.account, c.limit, p.StartUS, p.EndUS)
	}
}

// draw is what one period has used of one lot.
type draw struct {
	startUS int64
	lot     string
	amount  amount.Amount
}

type draws []draw

// drawsOf reads the draws of each of some periods, and of all that came after it.
func (t *txn) drawsOf(periods []QuotaPeriod) []draws {
	ids, found := make([]store.Args, len(periods)), make([]draws, len(periods))
	for i, p := range periods {
		ids[i] = store.Args{p.Account, p.Limit, p.StartUS}
	}
	t.tx.QueryMany("SELECT start_us, lot, amount FROM draws"+ofCredits+" AND start_us >= $3", ids, func(i int, row store.Row) {
		var d draw
		row.Scan(&d.startUS, &d.lot, &d.amount)
		found[i] = append(found[i], d)
	})
	return found
}

// without gives a copy of some lots, as they would be had some periods drawn nothing.
func (all draws) without(lots balance.Lots, leftOut func(startUS int64) bool) balance.Lots {
	undone := map[string]amount.Amount{}
	for _, d := range all {
		if leftOut(d.startUS) {
			undone[d.lot] += d.amount
		}
	}
	lots = slices.Clone(lots)
	for i := range lots {
		lots[i].Drawn -= undone[lots[i].ID]
	}
	return lots
}

// paying gives lots that hold just what a period has drawn, so that valuing it again draws the same.
func (all draws) paying(lots balance.Lots, startUS int64) balance.Lots {
	paying := all.without(lots, func(of int64) bool { return of == startUS })
	for i := range paying {
		paying[i].Amount, paying[i].Drawn = lots[i].Drawn-paying[i].Drawn, 0
	}
	return paying
}

// asOf adds lots up as they stood at a period's start or end.
func (all draws) asOf(lots balance.Lots, atUS int64) balance.Credits {
	lots = all.without(lots, func(startUS int64) bool { return startUS >= atUS })
	return slices.DeleteFunc(lots, func(lot balance.Lot) bool { return lot.BoughtUS >= atUS }).At(atUS)
}
