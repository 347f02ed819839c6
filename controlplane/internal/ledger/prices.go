package ledger

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/policy"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// This file has the overrides that bear on overage: an account's own prices and ceilings.

// Prices are negotiated ones, named LIMIT.price, in the words that policy.ParsePrice reads.
type Prices = map[string]string

// IsPrice reports whether an override's name belongs in Prices.
func IsPrice(name string) bool { return parseOverride(name).part == ofPrice }

func isPrice(o *edgev1.Override) bool { return o.Currency != "" }

func priceOf(o *edgev1.Override) balance.Price {
	return balance.Price{Amount: amount.Amount(o.Max), Per: amount.Amount(o.Per), Currency: o.Currency}
}

// Prices gives an account's negotiated prices.
func (a Account) Prices() Prices {
	prices := Prices{}
	for _, o := range a.GetOverrides() {
		if isPrice(o) {
			prices[o.Name] = priceOf(o).String()
		}
	}
	return prices
}

// OwnTerms are the plan's terms for a limit, with the account's own maximum, ceiling and price.
func (p *Policy) OwnTerms(limit *edgev1.Limit, account Account) *edgev1.Terms {
	plan := p.Terms(account.Plan, limit)
	caps, _ := terms.Caps(limit, plan, terms.Caller{AccountOverrides: account.Overrides})
	bound := caps[0]
	own := &edgev1.Terms{Max: int64(bound.Max), Per: plan.Per, Soft: bound.Soft, Prepaid: bound.Prepaid, Ceiling: int64(bound.Ceiling)}
	if plan.Burst > 0 {
		own.Burst = int64(bound.Capacity)
	}
	if price := p.price(limit, account.Account, bound); price.HasTiers() {
		own.Overage = plan.Overage
	} else if price.Currency != "" {
		own.Overage = &edgev1.Overage{Price: int64(price.Amount), Per: int64(price.Per), Currency: price.Currency}
	}
	return own
}

// price gives what overage under a cap costs an account.
func (p *Policy) price(limit *edgev1.Limit, account *edgev1.Account, bound terms.Cap) balance.Price {
	for _, o := range account.Overrides {
		if bound.Soft && isPrice(o) && parseOverride(o.Name).limit == limit.Name && limit.Cycle != edgev1.Cycle_CYCLE_NEVER {
			return priceOf(o)
		}
	}
	return balance.PriceOf(bound, p.Terms(account.Plan, limit).Overage)
}

// setPrices stores the currency and the unit with each price, so that no later plan or policy changes what it means.
func (p *Policy) setPrices(account *edgev1.Account, edit AccountEdit) error {
	for _, name := range slices.Sorted(maps.Keys(edit.Prices)) {
		limit, err := p.overridable(name, false)
		if err != nil {
			return err
		}
		price, err := policy.ParsePrice(edit.Prices[name])
		plan := p.Terms(account.Plan, limit)
		switch {
		case errors.Is(err, policy.ErrNoPer):
			return refuse(Invalid, "%s, %.40q: %v; write %s", name, edit.Prices[name], err, waysToWrite(price, plan.Overage))
		case err != nil:
			return refuse(Invalid, `%s, %.40q: %v; write a price such as "0.30" or "0.30 EUR per 1000"`, name, edit.Prices[name], err)
		case slices.Contains(edit.Unset, name):
			return refuse(Invalid, "the override of %q is both set and unset", name)
		case limit.Cycle == edgev1.Cycle_CYCLE_NEVER:
			return refuse(Invalid, "overage is billed when a period ends, and %q never resets", limit.Name)
		case price.Currency == "" && plan.Overage == nil:
			return refuse(Invalid, `plan %q has no price for %q, so give the currency and the unit too, as in "0.30 EUR per 1000"`, account.Plan, limit.Name)
		case price.Currency == "":
			price.Per, price.Currency = amount.Amount(plan.Overage.Per), plan.Overage.Currency
		}
		id := parseOverride(name).id()
		others := slices.DeleteFunc(account.Overrides, func(o *edgev1.Override) bool { return o.Limit == id })
		account.Overrides = sortOverrides(append(others, &edgev1.Override{
			Limit: id, Name: name, Max: int64(price.Amount), Per: int64(price.Per), Currency: price.Currency,
		}))
	}
	return nil
}

// waysToWrite completes a price that lacks its unit.
func waysToWrite(price balance.Price, plans *edgev1.Overage) string {
	each := fmt.Sprintf(`"%s %s per 1" for each unit`, price.Amount, price.Currency)
	if price.Per = amount.Amount(plans.GetPer()); plans == nil || price.Per == amount.One {
		return each
	}
	return fmt.Sprintf("%q as the plan counts, or %s", price, each)
}

// checkCeilings looks at those that an edit sets, and at those above a maximum that it sets.
func (p *Policy) checkCeilings(account *edgev1.Account, edit AccountEdit) error {
	for _, name := range slices.Sorted(maps.Keys(edit.Set)) {
		n := parseOverride(name)
		limit, _ := p.limitNamed(n.limit) // The overrides have been accepted.
		bound, _ := p.Cap(limit, account, nil)
		ceiling, overridden := p.Overrides(account.Overrides)[n.limit+".ceiling"]
		if !overridden {
			ceiling = amount.Amount(p.Terms(account.Plan, limit).Ceiling)
		}
		switch {
		case n.part == ofCeiling && ceiling == 0:
			return refuse(Invalid, "a ceiling must be above zero; write unlimited for none")
		case edit.imported: // A change of plan or policy can leave a ceiling below the maximum, and an export has to come back in.
		case bound.Soft && ceiling > 0 && ceiling < bound.Max:
			return refuse(Invalid, "the ceiling of %q would be %s, which is below its maximum of %s; a ceiling counts all of a period's use, and is set as %s.ceiling",
				n.limit, ceiling, bound.Max, n.limit)
		}
	}
	return nil
}

// checkProxiesStop refuses a new ceiling while a proxy is connected that would ignore it.
func (t *txn) checkProxiesStop(edit AccountEdit) error {
	for name, ceiling := range edit.Set {
		if parseOverride(name).part == ofCeiling && ceiling != terms.Unlimited {
			if old := t.oldProxies(); len(old) > 0 {
				return refuse(Conflict, "these proxies are too old to stop at a ceiling: %s. Upgrade their filter first", someOf(old))
			}
		}
	}
	return nil
}
