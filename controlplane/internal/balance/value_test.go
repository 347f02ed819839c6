package balance

import (
	"fmt"
	"strings"
	"testing"

	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

const one = amount.One

func soft(plan string, most amount.Amount, perKey bool) Terms {
	return Terms{plan, terms.Cap{Max: most * one, Capacity: most * one, Soft: true}, perKey, Price{Amount: one, Per: one, Currency: "EUR"}}
}

var small, large, keyed = soft("small", 10, false), soft("large", 100, false), soft("keyed", 10, true)

// by is a step in which only one key did anything.
func by(key uint64, under Terms, f Figures) Step {
	total := f
	total.Granted = 0
	return Step{Terms: under, Account: total, Keys: []KeyStep{{ID: key, Figures: f, Terms: under}}}
}

func used(units amount.Amount) Figures { return Figures{Used: units * one} }

func TestValue(t *testing.T) {
	grant, refund := Figures{Granted: 4 * one}, Figures{Corrected: -4 * one}
	internalRefund := by(1, small, refund)
	internalRefund.Keys[0].IsInternal = true
	for name, c := range map[string]struct {
		steps []Step
		// Each line is its plan and key, then its overage.
		want string
	}{
		"usage carries across terms": {[]Step{{Terms: small, Account: used(15)}, {Terms: large, Account: used(90)}, {Terms: small, Account: used(1)}}, "small/0 5, large/0 5, small/0 1"},
		"equal terms share a line":   {[]Step{{Terms: small, Account: used(8)}, {Terms: small, Account: used(8)}}, "small/0 6"},
		"a grant takes the latest":   {[]Step{{Terms: small, Account: used(15)}, {Terms: large, Account: used(88)}, {Terms: large, Account: grant}}, "small/0 4, large/0 0"},
		"a grant covers later use":   {[]Step{{Terms: small, Account: grant}, {Terms: small, Account: used(15)}, {Terms: large, Account: used(90)}}, "small/0 1, large/0 1"},
		"a key's total carries":      {[]Step{by(1, large, used(50)), by(1, keyed, used(3)), by(2, keyed, used(3))}, "large/0 0, keyed/1 3, keyed/2 0"},
		"keys' totals are pooled":    {[]Step{by(1, keyed, used(7)), by(2, keyed, used(7)), by(2, small, used(1))}, "keyed/1 0, keyed/2 0, small/0 1"},
		"a key's refund is its own":  {[]Step{by(1, keyed, used(12)), by(2, keyed, used(19)), by(1, keyed, refund)}, "keyed/1 0, keyed/2 9"},
		"or reaches pooled overage":  {[]Step{by(1, small, used(19)), by(1, keyed, refund)}, "small/0 5, keyed/1 0"},
		"a key's grant does not":     {[]Step{by(1, small, used(19)), by(1, keyed, grant)}, "small/0 9, keyed/1 0"},
		"a pooled refund takes any":  {[]Step{by(1, keyed, used(19)), {Terms: small, Account: refund}}, "keyed/1 5, small/0 0"},
		"keyless use has its own":    {[]Step{by(1, keyed, used(10)), {Terms: keyed, Account: used(12)}}, "keyed/0 2, keyed/1 0"},
		"a refund past internal use": {[]Step{by(1, small, Figures{Used: 3 * one, Internal: 3 * one}), {Terms: small, Account: used(15)}, internalRefund}, "small/0 4"},
	} {
		var lines []string
		for _, l := range Value(c.steps).Lines {
			lines = append(lines, fmt.Sprintf("%s/%d %s", l.Terms.Plan, l.Key, l.Overage))
		}
		if got := strings.Join(lines, ", "); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestBalance(t *testing.T) {
	figures := Figures{Used: 4 * one, Corrected: -one, Granted: 10 * one}
	for _, c := range []struct {
		most amount.Amount
		soft bool
		// The allowance, what remains, the percent, and the figure for a proxy.
		want string
	}{
		{5 * one, false, "15 12 20 -7"},
		{0, true, "10 7 30 -7"},
		{0, false, "0 0 0 3"},
		{terms.Unlimited, false, fmt.Sprint(terms.Unlimited, terms.Unlimited, 0, 3)},
	} {
		b := Balance{Cap: terms.Cap{Max: c.most, Capacity: c.most, Soft: c.soft}, Figures: figures}
		if got := fmt.Sprint(b.Allowance(), b.Remaining(), b.Percent(), b.Net()); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}
