package dashboard

import (
	"cmp"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/terms"
)

type (
	// effectView sets an account's terms before a change beside those after it.
	effectView struct {
		Plan, Owed effectRow
		Counters   []counterEffect
		// Unchanged names the limits of which no counter changes.
		Unchanged []string
		// Hidden counts the counters of keys that change and are left out.
		Hidden int
	}
	counterEffect struct {
		Name, Every string
		Key         uint64
		Rows        []effectRow
	}
	effectRow struct{ Name, Before, After string }
)

// counterFacts are what is compared of a counter. Each is empty where it does not apply.
var counterFacts = []struct {
	name string
	of   func(ledger.Meter) string
}{
	{"Included", func(m ledger.Meter) string { return maximum(m.Included()) }},
	{"Burst", func(m ledger.Meter) string { return onlyIf(m.Allowance() != m.Included(), maximum(m.Allowance())) }},
	{"Cap", capText},
	{"Used", func(m ledger.Meter) string { return onlyIf(!m.Unknown, exact(m.Spent())) }},
	{"Left", func(m ledger.Meter) string { return onlyIf(!m.Unknown, maximum(m.Remaining())) }},
	{"Ceiling", func(m ledger.Meter) string { return onlyIf(m.Cap.Ceiling > 0, exact(m.Ceiling())) }},
	{"Cost at the ceiling", func(m ledger.Meter) string { return moneyText(m.OwedAtCeiling) }},
	{"Overage price", furtherPrice},
	{"Cost so far", func(m ledger.Meter) string { return moneyText(m.Owed) }},
	{"Resets", func(m ledger.Meter) string { return onlyIf(m.ResetUS != 0, momentText(utc(m.ResetUS))) }},
}

func newEffectView(before, after ledger.Usage) effectView {
	view := effectView{
		Plan: effectRow{"Plan", before.Account.Plan, after.Account.Plan},
		Owed: effectRow{"Owed for the open periods", cmp.Or(moneyText(before.Owed), "Nothing"), cmp.Or(moneyText(after.Owed), "Nothing")},
	}
	limits := slices.DeleteFunc(slices.Clone(after.Policy.Limits), func(limit *edgev1.Limit) bool { return limit.By != "" })
	for _, m := range after.Meters {
		if m.Limit.By != "" {
			limits = append(limits, m.Limit)
		}
	}
	for _, limit := range limits {
		counters := compareCounters(limit, before.Meters, after.Meters)
		changed := slices.DeleteFunc(slices.Clone(counters), func(c counterEffect) bool { return !slices.ContainsFunc(c.Rows, effectRow.Changed) })
		if len(changed) == 0 && len(counters) > 0 {
			view.Unchanged = append(view.Unchanged, limitName(limit))
		}
		shown := min(len(changed), metersOfLimit)
		view.Counters, view.Hidden = append(view.Counters, changed[:shown]...), view.Hidden+len(changed)-shown
	}
	return view
}

// compareCounters pairs a limit's counters by key, with the account's first. After a move
// between per-account and per-key counting, a counter is on one side only.
func compareCounters(limit *edgev1.Limit, before, after []ledger.Meter) (counters []counterEffect) {
	pairs := map[uint64][2]*ledger.Meter{}
	for side, meters := range [][]ledger.Meter{before, after} {
		for _, m := range meters {
			if pair := pairs[m.Key]; m.Limit.Id == limit.Id {
				pair[side] = &m
				pairs[m.Key] = pair
			}
		}
	}
	for key, pair := range pairs {
		counter := counterEffect{Name: limitName(limit), Every: everyText(limit), Key: key}
		for _, fact := range counterFacts {
			var texts [2]string
			for side, m := range pair {
				if m != nil {
					texts[side] = fact.of(*m)
				}
			}
			if texts != [2]string{} {
				counter.Rows = append(counter.Rows, effectRow{fact.name, texts[0], texts[1]})
			}
		}
		counters = append(counters, counter)
	}
	slices.SortFunc(counters, func(a, b counterEffect) int { return cmp.Compare(a.Key, b.Key) })
	return counters
}

// Changed is exported for the template.
func (r effectRow) Changed() bool { return r.Before != r.After }

func capText(m ledger.Meter) string {
	switch {
	case m.Cap.Max == terms.Unlimited:
		return ""
	case m.Cap.Soft:
		return "Soft"
	case m.Cap.Prepaid:
		return "Prepaid"
	case m.Cap.Max == 0:
		return "Refuses every call"
	}
	return "Hard"
}

func onlyIf(applies bool, text string) string {
	if applies {
		return text
	}
	return ""
}
