package ledger

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

const maxHistoryRows = 100_000

type historyID struct {
	account    string
	hour       int64
	limit      uint64
	startUS    int64
	key, route uint64
}

func (t *txn) record(id historyID, more Totals) {
	totals, _ := t.history.at(id)
	totals.add(more)
}

var addHistory = `INSERT INTO history (account, hour, limit_id, start_us, key_id, route_id, used, internal, requests, shadow_refusals)
	VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
	ON CONFLICT (account, hour, limit_id, start_us, key_id, route_id) DO UPDATE SET ` + addTotals("history")

// addTotals is Totals.add in SQL, for an upsert.
func addTotals(table string) string {
	var sums []string
	for _, column := range []string{"used", "internal", "requests", "shadow_refusals"} {
		sums = append(sums, fmt.Sprintf("%[1]s = CASE WHEN %[2]s.%[1]s > %[3]d - excluded.%[1]s THEN %[3]d ELSE %[2]s.%[1]s + excluded.%[1]s END",
			column, table, int64(amount.Max)))
	}
	return strings.Join(sums, ", ")
}

func (t *txn) saveHistory() {
	rows := make([]store.Args, len(t.history.keys))
	for i, id := range t.history.keys {
		sum := t.history.values[i]
		rows[i] = store.Args{id.account, id.hour, id.limit, id.startUS, id.key, id.route, sum.Used, sum.Internal, sum.Requests, sum.ShadowRefusals}
	}
	t.tx.ExecMany(addHistory, rows)
}

const selectHistory = "SELECT hour, limit_id, start_us, key_id, route_id, used, internal, requests, shadow_refusals FROM history"

func scanHistory(account string, row store.Row) (id historyID, t Totals) {
	id.account = account
	row.Scan(&id.hour, &id.limit, &id.startUS, &id.key, &id.route, &t.Used, &t.Internal, &t.Requests, &t.ShadowRefusals)
	return id, t
}

// HistoryQuery picks an account's past usage, and says what to keep apart.
// Limits are always kept apart. Empty fields keep all.
type HistoryQuery struct {
	Account, Limit string
	Key            uint64
	// The hours from the one that holds SinceUS, that start before UntilUS.
	SinceUS, UntilUS int64
	// Days are UTC. Past the retention of hours, a day's usage is in its first hour.
	ByKey, ByRoute, ByHour, ByDay bool
}

// HistoryRow is a sum of metered usage. What it was summed over is zero.
type HistoryRow struct {
	Limit string
	// StartUS is the start of the hour or day.
	StartUS int64
	Key     uint64
	Route   string
	Totals
}

// History reads an account's usage, in order of limit, time, key and route.
func (l *Ledger) History(ctx context.Context, q HistoryQuery) (rows []HistoryRow, err error) {
	err = l.read(ctx, func(t *txn) error {
		if _, err := t.account(q.Account); err != nil {
			return err
		}
		// A limit that has left the policy still has a history.
		if _, err := t.policy.limitNamed(q.Limit); err != nil && q.Limit != "" && t.policy.Name(terms.ID(q.Limit)) == "" {
			return err
		}
		var sums orderedMap[HistoryRow, Totals]
		args := store.Args{q.Account, q.SinceUS / hourUS, (cmp.Or(q.UntilUS, neverUS) - 1) / hourUS}
		t.tx.Query(selectHistory+" WHERE account = $1 AND hour >= $2 AND hour <= $3", args, func(row store.Row) {
			id, totals := scanHistory(q.Account, row)
			if group, wanted := q.group(t.policy, id); wanted && len(sums.keys) <= maxHistoryRows {
				sum, _ := sums.at(group)
				sum.add(totals)
			}
		})
		if len(sums.keys) > maxHistoryRows {
			return refuse(Invalid, "that is more than %d rows; ask for a shorter time or fewer groups", maxHistoryRows)
		}
		rows = sums.keys
		for i := range rows {
			rows[i].Totals = *sums.values[i]
		}
		return nil
	})
	slices.SortFunc(rows, func(a, b HistoryRow) int {
		return cmp.Or(cmp.Compare(a.Limit, b.Limit), cmp.Compare(a.StartUS, b.StartUS), cmp.Compare(a.Key, b.Key), cmp.Compare(a.Route, b.Route))
	})
	return rows, err
}

func (q HistoryQuery) group(policy *Policy, id historyID) (group HistoryRow, wanted bool) {
	group.Limit = policy.Name(id.limit)
	switch {
	case q.ByHour:
		group.StartUS = id.hour * hourUS
	case q.ByDay:
		group.StartUS = id.hour / 24 * dayUS
	}
	if q.ByKey {
		group.Key = id.key
	}
	if q.ByRoute {
		group.Route = policy.Name(id.route)
	}
	return group, (q.Limit == "" || q.Limit == group.Limit) && (q.Key == 0 || q.Key == id.key)
}
