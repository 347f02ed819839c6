package ledger

import (
	"cmp"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/period"
)

// QuotaPeriod is one period of one of an account's quotas.
type QuotaPeriod struct {
	Account string
	Limit   uint64
	period.Period
}

// total names the account's counter of the period.
func (p QuotaPeriod) total() counterID {
	return counterID{p.Account, p.Limit, edgev1.Kind_KIND_QUOTA, p.StartUS, owner.Account}
}

// saveUnbilled tells billing of the periods that it has to look at.
func (t *txn) saveUnbilled() {
	var periods orderedMap[counterID, struct{}]
	var rows []store.Args
	for _, c := range t.counters.values {
		if !t.needsBilling(c) {
			continue
		}
		if _, added := periods.at(c.total()); added {
			// The account's counter has the last word on a period's end.
			rows = append(rows, store.Args{c.account, c.limit, c.startUS, cmp.Or(t.counters.byKey[c.total()], c).endUS})
		}
	}
	t.tx.ExecMany(listUnbilled, rows)
}

const listUnbilled = `INSERT INTO unbilled (account, limit_id, start_us, end_us) VALUES ($1, $2, $3, $4)
	ON CONFLICT (account, limit_id, start_us) DO UPDATE SET end_us = excluded.end_us`

// needsBilling is true for a quota's period that is new, has a new end, or has
// changed when a statement might already cover it.
func (t *txn) needsBilling(c *counter) bool {
	if c.kind != edgev1.Kind_KIND_QUOTA || c.endUS == neverUS || !c.changed() {
		return false
	}
	late := c.endUS <= t.nowUS+aheadUS && (c.Totals != c.stored.Totals || c.figures() != c.stored.figures())
	return late || c.owner == owner.Account && (!c.exists || c.endUS != c.stored.endUS)
}

// unbilled reads some accounts' periods that billing has yet to look at, and
// lists again as `moved` those whose stored end is out of date.
//
// An edit of the policy cannot visit every account, so the ends that it moves are
// found here. With anchorMoved, the accounts' anchors may have moved some too.
func (t *txn) unbilled(ids []string, anchorMoved bool) (periods, moved []QuotaPeriod) {
	mayHaveMoved := func(p QuotaPeriod) bool {
		cycles := t.policy.cycles[p.Limit]
		return anchorMoved || len(cycles) > 1 && cycles[len(cycles)-1].SinceUS >= p.StartUS
	}
	var doubtful []string
	t.tx.QueryMany("SELECT limit_id, start_us, end_us FROM unbilled WHERE account = $1", eachOf(ids), func(i int, row store.Row) {
		p := QuotaPeriod{Account: ids[i]}
		row.Scan(&p.Limit, &p.StartUS, &p.EndUS)
		if periods = append(periods, p); mayHaveMoved(p) {
			doubtful = append(doubtful, p.Account)
		}
	})
	accounts := t.accounts(slices.Compact(doubtful))
	for i, p := range periods {
		if account, ok := accounts[p.Account]; ok && t.policy.moveEnd(&periods[i], account) {
			moved = append(moved, periods[i])
		}
	}
	return periods, moved
}

// moveEnd gives a period the end that changes of anchor or cycle have left it, and reports whether that is news.
func (p *Policy) moveEnd(open *QuotaPeriod, account Account) bool {
	periods := p.calendar(open.Limit, account)
	if periods == nil {
		return false
	}
	endUS, moved := periods.MovedEnd(open.StartUS)
	if moved = moved && endUS != open.EndUS; moved {
		open.EndUS = endUS
	}
	return moved
}

func (t *txn) saveEnds(moved []QuotaPeriod) {
	counters, unbilled := make([]store.Args, len(moved)), make([]store.Args, len(moved))
	for i, p := range moved {
		unbilled[i] = store.Args{p.Account, p.Limit, p.StartUS, p.EndUS}
		counters[i] = store.Args{p.Account, p.Limit, p.StartUS, p.EndUS, int64(edgev1.Kind_KIND_QUOTA)}
	}
	const setEnd = " SET end_us = $4 WHERE account = $1 AND limit_id = $2 AND start_us = $3"
	t.tx.ExecMany("UPDATE unbilled"+setEnd, unbilled)
	t.tx.ExecMany("UPDATE counters"+setEnd+" AND kind = $5", counters)
}

// moveEnds stores the new ends of some accounts' periods, so that they are
// billed on time, and moves the changes that wait for those ends.
func (t *txn) moveEnds(ids []string, anchorMoved bool) {
	if anchorMoved || len(t.policy.cycles) > 0 {
		_, moved := t.unbilled(ids, anchorMoved)
		t.saveEnds(moved)
		t.followPeriodEnds(ids)
	}
}
