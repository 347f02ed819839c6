package ratio

import (
	"encoding/json"
	"errors"
	"math/big"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/allotproxy/allot/internal/seeded"
)

func (a wide) big() *big.Int {
	high := new(big.Int).SetUint64(a.high)
	return high.Lsh(high, 64).Add(high, new(big.Int).SetUint64(a.low))
}

func (a Ratio) big() *big.Rat {
	exact := new(big.Rat).SetFrac(a.top.big(), a.bottom().big())
	if a.negative {
		exact.Neg(exact)
	}
	return exact
}

func fits(exact *big.Rat) bool {
	return len(new(big.Int).Abs(exact.Num()).String()) <= Digits && len(exact.Denom().String()) <= Digits
}

func drawWide(t *rapid.T) wide {
	w := wide{rapid.Uint64Max(ceiling.high-1).Draw(t, "high"), rapid.Uint64().Draw(t, "low")}
	if rapid.Bool().Draw(t, "narrow") {
		w.high = 0
	}
	return w
}

func drawRatio(t *rapid.T) Ratio {
	value, _ := reduced(drawWide(t), drawWide(t).plus(one), rapid.Bool().Draw(t, "negative"))
	return value
}

func floor(exact *big.Rat) *big.Rat {
	return new(big.Rat).SetInt(new(big.Int).Div(exact.Num(), exact.Denom()))
}

func TestArithmeticAgreesWithMathBig(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		for range 50 {
			a, b := drawRatio(t), drawRatio(t)
			x, y := a.big(), b.big()
			same := func(name string, got Ratio, want *big.Rat) {
				if got.big().Cmp(want) != 0 || got.bottom().big().Cmp(want.Denom()) != 0 || got.negative != (want.Sign() < 0) {
					t.Fatalf("%v %s %v: got %v, want %v", x, name, y, got.big(), want)
				}
			}
			if sum, ok := a.Plus(b); ok {
				same("+", sum, new(big.Rat).Add(x, y))
			}
			product, ok := a.Times(b)
			if want := new(big.Rat).Mul(x, y); ok || fits(want) {
				same("*", product, want)
			}
			if quotient, ok := a.Over(b); ok {
				same("/", quotient, new(big.Rat).Quo(x, y))
			}
			same("floor", a.Floor(), floor(x))
			same("ceil", a.Negated().Ceil().Negated(), floor(x))
			if a.Less(b) != (x.Cmp(y) < 0) || a.Less(a) {
				t.Fatalf("%v < %v: got %v", x, y, a.Less(b))
			}
			want := floor(new(big.Rat).Mul(x, big.NewRat(-1e6, 1))).Num()
			want.Neg(want)
			if got, ok := a.CeilAmount(); ok != (x.Sign() >= 0 && want.IsInt64()) || ok && int64(got) != want.Int64() {
				t.Fatalf("%v as an amount: got %v, %v", x, got, ok)
			}
		}
	})
}

func TestRange(t *testing.T) {
	for text, want := range map[string]error{
		strings.Repeat("9", 32): nil, "1e31": nil, "1e-31": nil, "0e999999999999": nil, "1." + strings.Repeat("0", 99): nil,
		"1e32": ErrRange, "1e-32": ErrRange, "1e18446744073709551617": ErrRange, "0." + strings.Repeat("1", 33): ErrRange,
	} {
		if _, err := Parse([]byte(text)); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"0", "-0.0", "100.0100e-2", "12345678901234567890.125E+3", "01", "1.", ".5", "1e", "-", "1e+-1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, err := Parse([]byte(text))
		isNumber := json.Valid([]byte(text)) && strings.Trim(text, "0123456789+-.eE") == ""
		if errors.Is(err, ErrSyntax) == isNumber {
			t.Fatalf("got %v", err)
		}
		if err != nil {
			return
		}
		if got.IsZero() {
			text, _, _ = strings.Cut(strings.ToLower(text), "e") // math/big would work out the power.
		}
		if want, _ := new(big.Rat).SetString(text); got.big().Cmp(want) != 0 {
			t.Fatalf("got %v, want %v", got.big(), want)
		}
	})
}
