// Package ratio is exact arithmetic on fractions of bounded size. Unlike
// math/big it never allocates, and a hostile number cannot make it slow.
package ratio

import "github.com/allotproxy/allot/shared/amount"

// Digits bounds a numerator and a denominator. It leaves room for the 17 digits
// of a printed float times a price, and for a remainder times a million.
const Digits = 32

// ceiling is 10 to the power of Digits.
var ceiling = wide{0x4ee2d6d415b, 0x85acef8100000000}

// Ratio is a fraction in lowest terms. The zero value is zero.
type Ratio struct {
	top wide
	// extra is the denominator less one.
	extra    wide
	negative bool
}

// Whole returns n.
func Whole(n uint64) Ratio { return Ratio{top: wide{low: n}} }

// lowest makes a Ratio of terms that share no factor.
func lowest(top, bottom wide, negative bool) (Ratio, bool) {
	if top.isZero() {
		return Ratio{}, true
	}
	if !top.less(ceiling) || !bottom.less(ceiling) {
		return Ratio{}, false
	}
	return Ratio{top, bottom.minus(one), negative}, true
}

func reduced(top, bottom wide, negative bool) (Ratio, bool) {
	if bottom != one {
		factor := gcd(top, bottom)
		top, bottom = top.over(factor), bottom.over(factor)
	}
	return lowest(top, bottom, negative)
}

func (a Ratio) bottom() wide { return a.extra.plus(one) }

// IsZero reports whether a is zero.
func (a Ratio) IsZero() bool { return a.top.isZero() }

// IsNegative reports whether a is below zero.
func (a Ratio) IsNegative() bool { return a.negative }

// IsWhole reports whether a has no fractional part.
func (a Ratio) IsWhole() bool { return a.extra.isZero() }

// Negated returns -a.
func (a Ratio) Negated() Ratio {
	a.negative = !a.negative && !a.IsZero()
	return a
}

// isSmall reports whether a is a whole number that fits a uint64.
func (a Ratio) isSmall() bool { return a.top.high|a.extra.high|a.extra.low == 0 && !a.negative }

// Plus returns a+b. Like the other operations, it reports false when the result does not fit.
func (a Ratio) Plus(b Ratio) (Ratio, bool) {
	// A sum over a stream's events is mostly of small whole numbers.
	if sum := a.top.low + b.top.low; a.isSmall() && b.isSmall() && sum >= a.top.low {
		return Whole(sum), true
	}
	factor := gcd(a.bottom(), b.bottom())
	scaleA, scaleB := b.bottom().over(factor), a.bottom().over(factor)
	left, leftFits := a.top.times(scaleA)
	right, rightFits := b.top.times(scaleB)
	bottom, bottomFits := a.bottom().times(scaleA)
	switch {
	case !leftFits || !rightFits || !bottomFits:
		return Ratio{}, false
	case a.negative == b.negative:
		return reduced(left.plus(right), bottom, a.negative)
	case left.less(right):
		return reduced(right.minus(left), bottom, b.negative)
	}
	return reduced(left.minus(right), bottom, a.negative)
}

// Times returns a×b.
func (a Ratio) Times(b Ratio) (Ratio, bool) {
	topA, bottomA, topB, bottomB := a.top, a.bottom(), b.top, b.bottom()
	if !a.IsWhole() || !b.IsWhole() {
		first, second := gcd(topA, bottomB), gcd(topB, bottomA)
		topA, bottomB = topA.over(first), bottomB.over(first)
		topB, bottomA = topB.over(second), bottomA.over(second)
	}
	top, topFits := topA.times(topB)
	bottom, bottomFits := bottomA.times(bottomB)
	if !topFits || !bottomFits {
		return Ratio{}, false
	}
	return lowest(top, bottom, a.negative != b.negative)
}

// Over returns a/b, and false when b is zero.
func (a Ratio) Over(b Ratio) (Ratio, bool) {
	if b.IsZero() {
		return Ratio{}, false
	}
	return a.Times(Ratio{b.bottom(), b.top.minus(one), b.negative})
}

// Remainder returns what is left of a after the whole multiples of b, with a's sign.
func (a Ratio) Remainder(b Ratio) (Ratio, bool) {
	quotient, quotientFits := a.Over(b)
	taken, takenFits := quotient.Truncate().Times(b)
	left, leftFits := a.Plus(taken.Negated())
	return left, quotientFits && takenFits && leftFits
}

// Less reports whether a is below b.
func (a Ratio) Less(b Ratio) bool {
	if a.negative != b.negative {
		return a.negative
	}
	if a.negative {
		a, b = b, a
	}
	if a.IsWhole() && b.IsWhole() {
		return a.top.less(b.top)
	}
	// Cross-multiplying could overflow, so compare the continued fractions.
	topA, bottomA, topB, bottomB := a.top, a.bottom(), b.top, b.bottom()
	for {
		wholeA, restA := topA.divide(bottomA)
		wholeB, restB := topB.divide(bottomB)
		switch {
		case wholeA != wholeB:
			return wholeA.less(wholeB)
		case restA.isZero() || restB.isZero():
			return !restB.isZero()
		}
		topA, bottomA, topB, bottomB = bottomB, restB, bottomA, restA
	}
}

// Truncate rounds towards zero.
func (a Ratio) Truncate() Ratio { return a.round(false) }

// Ceil rounds up.
func (a Ratio) Ceil() Ratio { return a.round(!a.negative) }

// Floor rounds down.
func (a Ratio) Floor() Ratio { return a.round(a.negative) }

func (a Ratio) round(awayFromZero bool) Ratio {
	whole, rest := a.top.divide(a.bottom())
	if awayFromZero && !rest.isZero() {
		whole = whole.plus(one)
	}
	return Ratio{top: whole, negative: a.negative && !whole.isZero()}
}

// CeilAmount rounds up to millionths. It reports false when a is negative or too large for an amount.
func (a Ratio) CeilAmount() (amount.Amount, bool) {
	scaled, _ := a.top.times(wide{low: uint64(amount.One)}) // 10³⁸ is below 2¹²⁷.
	millionths, rest := scaled.divide(a.bottom())
	if !rest.isZero() {
		millionths = millionths.plus(one)
	}
	if a.negative || (wide{low: uint64(amount.Max)}).less(millionths) {
		return 0, false
	}
	return amount.Amount(millionths.low), true
}
