package ledger

import (
	"context"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// This file keeps the list of each account's values under the limits that count by value.
// Only a listed value has a counter, so the list's bound is what bounds the storage.

const (
	// valueIdleUS is how long a value that has nothing to remember keeps its place.
	valueIdleUS = 10 * minuteUS
	// forgetAtOnce bounds how long one round of forgetting keeps accounts locked.
	forgetAtOnce = 500
)

// valueList names an account's values of one limit, in one period if that is a quota.
type valueList struct {
	account string
	limit   uint64
	startUS int64
}

type valueID struct {
	valueList
	owner owner.ID
}

const (
	inValueList = " WHERE account = $1 AND limit_id = $2 AND start_us = $3"
	isValue     = inValueList + " AND id = $4"
)

func (id valueList) args(more ...any) store.Args {
	return append(store.Args{id.account, id.limit, id.startUS}, more...)
}

// isValueOf reports whether a batch is that of a value of a limit, and its text is fit to store.
func (b *batch) isValueOf(limit *edgev1.Limit) bool {
	text := b.Value.GetText()
	return b.Value != nil && limit.By != "" && checkText("the value", text, owner.MaxValueBytes) == nil && b.owner == owner.OfValue(limit.Id, text)
}

// listValues gives a place to each value that is in use, while its account has room.
// A report of a value that has no place is ignored, and lent nothing.
func (t *txn) listValues(batches []*batch) {
	type listing struct {
		dueUS   int64
		listed  bool
		reports []*report
		batches []*batch
	}
	var values orderedMap[valueID, listing]
	for _, b := range batches {
		for i := range b.reports {
			if r := &b.reports[i]; b.Value != nil && r.capped {
				v, _ := values.at(valueID{valueList{b.Account, r.Limit, t.periodOf(b, r, b.known).StartUS}, b.owner})
				v.reports, v.batches = append(v.reports, r), append(v.batches, b)
			}
		}
	}
	if len(values.keys) == 0 {
		return
	}
	ids := make([]store.Args, len(values.keys))
	for i, id := range values.keys {
		ids[i] = id.args(id.owner)
	}
	t.tx.QueryMany("SELECT due_us FROM limit_values"+isValue, ids, func(i int, row store.Row) {
		row.Scan(&values.values[i].dueUS)
		values.values[i].listed = true
	})
	var counts valueCounts
	for i, v := range values.values {
		if !v.listed {
			counts.at(values.keys[i].valueList)
		}
	}
	counts.load(t.tx)

	var rows []store.Args
	for i, v := range values.values {
		id := values.keys[i]
		for j, r := range v.reports {
			b := v.batches[j]
			r.period = t.periodOf(b, r, b.known)
			inUse := t.usesValue(b, r)
			if count := counts.byKey[id.valueList]; !v.listed && inUse && *count < int64(r.limit.MaxValues) {
				v.listed, *count = true, *count+1
			}
			// A rate limit has no row that says when it was last used, so its place is renewed by halves.
			idleUS := r.idleValueUS()
			if v.listed && (v.dueUS == 0 || inUse && isRate(r.Kind) && v.dueUS < t.nowUS+idleUS/2) {
				v.dueUS = t.nowUS + idleUS
				rows = append(rows, id.args(id.owner, b.Value.Text, v.dueUS))
			}
			r.ignored = !v.listed
			b.receipt.TooManyValues = b.receipt.TooManyValues || !v.listed && inUse
		}
	}
	t.tx.ExecMany(`INSERT INTO limit_values (account, limit_id, start_us, id, value, due_us) VALUES ($1, $2, $3, $4, $5, $6)
		ON CONFLICT (account, limit_id, start_us, id) DO UPDATE SET due_us = excluded.due_us`, rows)
	if len(rows) > 0 {
		counts.save(t.tx)
	}
}

// idleValueUS is how long a report's value keeps its place without being used.
func (r *report) idleValueUS() int64 {
	if isRate(r.Kind) {
		return max(valueIdleUS, 2*r.limit.SpanUs)
	}
	return valueIdleUS
}

// usesValue reports whether a report spends or asks for something that its value needs a place for.
func (t *txn) usesValue(b *batch, r *report) bool {
	// A proxy that missed a change of anchor has another name for the open period, and its use counts all the same.
	if r.Spent > 0 && r.period.StartUS <= t.nowUS && t.nowUS < r.period.EndUS {
		return true
	}
	return (r.Spent > 0 || b.lendable && r.Least+r.Need+r.Want > 0) && t.isCurrent(b, r)
}

// valueCounts are the lengths of some lists.
type valueCounts struct {
	orderedMap[valueList, int64]
}

func (c *valueCounts) load(tx *store.Tx) {
	ids := make([]store.Args, len(c.keys))
	for i, id := range c.keys {
		ids[i] = id.args()
	}
	tx.QueryMany("SELECT total FROM value_counts"+inValueList, ids, func(i int, row store.Row) { row.Scan(c.values[i]) })
}

func (c *valueCounts) save(tx *store.Tx) {
	var kept, emptied []store.Args
	for i, id := range c.keys {
		if total := *c.values[i]; total > 0 {
			kept = append(kept, id.args(total))
		} else {
			emptied = append(emptied, id.args())
		}
	}
	tx.ExecMany(`INSERT INTO value_counts (account, limit_id, start_us, total) VALUES ($1, $2, $3, $4)
		ON CONFLICT (account, limit_id, start_us) DO UPDATE SET total = excluded.total`, kept)
	tx.ExecMany("DELETE FROM value_counts"+inValueList, emptied)
}

// forgetValues looks at the next few values that are due.
func (l *Ledger) forgetValues(ctx context.Context) error {
	var due []valueID
	var accounts []string
	err := l.db.Read(ctx, func(tx *store.Tx) error {
		tx.Query("SELECT account, limit_id, start_us, id FROM limit_values WHERE due_us <= $1 ORDER BY due_us, id LIMIT $2",
			store.Args{l.nowUS(), forgetAtOnce}, func(row store.Row) {
				var id valueID
				row.Scan(&id.account, &id.limit, &id.startUS, &id.owner)
				due, accounts = append(due, id), append(accounts, id.account)
			})
		return nil
	})
	if err != nil || len(due) == 0 {
		return err
	}
	slices.Sort(accounts)
	accounts = slices.Compact(accounts)
	return l.write(ctx, accounts, func(t *txn) error { t.forget(due, t.accounts(accounts)); return nil })
}

// forget removes those of some values that are still due and have nothing to remember, and puts the rest off.
func (t *txn) forget(values []valueID, accounts map[string]Account) {
	ids := make([]store.Args, len(values))
	for i, id := range values {
		ids[i] = id.args(id.owner, t.nowUS)
	}
	var due []*counter
	var counts valueCounts
	t.tx.QueryMany("SELECT 1 FROM limit_values"+isValue+" AND due_us <= $5", ids, func(i int, row store.Row) {
		row.Scan(new(int64))
		id := values[i]
		due = append(due, t.counter(counterID{id.account, id.limit, untalliedQuota, id.startUS, id.owner}))
		counts.at(id.valueList)
	})
	t.load()
	counts.load(t.tx)

	var later, gone, counters []store.Args
	for _, c := range due {
		list := valueList{c.account, c.limit, c.startUS}
		if untilUS := t.neededUntil(c, accounts[c.account]); untilUS > t.nowUS {
			later = append(later, list.args(c.owner, untilUS))
			continue
		}
		*counts.byKey[list]--
		if gone = append(gone, list.args(c.owner)); c.exists {
			counters = append(counters, list.args(c.owner, int64(c.kind)))
		}
	}
	t.tx.ExecMany("UPDATE limit_values SET due_us = $5"+isValue, later)
	t.tx.ExecMany("DELETE FROM limit_values"+isValue, gone)
	t.tx.ExecMany("DELETE FROM counters"+inValueList+" AND key_id = $4 AND kind = $5", counters)
	t.tx.ExecMany("DELETE FROM leases WHERE account = $1 AND limit_id = $2 AND start_us + shift_us = $3 AND key_id = $4 AND kind = $5", counters)
	counts.save(t.tx)
}

// neededUntil gives when to look at a value's quota again. Forgetting one
// that is used or lent before its period ends would renew its allowance.
func (t *txn) neededUntil(c *counter, account Account) int64 {
	endUS := c.endUS
	if periods := t.policy.calendar(c.limit, account); periods != nil {
		// A change of anchor may have moved the end since the counter was written.
		if open := periods.Current(t.nowUS); open.StartUS == c.startUS {
			endUS = open.EndUS
		}
	}
	endUS = min(endUS, neverUS-aheadUS) + aheadUS
	switch {
	case c.Used > 0:
		return endUS
	case c.lent > 0:
		return min(endUS, t.nowUS+valueIdleUS)
	}
	return 0
}
