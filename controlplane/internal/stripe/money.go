package stripe

import (
	"math/big"
	"slices"
)

var (
	zeroDecimal  = []string{"BIF", "CLP", "DJF", "GNF", "JPY", "KMF", "KRW", "MGA", "PYG", "RWF", "VND", "VUV", "XAF", "XOF", "XPF"}
	threeDecimal = []string{"BHD", "JOD", "KWD", "OMR", "TND"}
)

// unitsOf gives how many of Stripe's minor units make one of a currency, and how
// many decimal places Stripe can charge. Neither is always ISO 4217's.
func unitsOf(currency string) (minorUnits int64, places int) {
	switch {
	case slices.Contains(zeroDecimal, currency):
		return 1, 0
	case currency == "ISK", currency == "UGX":
		return 100, 0
	case slices.Contains(threeDecimal, currency):
		return 1000, 2
	}
	return 100, 2
}

// chargeable rounds an amount to what Stripe can charge. Halves go away from zero,
// so that an adjustment that reverses a line cancels it. An unpriced line gives zero.
func chargeable(amount, currency string) (rounded string, minorUnits *big.Int) {
	exact, ok := new(big.Rat).SetString(amount)
	if !ok {
		return "", new(big.Int)
	}
	scale, places := unitsOf(currency)
	rounded = exact.FloatString(places)
	exact.SetString(rounded)
	return rounded, exact.Mul(exact, big.NewRat(scale, 1)).Num()
}

// isRounded reports whether what chargeable gave is another amount, and not only written with other places.
func isRounded(amount, charged string) bool {
	exact, _ := new(big.Rat).SetString(amount)
	rounded, _ := new(big.Rat).SetString(charged)
	return exact.Cmp(rounded) != 0
}
