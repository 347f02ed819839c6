// Package balance is the arithmetic of allowances, grants, overage and prices.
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
}

// Extra is what grants add to the cap. They add nothing to a limit that is
// unlimited or not in the plan.
func (b Balance) Extra() amount.Amount {
	if b.Cap.Max == terms.Unlimited || b.Cap.Max == 0 && !b.Cap.Soft {
		return 0
	}
	return b.Granted
}

// Allowance is the most that can be used without refusal or overage, or terms.Unlimited.
func (b Balance) Allowance() amount.Amount { return b.Cap.Capacity.Plus(b.Extra()) }

// Included is the maximum with grants. It differs from Allowance only for a bucket, whose burst is not its rate.
func (b Balance) Included() amount.Amount { return b.Cap.Max.Plus(b.Extra()) }

// Net is the usage less grants, which a proxy compares with the cap's own maximum.
func (b Balance) Net() amount.Amount { return b.Spent().Plus(-b.Extra()) }

// Left is the unused part of a bounded allowance. It is negative when the counter is overdrawn.
func (b Balance) Left() amount.Amount { return b.Allowance().Plus(-b.Spent()) }

// Remaining is Left as it is shown: at least zero, or terms.Unlimited.
func (b Balance) Remaining() amount.Amount {
	if b.Cap.Max == terms.Unlimited {
		return terms.Unlimited
	}
	return max(b.Left(), 0)
}

// Percent is how much of the allowance is spent, rounded down. Without an allowance it is zero.
func (b Balance) Percent() int64 {
	if b.Allowance() <= 0 {
		return 0
	}
	return amount.MulDivFloor(int64(max(b.Spent(), 0)), 100, int64(b.Allowance()))
}

// beyond is how far a billable total is above the allowance.
func (b Balance) beyond(total amount.Amount) amount.Amount {
	if b.Cap.Max == terms.Unlimited {
		return 0
	}
	return max(total.Plus(-b.Allowance()), 0)
}
