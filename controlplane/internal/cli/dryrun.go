package cli

import (
	"cmp"
	"fmt"
	"slices"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (a *app) printDryRun(done *adminv1.UpdateAccountResponse) error {
	opening := "Dry run, so nothing changed. The change would leave:\n"
	if change := done.Scheduled; change != nil {
		opening = fmt.Sprintf("Dry run, so nothing was scheduled. At %s, with no more use until then, the change would leave:\n", dueText(change))
	}
	effect := done.GetEffect()
	bill := fmt.Sprintf("\nOwed for the open periods: %s before, %s after.",
		cmp.Or(moneyCell(effect.GetOwedBefore()), "nothing"), cmp.Or(moneyCell(effect.GetOwedAfter()), "nothing"))
	// cmp.Or evaluates all of these, in order, and gives the first failure.
	return cmp.Or(
		writeLines(a.Stdout, opening), a.printTable(accountTable(done.Account)),
		writeLines(a.Stdout, ""), a.printTable(effectTable(effect)), writeLines(a.Stdout, bill))
}

// effectTable has a row for each counter before the change and one for after it, or one for both.
func effectTable(effect *adminv1.ChangeEffect) table {
	type counterName struct{ limit, key string }
	var names []counterName
	cells := map[counterName][2][]string{}
	limitOrder := map[string]int{}
	for side, counters := range [][]*adminv1.Counter{effect.GetLimitsBefore(), effect.GetLimitsAfter()} {
		for _, c := range counters {
			name := counterName{c.Name, c.KeyId}
			pair, seen := cells[name]
			if !seen {
				names = append(names, name)
			}
			pair[side] = effectCells(c)
			cells[name], limitOrder[c.Name] = pair, cmp.Or(limitOrder[c.Name], len(names))
		}
	}
	// A move between per-account and per-key counting brings new counters, which belong with their limit's.
	slices.SortStableFunc(names, func(a, b counterName) int { return limitOrder[a.limit] - limitOrder[b.limit] })

	rows := table{{"LIMIT", "KEY", "WHEN", "USED", "INCLUDED", "REMAINING", "CAP", "OVERAGE PRICE", "OWED", "CEILING", "OWED THERE", "RESETS"}}
	for _, name := range names {
		add := func(when string, figures []string) {
			if figures != nil {
				rows.add(append([]string{name.limit, name.key, when}, figures...)...)
			}
		}
		if before, after := cells[name][0], cells[name][1]; slices.Equal(before, after) {
			add("unchanged", after)
		} else {
			add("before", before)
			add("after", after)
		}
	}
	return rows.withoutUnused("KEY", "OVERAGE PRICE", "OWED", "CEILING", "OWED THERE")
}

func effectCells(c *adminv1.Counter) []string {
	var price string
	if c.Currency != "" {
		price = fmt.Sprintf("%s %s per %s", c.UnitPrice, c.Currency, c.Per)
	}
	return []string{c.Used, c.Included, c.Remaining, c.Cap, price, moneyCell(c.Owed), c.Ceiling, moneyCell(c.OwedAtCeiling), timeCell(c.ResetsAt)}
}
