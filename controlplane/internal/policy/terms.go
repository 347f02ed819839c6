package policy

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/text/currency"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// termsDraft is the terms of one limit, as far as inheritance has brought them.
type termsDraft struct {
	hasMax        bool
	max, burst    amount.Amount
	per           edgev1.Per
	soft, prepaid bool
	ceiling       amount.Amount
	overage       *edgev1.Overage
}

func (t termsDraft) compile() *edgev1.Terms {
	compiled := &edgev1.Terms{Max: int64(t.max), Per: t.per, Soft: t.soft, Overage: t.overage, Prepaid: t.prepaid, Ceiling: int64(t.ceiling)}
	if t.max > 0 {
		compiled.Burst = int64(t.burst)
	}
	return compiled
}

// terms lays what a limit or a plan says over what it inherits.
func (l *loader) terms(limit *edgev1.Limit, t termsDraft, found fields, perWords ...string) termsDraft {
	if !mayBe(limit, edgev1.Kind_KIND_BUCKET) {
		l.forbid(found, "is for buckets only", "burst")
	}
	if !mayBe(limit, edgev1.Kind_KIND_QUOTA) {
		l.forbid(found, "is for quotas only", "cap", "overage", "ceiling")
	}
	if found["max"] != nil {
		t.hasMax = true
		t.max, _ = parsed(l, found["max"], ParseMax)
	}
	t.burst = cmp.Or(l.positive(found["burst"]), t.burst)
	if !mayBe(limit, edgev1.Kind_KIND_QUOTA, edgev1.Kind_KIND_GAUGE) && max(t.max, t.burst) > terms.MaxRate {
		l.fault(cmp.Or(found["burst"], found["max"]), "a rate limit counts exactly up to %s; write unlimited for more", terms.MaxRate)
		t.max, t.burst = terms.MaxRate, 0
	}
	t.per = cmp.Or(pers[l.choice(found["per"], perWords...)], t.per)
	mode := l.choice(found["cap"], "hard", "soft", "prepaid")
	switch {
	case mode == "soft":
		t.soft, t.prepaid = true, false
	case mode == "prepaid":
		l.needFormat2()
		t.soft, t.prepaid, t.overage, t.ceiling = false, true, nil, 0
	// Under an inherited soft cap, 0 would bill for everything in place of leaving the limit out.
	case mode == "hard", found["max"] != nil && t.max == 0 && found["overage"] == nil && found["ceiling"] == nil && !t.prepaid:
		t.soft, t.prepaid, t.overage, t.ceiling = false, false, nil, 0
	}
	if at := cmp.Or(found["cap"], found["per"]); at != nil && t.prepaid && t.per != edgev1.Per_PER_ACCOUNT {
		l.fault(at, `credits belong to an account, so "cap: prepaid" needs "per: account"`)
	}
	l.ceiling(&t, found)
	if n := found["overage"]; n != nil {
		t.overage = l.overage(n)
		if unreadable := found["cap"] != nil && mode == ""; !t.soft && !unreadable {
			l.fault(n, `a %s cap is never passed, so "overage" needs "cap: soft"`, terms.Cap{Prepaid: t.prepaid}.Mode())
		}
		if limit.Kind == edgev1.Kind_KIND_QUOTA && limit.Cycle == edgev1.Cycle_CYCLE_NEVER {
			l.fault(n, `overage is billed when a period ends, and this quota never resets`)
		}
	}
	return t
}

func (l *loader) ceiling(t *termsDraft, found fields) {
	n := found["ceiling"]
	if n != nil {
		l.needFormat2()
		var read bool
		switch t.ceiling, read = parsed(l, n, ParseMax); {
		case t.ceiling == terms.Unlimited:
			t.ceiling = 0
		case !t.soft:
			l.fault(n, `a ceiling stops use above a soft cap, so it needs "cap: soft"`)
		case read && t.ceiling == 0:
			l.fault(n, `a ceiling must be above zero; write unlimited for none`)
		}
	}
	if at := cmp.Or(n, found["max"]); at != nil && t.soft && t.ceiling > 0 && (t.ceiling < t.max || n != nil && t.max == terms.Unlimited) {
		l.fault(at, `the ceiling of %s is below the maximum; it counts all of a period's use, not only the overage`, t.ceiling)
		t.ceiling = 0
	}
}

func (l *loader) overage(n *node) *edgev1.Overage {
	const what = `"overage"`
	found := l.fields(n, what, overageKeys)
	overage := &edgev1.Overage{}
	if found["tiers"] != nil {
		l.forbid(found, `cannot go with "tiers"; give each tier its price`, "price")
		l.tiers(found["tiers"], overage)
	} else {
		price, _ := parsed(l, l.need(n, found, what, "price"), parseNumber)
		overage.Price = int64(price)
	}
	overage.Currency, _ = parsed(l, l.need(n, found, what, "currency"), parseCurrency)
	overage.Per = int64(cmp.Or(l.positive(found["per"]), amount.One))
	return overage
}

// tiers makes the last tier, which has no end, the overage's own price.
func (l *loader) tiers(n *node, overage *edgev1.Overage) {
	const what = "a tier"
	items := list(n)
	if len(items) == 0 || len(items) > balance.MaxTiers {
		l.fault(n, `"tiers" is a list of 1 to %d, such as [{up_to: 50_000, price: 2}, {price: 1}]`, balance.MaxTiers)
		return
	}
	var previous amount.Amount
	for i, item := range items {
		found := l.fields(item, what, tierKeys)
		price, _ := parsed(l, l.need(item, found, what, "price"), parseNumber)
		if overage.Price = int64(price); i == len(items)-1 {
			l.forbid(found, `cannot be on the last tier, which prices all the rest; to stop use, give the quota a "ceiling"`, "up_to")
			return
		}
		upTo := l.positive(l.need(item, found, "each tier but the last", "up_to"))
		if upTo > 0 && upTo <= previous {
			l.fault(found["up_to"], "tiers must be in rising order, and %s comes after %s", upTo, previous)
		}
		overage.Tiers, previous = append(overage.Tiers, &edgev1.Tier{UpTo: int64(upTo), Price: int64(price)}), upTo
	}
}

// ErrNoPer comes with the amount and currency of a price that does not say how many units it is for.
var ErrNoPer = errors.New(`a currency needs "per" and the number of units`)

// ParsePrice reads a negotiated price, such as "0.30" or "0.30 EUR per 1000". The first form has no Per or Currency.
func ParsePrice(text string) (price balance.Price, err error) {
	before, per, hasPer := strings.Cut(text, " per ")
	figure, code, hasCode := strings.Cut(strings.TrimSpace(before), " ")
	if price.Amount, err = parseNumber(figure); err != nil || !hasCode && !hasPer {
		return price, err
	}
	if price.Currency, err = parseCurrency(strings.TrimSpace(code)); err != nil {
		return price, err
	}
	// Neither 1 nor the plan's is safe to assume, since a wrong guess multiplies the bill.
	if !hasPer {
		return price, ErrNoPer
	}
	if price.Per, err = parseNumber(strings.TrimSpace(per)); err == nil && price.Per == 0 {
		err = errors.New(`the number after "per" must be above zero`)
	}
	return price, err
}

func parseCurrency(text string) (string, error) {
	unit, err := currency.ParseISO(text)
	if err != nil || unit == currency.XXX || unit == currency.XTS {
		return "", fmt.Errorf("%q is not an ISO 4217 currency code such as EUR or USD", text)
	}
	return unit.String(), nil
}
