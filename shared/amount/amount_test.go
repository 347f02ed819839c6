package amount_test

import (
	"math"
	"math/big"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/allotproxy/allot/internal/seeded"
	"github.com/allotproxy/allot/shared/amount"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]amount.Amount{
		"0": 0, "12": 12_000_000, "0.1": 100_000, "-3.50": -3_500_000, ".5": 500_000, "5.": 5_000_000,
		"0.000001": 1, "1.0000000000": amount.One, "9223372036854.775807": amount.Max,
	} {
		if got, err := amount.Parse(text); got != want || err != nil {
			t.Errorf("Parse(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestParseNamesTheCause(t *testing.T) {
	for cause, texts := range map[string][]string{
		"not a decimal":  {"", "-", ".", "+1", "--1", "1e3", "1,000", "1_000", " 1", "1.2.3", "1-2", "1x2", "0x10", "1.-5", "١"},
		"decimal places": {"0.0000001", "1.1234567"},
		"too large":      {"9223372036854.775808", "-9223372036854.775808", "99999999999999999999"},
	} {
		for _, text := range texts {
			if got, err := amount.Parse(text); err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("Parse(%q) = %d, %v; want %q", text, got, err, cause)
			}
		}
	}
}

func TestTenTenthsAreOne(t *testing.T) {
	tenth, err := amount.Parse("0.1")
	var sum amount.Amount
	for range 10 {
		sum = sum.Plus(tenth)
	}
	if err != nil || sum.String() != "1" {
		t.Errorf("got %v, %v", sum, err)
	}
}

var amounts = rapid.Map(rapid.Int64Range(-math.MaxInt64, math.MaxInt64), func(n int64) amount.Amount { return amount.Amount(n) })

func TestStringIsTheShortestExactDecimal(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		a := amounts.Draw(t, "amount")
		want := strings.TrimSuffix(strings.TrimRight(big.NewRat(int64(a), int64(amount.One)).FloatString(6), "0"), ".")
		if back, err := amount.Parse(a.String()); a.String() != want || back != a || err != nil {
			t.Fatalf("%d is written %q, want %q; read back as %d, %v", a, a.String(), want, back, err)
		}
	})
}

func TestRounding(t *testing.T) {
	for _, test := range []struct {
		a           amount.Amount
		floor, ceil int64
	}{{0, 0, 0}, {1, 0, 1}, {-1, -1, 0}, {amount.One, 1, 1}, {-amount.One, -1, -1}, {amount.Max, 9223372036854, 9223372036855}} {
		if floor, ceil := test.a.Floor(), test.a.Ceil(); floor != test.floor || ceil != test.ceil {
			t.Errorf("%v rounds to %d and %d", test.a, floor, ceil)
		}
	}
}

func clamp(n *big.Int) int64 {
	if n.IsInt64() && n.Int64() != math.MinInt64 {
		return n.Int64()
	}
	return int64(n.Sign()) * math.MaxInt64
}

func TestPlusSaturates(t *testing.T) {
	for _, test := range [][3]amount.Amount{{amount.Max, 1, amount.Max}, {-amount.Max, -1, -amount.Max}, {-amount.Max, -2, -amount.Max}} {
		if got := test[0].Plus(test[1]); got != test[2] {
			t.Errorf("%d + %d = %d", test[0], test[1], got)
		}
	}
	seeded.Check(t, func(t *rapid.T) {
		a, b := amounts.Draw(t, "a"), amounts.Draw(t, "b")
		if got, want := a.Plus(b), clamp(new(big.Int).Add(big.NewInt(int64(a)), big.NewInt(int64(b)))); int64(got) != want {
			t.Fatalf("got %d, want %d", got, want)
		}
	})
}

func TestMulDivAgreesWithBigIntegers(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		a, b, c := rapid.Int64Min(0).Draw(t, "a"), rapid.Int64Min(0).Draw(t, "b"), rapid.Int64Min(1).Draw(t, "c")
		floor, rest := new(big.Int).QuoRem(new(big.Int).Mul(big.NewInt(a), big.NewInt(b)), big.NewInt(c), new(big.Int))
		ceil := new(big.Int).Add(floor, big.NewInt(int64(rest.Sign())))
		if down, up := amount.MulDivFloor(a, b, c), amount.MulDivCeil(a, b, c); down != clamp(floor) || up != clamp(ceil) {
			t.Fatalf("got %d and %d, want %v and %v", down, up, floor, ceil)
		}
	})
}
