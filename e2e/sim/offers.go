package sim

import (
	"context"
	"fmt"
	"strings"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// This file has the terms of the funded quotas: prepaid caps, ceilings, tiers and negotiated prices.

const hardCap, softCap, prepaidCap = "hard", "soft", "prepaid"

// offer is a plan's terms for a funded quota, or those that an account has after its overrides.
type offer struct {
	cap string
	max amount.Amount
	// ceiling is zero if there is none.
	ceiling amount.Amount
	// tiers has one entry for a flat price, and none where overage has no price.
	tiers []tier
}

// tier has no upTo if it is the last.
type tier struct{ upTo, price amount.Amount }

func (o offer) stops() bool { return o.cap != softCap || o.ceiling > 0 }

// priceOf gives the price of the unit that takes a period's overage to a total.
func (o offer) priceOf(total amount.Amount) amount.Amount {
	for _, step := range o.tiers {
		if total <= step.upTo || step.upTo == 0 {
			return step.price
		}
	}
	return 0
}

func (e *edition) someOffer(w *world, plan string, l *limit) offer {
	o := offer{cap: prepaidCap, max: whole(between(w, 1, l.most))}
	switch plan {
	case vast:
		return offer{cap: hardCap, max: vastMax}
	case solo:
		o.max = 0
	case team:
		o.cap = pick(w, prepaidCap, prepaidCap, hardCap)
	case metered:
		first := whole(between(w, 1, 4))
		o.cap, o.ceiling = softCap, o.max+whole(between(w, 0, 20))
		o.tiers = []tier{{first, whole(between(w, 7, 9))}, {first + whole(between(w, 1, 6)), whole(between(w, 4, 6))}, {0, whole(between(w, 1, 3))}}
	case bulk:
		o.cap, o.max = softCap, pick(w, 0, o.max)
		o.tiers = []tier{{0, whole(between(w, 1, 4))}}
	}
	if e.periods[l] == 0 {
		o.tiers = nil // Overage is billed when a period ends.
	}
	return o
}

func (o offer) yaml() string {
	text := fmt.Sprintf("max: %v, cap: %s", o.max, o.cap)
	if o.ceiling > 0 {
		text += fmt.Sprintf(", ceiling: %v", o.ceiling)
	}
	if len(o.tiers) == 0 {
		return text
	}
	price := fmt.Sprintf("price: %v", latest(o.tiers).price)
	if len(o.tiers) > 1 {
		var bounded strings.Builder
		for _, step := range o.tiers[:len(o.tiers)-1] {
			fmt.Fprintf(&bounded, "{up_to: %v, price: %v}, ", step.upTo, step.price)
		}
		price = fmt.Sprintf("tiers: [%s{%s}]", &bounded, price)
	}
	return text + fmt.Sprintf(", overage: {%s, per: 1, currency: USD}", price)
}

// offerUnder applies an account's overrides to its plan, as docs/credits.md says.
func offerUnder(e *edition, s *standing, l *limit) offer {
	o := e.offers[planLimit{s.plan, l}]
	if maximum, set := s.overrides[keyLimit{nil, l}]; set {
		o.max = maximum
	}
	if o.cap != softCap {
		return o
	}
	if own, set := s.ownCeilings[l]; set {
		o.ceiling = own
	}
	if o.ceiling == terms.Unlimited {
		o.ceiling = 0
	} else if o.ceiling > 0 {
		o.ceiling = max(o.ceiling, o.max)
	}
	if price, set := s.ownPrices[l]; set {
		o.tiers = []tier{{0, price}}
	}
	return o
}

func (t *trial) offerNow(a *account, l *limit) offer {
	return offerUnder(latest(t.editions), latest(a.standings), l)
}

// anyOffer reports whether something holds of some terms that a visit may have come under.
func (v *visit) anyOffer(l *limit, holds func(offer) bool) bool {
	for _, e := range v.editions {
		for _, s := range v.standings {
			if holds(offerUnder(e, s, l)) {
				return true
			}
		}
	}
	return false
}

func (t *trial) updateAccount(request *adminv1.UpdateAccountRequest) {
	t.log("%s gets %v and loses %v", request.Id, request.Overrides, request.UnsetOverrides)
	_, err := t.control.admin.UpdateAccount(context.Background(), request)
	t.must(err)
}

// overrideCeiling sets the maximum too, since a ceiling below it is refused.
func (t *trial) overrideCeiling(a *account) {
	l := t.funded
	name := l.name + ".ceiling"
	if _, set := latest(a.standings).ownCeilings[l]; set && t.chance(0.5) {
		t.updateAccount(&adminv1.UpdateAccountRequest{Id: a.id, UnsetOverrides: []string{l.name, name}})
		next := a.revise(t.now)
		delete(next.overrides, keyLimit{nil, l})
		delete(next.ownCeilings, l)
		return
	}
	maximum := someMaximum(t.world, l)
	own := maximum + whole(between(t.world, 0, 15))
	text := own.String()
	if t.chance(0.15) {
		own, text = terms.Unlimited, "unlimited"
	}
	t.updateAccount(&adminv1.UpdateAccountRequest{Id: a.id, Overrides: map[string]string{l.name: maximum.String(), name: text}})
	t.counts["overrides of a ceiling"]++
	next := a.revise(t.now)
	next.overrides[keyLimit{nil, l}], next.ownCeilings[l] = maximum, own
}

// negotiate picks a price that no plan has.
func (t *trial) negotiate(a *account) {
	l, price := t.funded, whole(between(t.world, leastOwnPrice, leastOwnPrice+9))
	if t.lengthUS(l) == 0 {
		return
	}
	t.updateAccount(&adminv1.UpdateAccountRequest{Id: a.id, Overrides: map[string]string{l.name + ".price": fmt.Sprintf("%v USD per 1", price)}})
	a.revise(t.now).ownPrices[l] = price
}

const leastOwnPrice = 10
