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

// eachUsage visits an account's rows from one hour to another, each with its route's own id.
func (t *txn) eachUsage(account string, firstHour, lastHour int64, visit func(dimensionedID, Totals)) {
	t.tx.Query(`SELECT hour, limit_id, key_id, coalesce(route, route_id), dimensions, used, internal, requests, shadow_refusals
		FROM history`+JoinCombinations+" WHERE history.account = $1 AND hour >= $2 AND hour <= $3",
		store.Args{account, firstHour, lastHour}, func(row store.Row) {
			var id dimensionedID
			var sum Totals
			row.Scan(&id.hour, &id.limit, &id.key, &id.route, (*string)(&id.dimensions), &sum.Used, &sum.Internal, &sum.Requests, &sum.ShadowRefusals)
			visit(id, sum)
		})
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
	// ByDimensions must name dimensions of the policy or of the account's history.
	ByDimensions    []string
	ByAllDimensions bool
}

// HistoryRow is a sum of metered usage. What it was summed over is zero.
type HistoryRow struct {
	Limit string
	// StartUS is the start of the hour or day.
	StartUS    int64
	Key        uint64
	Route      string
	Dimensions Dimensions
	Totals
}

// History reads an account's usage, in order of limit, time, key, route and dimensions.
func (l *Ledger) History(ctx context.Context, q HistoryQuery) (rows []HistoryRow, err error) {
	err = l.read(ctx, func(t *txn) error {
		if _, err := t.account(q.Account); err != nil {
			return err
		}
		// A limit that has left the policy still has a history.
		if _, err := t.policy.limitNamed(q.Limit); err != nil && q.Limit != "" && t.policy.Name(terms.ID(q.Limit)) == "" {
			return err
		}
		if err := t.checkDimensions(q.Account, q.ByDimensions); err != nil {
			return err
		}
		var sums orderedMap[HistoryRow, Totals]
		t.eachUsage(q.Account, q.SinceUS/hourUS, (cmp.Or(q.UntilUS, neverUS)-1)/hourUS, func(id dimensionedID, totals Totals) {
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
		return cmp.Or(cmp.Compare(a.Limit, b.Limit), cmp.Compare(a.StartUS, b.StartUS), cmp.Compare(a.Key, b.Key),
			cmp.Compare(a.Route, b.Route), cmp.Compare(a.Dimensions, b.Dimensions))
	})
	return rows, err
}

func (t *txn) checkDimensions(account string, names []string) error {
	if len(names) == 0 {
		return nil
	}
	known := t.policy.dimensionNames()
	isUnknown := func(name string) bool { return !slices.Contains(known, name) }
	if slices.ContainsFunc(names, isUnknown) {
		// A dimension that has left the policy still has a history.
		known = t.dimensionNamesOf(account)
	}
	unknown := slices.IndexFunc(names, isUnknown)
	if unknown < 0 {
		return nil
	}
	parts := append([]string{"key", "route", "hour", "day"}, known...)
	last := len(parts) - 1
	return refuse(Invalid, "usage cannot be split by %.40q, only by %s or %s", names[unknown], strings.Join(parts[:last], ", "), parts[last])
}

func (q HistoryQuery) group(policy *Policy, id dimensionedID) (group HistoryRow, wanted bool) {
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
	if group.Dimensions = id.dimensions; !q.ByAllDimensions {
		group.Dimensions = id.dimensions.only(q.ByDimensions)
	}
	return group, (q.Limit == "" || q.Limit == group.Limit) && (q.Key == 0 || q.Key == id.key)
}
