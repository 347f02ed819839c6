package dashboard

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/calendar"
	"github.com/allotproxy/allot/controlplane/internal/ledger"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

const (
	// nearPercent is how full a counter is when it starts to need attention.
	nearPercent = 80
	// metersOfLimit keeps an account with very many keys readable.
	metersOfLimit = 4
)

// gauge is the bar that shows how full a counter is.
type gauge struct {
	Percent, Width int64
	// Level is "", "near" or "full".
	Level string
}

func newGauge(percent int64) gauge {
	g := gauge{Percent: percent, Width: min(percent, 100)}
	if percent >= 100 {
		g.Level = "full"
	} else if percent >= nearPercent {
		g.Level = "near"
	}
	return g
}

// meterView is a meter in words. What does not apply is empty.
type meterView struct {
	Name, Every, Mode string
	Key               uint64
	Quota, Soft       bool
	// Absent says why there is no figure.
	Absent                                   string
	Used, Allowance, Left, Granted, Internal string
	Gauge                                    *gauge
	Overage, Cost, Price                     string
	Ceiling, CeilingCost                     string
	Credits                                  *creditsView
	ResetWord, ResetIn, ResetAt              string
	ShadowRefusals                           int64
}

type creditsView struct{ Bought, Used, Expired, Left, Debt string }

// meterViews keeps each limit's fullest counters, unless all are wanted.
func meterViews(usage ledger.Usage, f figures, now time.Time, all bool) (views []meterView, hidden int) {
	for _, limit := range usage.Policy.Limits {
		meters := slices.DeleteFunc(slices.Clone(usage.Meters), func(m ledger.Meter) bool { return m.Limit != limit })
		if !all && len(meters) > metersOfLimit {
			slices.SortStableFunc(meters, func(a, b ledger.Meter) int {
				return cmp.Or(cmp.Compare(min(a.Key, 1), min(b.Key, 1)), cmp.Compare(b.Percent(), a.Percent()))
			})
			meters, hidden = meters[:metersOfLimit], hidden+len(meters)-metersOfLimit
		}
		for _, m := range meters {
			views = append(views, newMeterView(m, f, now))
		}
	}
	return views, hidden
}

func newMeterView(m ledger.Meter, f figures, now time.Time) meterView {
	view := meterView{Name: limitName(m.Limit), Every: everyText(m.Limit), Key: m.Key, Mode: "Hard cap", Used: f.used(m.Spent())}
	view.Quota, view.Soft = m.Limit.Kind == edgev1.Kind_KIND_QUOTA, m.Cap.Soft
	switch {
	case m.Cap.Max == terms.Unlimited:
		view.Mode = "Unlimited"
	case m.Limit.Shadow && f == exactFigures:
		view.Mode, view.ShadowRefusals = "Shadow mode", m.ShadowRefusals
	case m.Cap.Soft:
		view.Mode = "Soft cap"
	case m.Cap.Prepaid:
		view.Mode = "Prepaid"
	}
	if sum := m.Credits; m.Cap.Prepaid || sum != (balance.Credits{}) {
		view.Credits = &creditsView{f.left(sum.Bought), f.used(sum.Used), f.used(sum.Expired), f.left(sum.Left), onlyIf(sum.Debt > 0, f.used(sum.Debt))}
	}
	if m.Cap.Ceiling > 0 {
		view.Ceiling, view.CeilingCost = f.left(m.Ceiling()), moneyText(m.OwedAtCeiling)
	}
	// Overage from earlier terms is still owed, even if the limit is no longer in the plan.
	if m.Cap.Soft && m.Cap.Max != terms.Unlimited || m.Overage != 0 {
		view.Overage, view.Cost = f.used(m.Overage), moneyText(m.Owed)
	}
	if view.Price = furtherPrice(m); view.Price != "" {
		view.Cost = cmp.Or(view.Cost, moneyText([]balance.Money{m.Price.Charges(0, 0)[0].Money}))
	}
	switch {
	case m.Cap.Excludes():
		view.Absent = "Not in this plan"
		return view
	case m.Unknown && m.Cap.Max != terms.Unlimited:
		view.Absent = "Up to " + f.left(m.Cap.Max)
		return view
	case m.Unknown:
		view.Absent = "Not counted"
		return view
	case m.Allowance() > 0:
		view.Allowance, view.Left, view.Gauge = f.left(m.Allowance()), f.left(m.Remaining()), new(newGauge(m.Percent()))
	}
	if m.Internal != 0 {
		view.Internal = f.used(m.Internal)
	}
	if m.Granted != 0 {
		view.Granted = f.left(m.Granted)
	}
	if reset := utc(m.ResetUS); reset.After(now) {
		view.ResetWord = map[edgev1.Kind]string{edgev1.Kind_KIND_BUCKET: "Full again", edgev1.Kind_KIND_WINDOW: "Eases"}[m.Limit.Kind]
		view.ResetWord, view.ResetIn, view.ResetAt = cmp.Or(view.ResetWord, "Resets"), roughly(reset.Sub(now)), momentText(reset)
	}
	return view
}

// furtherPrice is that of overage from now on, or empty if there can be none.
func furtherPrice(m ledger.Meter) string {
	if m.Price.Currency == "" || m.Cap.Max == terms.Unlimited {
		return ""
	}
	return priceText(m.Price.After(m.Overage).Amount.String(), m.Price.Per.String(), m.Price.Currency)
}

func moneyText(amounts []balance.Money) string {
	texts := make([]string, len(amounts))
	for i, m := range amounts {
		texts[i] = grouped(m.Amount) + " " + m.Currency
	}
	return strings.Join(texts, " + ")
}

func overageText(price *edgev1.Overage) string {
	at := func(figure int64) string {
		return priceText(amount.Amount(figure).String(), amount.Amount(price.Per).String(), price.Currency)
	}
	var tiers string
	for _, tier := range price.Tiers {
		tiers += at(tier.Price) + " up to " + exact(amount.Amount(tier.UpTo)) + " over, then "
	}
	return tiers + at(price.Price)
}

func limitName(limit *edgev1.Limit) string { return cmp.Or(limit.Label, limit.Name) }

// everyText says over what time a limit counts.
func everyText(limit *edgev1.Limit) string {
	switch unit := calendar.Unit(limit); {
	case unit != "":
		return "per " + unit
	case limit.SpanUs > 0:
		return "per " + spanText(limit.SpanUs)
	case limit.Kind == edgev1.Kind_KIND_QUOTA:
		return "in total"
	}
	return "at a time"
}
