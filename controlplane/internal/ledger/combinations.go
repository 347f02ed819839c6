package ledger

import (
	"context"
	"maps"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
)

const (
	// maxCombinations bounds what an account keeps for each UTC day, since callers choose
	// the values. Combinations in which every value is "other" are kept besides.
	maxCombinations = 200
	// A day's combinations are numbered from here. Unlike a hash, a number leaves callers no
	// way to make two collide. A route's id is a 64-bit hash, so it is as good as never one of them.
	firstCombinationID = 1 << 32
)

// JoinCombinations follows "FROM history", and adds the columns `route` and
// `dimensions`. They are NULL where route_id is a route's own id.
const JoinCombinations = ` LEFT JOIN combinations ON combinations.account = history.account
	AND combinations.day = history.hour / 24 AND combinations.id = history.route_id`

// combination is a route and the values of its dimensions.
type combination struct {
	route      uint64
	dimensions Dimensions
}

func isCombinationID(id uint64) bool { return id/firstCombinationID == 1 }

// dimensionedID names a row of history whose combination has no id yet.
type dimensionedID struct {
	historyID
	dimensions Dimensions
}

type accountDay struct {
	account string
	day     int64
}

func (id historyID) accountDay() accountDay { return accountDay{id.account, id.hour / 24} }

// dayCombinations are all that an account has on one day.
type dayCombinations struct {
	ids map[combination]uint64
	// counted is how many of them count against maxCombinations.
	counted int
}

func (d *dayCombinations) add(c combination, id uint64) {
	if d.ids[c] = id; c.dimensions != c.dimensions.asOther() {
		d.counted++
	}
}

// admit gives the combination under which usage is filed, with its id.
func (d *dayCombinations) admit(c combination) (_ combination, id uint64, added bool) {
	if d.ids[c] == 0 && d.counted >= maxCombinations {
		c.dimensions = c.dimensions.asOther()
	}
	if added = d.ids[c] == 0; added {
		// A day's rows are only ever deleted together, so its numbers have no gaps.
		d.add(c, firstCombinationID+uint64(len(d.ids)))
	}
	return c, d.ids[c], added
}

// recordBy is record for usage that may have dimensions.
func (t *txn) recordBy(id historyID, dimensions Dimensions, more Totals) {
	if dimensions == "" {
		t.record(id, more)
		return
	}
	totals, _ := t.dimensioned.at(dimensionedID{id, dimensions})
	totals.add(more)
}

// saveCombinations moves the usage that has dimensions into t.history, under its combinations' ids.
func (t *txn) saveCombinations() {
	if len(t.dimensioned.keys) == 0 {
		return
	}
	days := t.loadCombinations()
	var rows, names []store.Args
	named := map[string]bool{}
	for i, usage := range t.dimensioned.keys {
		at := usage.accountDay()
		c, id, added := days[at].admit(combination{usage.route, usage.dimensions})
		if added {
			rows = append(rows, store.Args{at.account, at.day, id, c.route, string(c.dimensions)})
			for name := range c.dimensions.All() {
				named[name] = true
			}
		}
		usage.route = id
		t.record(usage.historyID, *t.dimensioned.values[i])
	}
	t.tx.ExecMany("INSERT INTO combinations (account, day, id, route, dimensions) VALUES ($1, $2, $3, $4, $5)", rows)
	// No account's lock covers the names, so they go in a fixed order, which cannot deadlock.
	for _, name := range slices.Sorted(maps.Keys(named)) {
		names = append(names, store.Args{name})
	}
	t.tx.ExecMany("INSERT INTO dimension_names (name) VALUES ($1) ON CONFLICT DO NOTHING", names)
}

// loadCombinations reads the days on which this txn has usage with dimensions.
func (t *txn) loadCombinations() map[accountDay]*dayCombinations {
	var days orderedMap[accountDay, dayCombinations]
	var args []store.Args
	for _, usage := range t.dimensioned.keys {
		at := usage.accountDay()
		if day, added := days.at(at); added {
			day.ids, args = map[combination]uint64{}, append(args, store.Args{at.account, at.day})
		}
	}
	t.tx.QueryMany("SELECT id, route, dimensions FROM combinations WHERE account = $1 AND day = $2", args, func(i int, row store.Row) {
		var id uint64
		var c combination
		row.Scan(&id, &c.route, (*string)(&c.dimensions))
		days.values[i].add(c, id)
	})
	return days.byKey
}

// DimensionNames gives the dimensions of the policy and all that usage has ever had, in order.
func (l *Ledger) DimensionNames(ctx context.Context) (names []string, err error) {
	err = l.read(ctx, func(t *txn) error {
		names = t.policy.dimensionNames(texts(t.tx, "SELECT name FROM dimension_names")...)
		return nil
	})
	return names, err
}

// dimensionNamesOf gives the dimensions of the policy and of an account's history, in order.
func (t *txn) dimensionNamesOf(account string) []string {
	var used []string
	for _, text := range texts(t.tx, "SELECT DISTINCT dimensions FROM combinations WHERE account = $1", account) {
		for name := range Dimensions(text).All() {
			used = append(used, name)
		}
	}
	return t.policy.dimensionNames(used...)
}
