package stripe

import (
	"strings"
	"testing"
)

func TestChargeable(t *testing.T) {
	for given, want := range map[string]string{
		"4.94 EUR": "4.94 494", "-1.00 USD": "-1.00 -100", "500 JPY": "500 500", "10.45 HUF": "10.45 1045",
		"5 ISK": "5 500", "5 UGX": "5 500", "12.50 MGA": "13 13", "-12.50 MGA": "-13 -13", "0.49 MGA": "0 0",
		"5.124 KWD": "5.12 5120", "-5.125 BHD": "-5.13 -5130", " ": " 0",
	} {
		amount, currency, _ := strings.Cut(given, " ")
		if rounded, minorUnits := chargeable(amount, currency); rounded+" "+minorUnits.String() != want {
			t.Errorf("%s gave %s and %s, want %s", given, rounded, minorUnits, want)
		}
	}
}
