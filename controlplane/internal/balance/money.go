package balance

import (
	"maps"
	"math/big"
	"slices"

	"github.com/bojanz/currency"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// Price is Amount of Currency for each Per units of overage. The zero Price is no price.
type Price struct {
	Amount, Per amount.Amount
	Currency    string
}

// PriceOf gives the price of overage under a cap. Use beyond a hard cap has none.
func PriceOf(bound terms.Cap, overage *edgev1.Overage) Price {
	if !bound.Soft || overage == nil {
		return Price{}
	}
	return Price{amount.Amount(overage.Price), amount.Amount(overage.Per), overage.Currency}
}

// Charge prices overage exactly, and rounds that, halves up, to the currency's
// minor unit. Nothing else in a bill is rounded.
func (p Price) Charge(overage amount.Amount) Money {
	if p.Currency == "" {
		return Money{}
	}
	exact := big.NewRat(int64(overage), int64(p.Per))
	return rounded(exact.Mul(exact, big.NewRat(int64(p.Amount), int64(amount.One))), p.Currency)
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
