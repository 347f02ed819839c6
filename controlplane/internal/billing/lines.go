package billing

import (
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/ledger"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
	"github.com/allotproxy/allot/shared/terms"
)

const unlimited = "unlimited"

// usageLines writes out a valued period.
func usageLines(limit string, p ledger.QuotaPeriod, valued ledger.Valuation) (lines []*adminv1.StatementLine) {
	for i, l := range valued.Lines {
		for tier, part := range l.ByTier() {
			line := usageLine(part)
			if tier > 0 {
				line.Included, line.Granted = "0", "0" // The first tier's line has them.
			}
			line.Limit, line.PeriodStart, line.PeriodEnd = limit, timestamp(p.StartUS), timestamp(p.EndUS)
			if valued.Stretches != nil {
				line.Stretch = &adminv1.Stretch{
					Start: timestamp(valued.Stretches[i].StartUS), End: timestamp(valued.Stretches[i].EndUS),
					UsedBefore: part.Before.Billable().String(), Credited: part.Credited.String(),
				}
			}
			lines = append(lines, line)
		}
	}
	return lines
}

// usageLine takes a line that stays within one tier.
func usageLine(l balance.Line) *adminv1.StatementLine {
	standing := l.Balance()
	line := &adminv1.StatementLine{
		Kind: "usage", Plan: l.Terms.Plan, Cap: l.Terms.Cap.Mode(), Included: unlimited, Granted: standing.Granted.String(),
		Used: l.Spent().String(), Corrected: l.Corrected.String(), Internal: l.Internal.String(), Overage: l.Overage.String(),
	}
	if l.Key != 0 {
		line.KeyId = render.KeyID(l.Key)
	}
	if standing.Own() != terms.Unlimited {
		line.Included = standing.Own().String()
	}
	if l.Prepaid != 0 {
		line.Prepaid = new(l.Prepaid.String())
	}
	price, charge := l.Terms.Price, l.Charges()[0]
	if price.Currency != "" {
		line.UnitPrice, line.Per, line.Currency, line.Amount = charge.Price.String(), price.Per.String(), price.Currency, charge.Amount
	}
	if price.HasTiers() {
		if line.Tier = (&adminv1.Tier{Above: charge.Above.String()}); charge.UpTo != 0 {
			line.Tier.UpTo = charge.UpTo.String()
		}
	}
	return line
}

// TierText gives a tier's bounds in words, such as "above 100 up to 500". A line without a tier has none.
func TierText(tier *adminv1.Tier) string {
	switch {
	case tier == nil:
		return ""
	case tier.UpTo == "":
		return "above " + tier.Above
	case tier.Above == "0":
		return "up to " + tier.UpTo
	}
	return "above " + tier.Above + " up to " + tier.UpTo
}

// difference gives the adjustments that take what was billed for a period to what it is now worth.
// Each side was rounded whole, so however many adjustments there are, they add up to one rounding.
func difference(billed, now []*adminv1.StatementLine) (adjustments []*adminv1.StatementLine) {
	// unmatched has each key's new lines, in order, that no billed line has been paired with.
	unmatched := map[string][]*adminv1.StatementLine{}
	for _, line := range now {
		unmatched[line.KeyId] = append(unmatched[line.KeyId], line)
	}
	continued := map[*adminv1.StatementLine]*adminv1.StatementLine{}
	for _, old := range billed {
		candidates := unmatched[old.KeyId]
		if i := slices.IndexFunc(candidates, func(line *adminv1.StatementLine) bool { return sameTerms(old, line) }); i >= 0 {
			continued[candidates[i]], unmatched[old.KeyId] = old, candidates[i+1:]
		} else {
			adjustments = append(adjustments, subtract(old, nil, old))
		}
	}
	for _, line := range now {
		if old := continued[line]; old == nil || !sameFigures(old, line) {
			adjustments = append(adjustments, subtract(line, line, old))
		}
	}
	return adjustments
}

func sameTerms(a, b *adminv1.StatementLine) bool {
	sameMaximum := a.Included == b.Included || less(a.Included, a.Granted) == less(b.Included, b.Granted)
	return a.Plan == b.Plan && a.Cap == b.Cap && a.UnitPrice == b.UnitPrice && a.Per == b.Per && a.Currency == b.Currency &&
		a.Tier.GetAbove() == b.Tier.GetAbove() && sameMaximum && a.PeriodEnd.AsTime().Equal(b.PeriodEnd.AsTime())
}

func sameFigures(a, b *adminv1.StatementLine) bool {
	return a.Used == b.Used && a.Internal == b.Internal && a.Corrected == b.Corrected && a.Granted == b.Granted && a.Overage == b.Overage &&
		a.GetPrepaid() == b.GetPrepaid()
}

// subtract makes an adjustment of a's figures less b's, on the terms of one of them. A nil line has none.
func subtract(on, a, b *adminv1.StatementLine) *adminv1.StatementLine {
	line := &adminv1.StatementLine{
		Kind: "adjustment", Limit: on.Limit, KeyId: on.KeyId, PeriodStart: on.PeriodStart, PeriodEnd: on.PeriodEnd,
		Plan: on.Plan, Cap: on.Cap, UnitPrice: on.UnitPrice, Per: on.Per, Currency: on.Currency, Tier: on.Tier,
		Included: less(a.GetIncluded(), b.GetIncluded()), Granted: less(a.GetGranted(), b.GetGranted()), Used: less(a.GetUsed(), b.GetUsed()),
		Corrected: less(a.GetCorrected(), b.GetCorrected()), Internal: less(a.GetInternal(), b.GetInternal()), Overage: less(a.GetOverage(), b.GetOverage()),
	}
	if on.Currency != "" {
		line.Amount = balance.Money{Currency: on.Currency, Amount: a.GetAmount()}.Minus(balance.Money{Amount: b.GetAmount()}).Amount
	}
	if a.GetPrepaid() != b.GetPrepaid() {
		line.Prepaid = new(less(a.GetPrepaid(), b.GetPrepaid()))
	}
	if on.Stretch != nil {
		line.Stretch = &adminv1.Stretch{
			Start: on.Stretch.Start, End: on.Stretch.End,
			UsedBefore: less(a.GetStretch().GetUsedBefore(), b.GetStretch().GetUsedBefore()),
			Credited:   less(a.GetStretch().GetCredited(), b.GetStretch().GetCredited()),
		}
	}
	return line
}

// less subtracts figures of lines. One that is absent or unlimited counts as zero.
func less(a, b string) string {
	first, _ := amount.Parse(a)
	second, _ := amount.Parse(b)
	return first.Plus(-second).String()
}

func totals(lines []*adminv1.StatementLine) []*adminv1.Money {
	amounts := make([]balance.Money, len(lines))
	for i, line := range lines {
		amounts[i] = balance.Money{Currency: line.Currency, Amount: line.Amount}
	}
	return MoneyMessages(balance.Totals(amounts))
}

// MoneyMessages puts amounts in the admin API's form.
func MoneyMessages(amounts []balance.Money) (messages []*adminv1.Money) {
	for _, m := range amounts {
		messages = append(messages, &adminv1.Money{Currency: m.Currency, Amount: m.Amount})
	}
	return messages
}
