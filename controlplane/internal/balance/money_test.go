package balance

import (
	"testing"

	"github.com/allotproxy/allot/shared/amount"
)

func TestCharge(t *testing.T) {
	parse := func(text string) amount.Amount {
		parsed, err := amount.Parse(text)
		if err != nil {
			t.Fatal(err)
		}
		return parsed
	}
	for _, c := range []struct{ overage, price, per, currency, want string }{
		{"0", "0.40", "1000", "EUR", "0.00"},
		{"12.5", "0.40", "1000", "EUR", "0.01"},
		{"12.499999", "0.40", "1000", "EUR", "0.00"},
		{"1", "1.005", "1", "USD", "1.01"}, // A float makes this 1.00.
		{"2", "1", "3", "EUR", "0.67"},
		{"5", "0.5", "1", "JPY", "3"},
		{"4.999999", "0.5", "1", "JPY", "2"},
		{"1", "1.2345", "1", "KWD", "1.235"},
		{"1", "1.2345", "1", "IQD", "1.235"},
		{"9000000000000", "9000000000000", "0.000001", "EUR", "81000000000000000000000000000000.00"},
	} {
		if got := (Price{Amount: parse(c.price), Per: parse(c.per), Currency: c.currency}).Charges(0, parse(c.overage))[0].Money; got.Amount != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}
