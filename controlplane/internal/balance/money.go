package balance

import (
	"fmt"
	"maps"
	"math/big"
	"slices"

	"github.com/bojanz/currency"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// MaxTiers bounds the tiers of one price, the last included.
const MaxTiers = 10

// Price is Amount of Currency for each Per units of overage. The zero Price is no price.
type Price struct {
	Amount, Per amount.Amount
	Currency    string
	// Tiers price the first part of a period's overage, and Amount the rest. They end at the first zero Tier.
	Tiers [MaxTiers - 1]Tier
}

// Tier is a price for overage up to an amount of it.
type Tier struct{ UpTo, Amount amount.Amount }

// PriceOf gives the price of overage under a cap. Use beyond a hard or prepaid cap has none.
func PriceOf(bound terms.Cap, overage *edgev1.Overage) Price {
	if !bound.Soft || overage == nil {
		return Price{}
	}
	price := Price{Amount: amount.Amount(overage.Price), Per: amount.Amount(overage.Per), Currency: overage.Currency}
	for i, tier := range overage.Tiers[:min(len(overage.Tiers), len(price.Tiers))] {
		price.Tiers[i] = Tier{amount.Amount(tier.UpTo), amount.Amount(tier.Price)}
	}
	return price
}

// HasTiers reports whether the price depends on how much overage came before.
func (p Price) HasTiers() bool { return p.Tiers[0].UpTo > 0 }

// Charge is some overage at one price.
type Charge struct {
	// Above and UpTo are its tier's bounds. UpTo is zero for the last.
	Above, UpTo amount.Amount
	Price       amount.Amount
	Overage     amount.Amount
	Money
}

// Charges prices overage that comes after some of the same counter and period, with a Charge for each tier
// that it reaches, and at least one. Each is exact until it is rounded, halves up, to the currency's
// minor unit. Nothing else in a bill is rounded.
func (p Price) Charges(before, overage amount.Amount) (charges []Charge) {
	var above amount.Amount
	for _, tier := range append(p.Tiers[:], Tier{}) {
		if tier.UpTo == 0 {
			return append(charges, p.charge(above, Tier{Amount: p.Amount}, overage))
		}
		if before < tier.UpTo {
			part := min(overage, tier.UpTo-before)
			if charges = append(charges, p.charge(above, tier, part)); part == overage {
				break
			}
			before, overage = before+part, overage-part
		}
		above = tier.UpTo
	}
	return charges
}

func (p Price) charge(above amount.Amount, tier Tier, overage amount.Amount) Charge {
	charge := Charge{Above: above, UpTo: tier.UpTo, Price: tier.Amount, Overage: overage}
	if p.Currency != "" {
		exact := big.NewRat(int64(overage), int64(p.Per))
		charge.Money = rounded(exact.Mul(exact, big.NewRat(int64(tier.Amount), int64(amount.One))), p.Currency)
	}
	return charge
}

// After gives the price, without tiers, of the next unit after some overage.
func (p Price) After(overage amount.Amount) Price {
	return Price{Amount: p.Charges(overage, 0)[0].Price, Per: p.Per, Currency: p.Currency}
}

// String gives a price as people write it, such as "0.3 EUR per 1000", after any tiers.
func (p Price) String() (text string) {
	if p.Currency == "" {
		return "no price"
	}
	for _, tier := range p.Tiers {
		if tier.UpTo > 0 {
			text += fmt.Sprintf("%s %s per %s up to %s over, then ", tier.Amount, p.Currency, p.Per, tier.UpTo)
		}
	}
	return text + fmt.Sprintf("%s %s per %s", p.Amount, p.Currency, p.Per)
}

// Money is a decimal with the places of its currency's minor unit. It is text
// because a price times an amount can be too large for an amount.Amount.
type Money struct{ Currency, Amount string }

func rounded(exact *big.Rat, code string) Money {
	places := 2 // ISO 4217 gives some codes no minor unit.
	if digits, ok := currency.GetDigits(code); ok {
		places = int(digits)
	}
	return Money{code, exact.FloatString(places)}
}

// exact takes an absent amount as zero.
func (m Money) exact() *big.Rat {
	if parsed, ok := new(big.Rat).SetString(m.Amount); ok {
		return parsed
	}
	return new(big.Rat)
}

// Reaches reports whether the amount is at least a figure.
func (m Money) Reaches(figure amount.Amount) bool {
	return m.exact().Cmp(big.NewRat(int64(figure), int64(amount.One))) >= 0
}

// Minus subtracts an amount of the same currency.
func (m Money) Minus(other Money) Money {
	return rounded(new(big.Rat).Sub(m.exact(), other.exact()), m.Currency)
}

// Totals adds amounts up in each currency, in order of currency. It leaves out those without one.
func Totals(amounts []Money) (totals []Money) {
	sums := map[string]*big.Rat{}
	for _, m := range amounts {
		if sum := sums[m.Currency]; sum != nil {
			sum.Add(sum, m.exact())
		} else if m.Currency != "" {
			sums[m.Currency] = m.exact()
		}
	}
	for _, code := range slices.Sorted(maps.Keys(sums)) {
		totals = append(totals, rounded(sums[code], code))
	}
	return totals
}
