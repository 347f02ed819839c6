package balance

import "github.com/allotproxy/allot/shared/amount"

// Carry is what a period's history adds to a Balance, which its totals alone do not say. Use
// under the present terms leaves it as it is, so it can be kept until something else happens.
type Carry struct {
	// Absorbed is what credits paid for under earlier terms, and the present maximum would have included.
	Absorbed amount.Amount
	// Overage is the period's overage under soft caps, less what the present terms would have made it.
	Overage amount.Amount
	// Reach is the billable total at which the allowance and the credits run out, or last did.
	Reach amount.Amount
}

// span is a run of units in a period's billable total, which is counted net of grants.
type span struct{ from, to amount.Amount }

// Carry works out that of a counter, given which of the valuation's lines are its own.
func (v Valuation) Carry(b Balance, lines []Line) Carry {
	carry := Carry{Reach: b.Own()}
	for _, line := range lines {
		if line.Terms.Cap.Soft {
			carry.Overage = carry.Overage.Plus(line.Overage)
		}
	}
	if b.Drawn > 0 {
		for _, s := range v.paid {
			carry.Absorbed += max(min(s.to, b.Cap.Max)-s.from, 0)
			carry.Reach = max(carry.Reach, s.to.Plus(b.Granted))
		}
	}
	carry.Overage = carry.Overage.Plus(b.Drawn).Plus(-b.above(b.Billable()))
	if b.unused() > 0 {
		carry.Reach = b.Billable().Plus(b.unused())
	}
	return carry
}
