// Package balance is the arithmetic of allowances, grants, credits, overage and prices.
// It does no I/O and reads no clock.
//
// A Balance says how one counter stands against its cap now. Value prices a
// whole period, each part of it on the terms under which it was used.
package balance

import (
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// Figures are what a counter has added up.
type Figures struct {
	// Used is as metered. It includes Internal, the use by internal keys.
	Used, Internal     amount.Amount
	Corrected, Granted amount.Amount
}

// Plus adds two sets of figures.
func (f Figures) Plus(g Figures) Figures {
	return Figures{f.Used.Plus(g.Used), f.Internal.Plus(g.Internal), f.Corrected.Plus(g.Corrected), f.Granted.Plus(g.Granted)}
}

// Minus subtracts g from f.
func (f Figures) Minus(g Figures) Figures {
	return f.Plus(Figures{-g.Used, -g.Internal, -g.Corrected, -g.Granted})
}

// Without takes a part's usage and corrections out of a total. Grants are not shared, so they stay.
func (f Figures) Without(part Figures) Figures {
	return Figures{max(f.Used-part.Used, 0), max(f.Internal-part.Internal, 0), f.Corrected.Plus(-part.Corrected), f.Granted}
}

// Spent is the usage that counts against a cap: what was metered, with corrections.
func (f Figures) Spent() amount.Amount { return f.Used.Plus(f.Corrected) }

// Billable is Spent without internal keys' use.
func (f Figures) Billable() amount.Amount { return f.Spent().Plus(-f.Internal) }

// Balance is a counter under a cap.
type Balance struct {
	Cap terms.Cap
	Figures
	// Credits are the account's, and Drawn is the part of them that this period has used.
	Credits Credits
	Drawn   amount.Amount
	Carry   Carry
}

// Own is the period's own allowance: the maximum with grants, or terms.Unlimited.
// Grants add nothing to a limit that is unlimited or not in the plan.
func (b Balance) Own() amount.Amount {
	if !b.Cap.HasAllowance() {
		return b.Cap.Capacity
	}
	return b.Cap.Capacity.Plus(b.Granted)
}

// usesCredits is true where internal keys' use takes nothing from what remains, since they spend no credits.
func (b Balance) usesCredits() bool {
	return b.Cap.HasAllowance() && (b.Cap.Prepaid || b.Credits.Left > 0 || b.Drawn > 0)
}

// Allowance is the period's own, with the credits that it has spent beyond that and those that
// are left, or terms.Unlimited. Use only moves credits from one to the other, so it does not change.
func (b Balance) Allowance() amount.Amount {
	if !b.usesCredits() {
		return b.Own()
	}
	return b.Own().Plus(max(b.Drawn-b.Carry.Absorbed, 0)).Plus(b.Credits.Left)
}

// unused is how much more can be used that is neither overage nor debt.
func (b Balance) unused() amount.Amount {
	return max(b.Own().Plus(-b.Billable()), 0).Plus(b.Credits.Left)
}

// runsOutAt is the use at which nothing remains.
func (b Balance) runsOutAt() amount.Amount {
	switch {
	case !b.usesCredits():
		return b.Own()
	case b.unused() > 0:
		return b.Spent().Plus(b.unused())
	}
	return min(b.Billable(), b.Allowance()).Plus(b.Internal)
}

// Extra is what a proxy adds to the cap, so that the rest after the use is what remains.
func (b Balance) Extra() amount.Amount { return b.runsOutAt() - b.Cap.Capacity }

// Uncovered is the part of Extra that is no allowance: internal keys' use, and use that a later lot did not pay for.
func (b Balance) Uncovered() amount.Amount { return b.runsOutAt() - b.Allowance() }

// overageAllowed is the most that a period can have under a ceiling.
func (b Balance) overageAllowed() amount.Amount { return b.Cap.Ceiling - b.Cap.Max }

// Ceiling is the use at which a soft cap stops, or zero. That is where the period's overage, under any terms,
// comes to the cap's ceiling less its maximum. What is included can be used even if the overage is there already.
func (b Balance) Ceiling() amount.Amount {
	if b.Cap.Ceiling == 0 {
		return 0
	}
	overage := b.above(b.Billable()).Plus(b.Carry.Overage).Plus(-b.Drawn)
	further := b.overageAllowed().Plus(-overage)
	if b.unused() > 0 {
		return b.Spent().Plus(b.unused()).Plus(max(further, 0))
	}
	return max(b.Billable().Plus(further), min(b.Billable(), b.Carry.Reach)).Plus(b.Internal)
}

// Room is how much more a cap that stops can admit. It is negative when the counter is overdrawn.
func (b Balance) Room() amount.Amount {
	if b.Cap.Ceiling > 0 {
		return b.Ceiling().Plus(-b.Spent())
	}
	return b.Left()
}

// CeilingShift is what a proxy adds to the cap's own ceiling, so that it compares with Net.
func (b Balance) CeilingShift() amount.Amount {
	if b.Cap.Ceiling == 0 {
		return 0
	}
	return b.Ceiling() - b.Extra() - b.Cap.Ceiling
}

// CeilingPercent is how much of the ceiling is spent, rounded down. Without one it is zero.
func (b Balance) CeilingPercent() int64 { return percent(b.Spent(), b.Ceiling()) }

// Included is the maximum with grants and credits. It differs from Allowance only for a bucket, whose burst is not its rate.
func (b Balance) Included() amount.Amount { return b.Cap.Max.Plus(b.Allowance() - b.Cap.Capacity) }

// Net is the usage less grants and credits, which a proxy compares with the cap's own maximum.
func (b Balance) Net() amount.Amount { return b.Spent().Plus(-b.Extra()) }

// Left is the unused part of a bounded allowance. It is negative when the counter is overdrawn.
func (b Balance) Left() amount.Amount { return b.runsOutAt().Plus(-b.Spent()) }

// Remaining is Left as it is shown: at least zero, or terms.Unlimited.
func (b Balance) Remaining() amount.Amount {
	if b.Cap.Max == terms.Unlimited {
		return terms.Unlimited
	}
	return max(b.Left(), 0)
}

// Percent is how much of the allowance is spent, rounded down. Without an allowance it is zero.
func (b Balance) Percent() int64 {
	if b.usesCredits() {
		return percent(b.Billable(), b.Allowance())
	}
	return percent(b.Spent(), b.Allowance())
}

func percent(part, whole amount.Amount) int64 {
	if whole <= 0 {
		return 0
	}
	return amount.MulDivFloor(int64(max(part, 0)), 100, int64(whole))
}

// Beyond is how much of a rise in the billable total, up to the present one, is above the period's own allowance.
func (b Balance) Beyond(rise amount.Amount) amount.Amount {
	return b.above(b.Billable()) - b.above(b.Billable().Plus(-rise))
}

func (b Balance) above(total amount.Amount) amount.Amount {
	if b.Cap.Max == terms.Unlimited {
		return 0
	}
	return max(total.Plus(-b.Own()), 0)
}
