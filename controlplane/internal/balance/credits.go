package balance

import (
	"cmp"
	"slices"

	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// Lot is one purchase of credits.
type Lot struct {
	ID            string
	Amount, Drawn amount.Amount
	// ToppedUpTo is the balance just after it was bought.
	ToppedUpTo amount.Amount
	BoughtUS   int64
	// ExpiresUS is math.MaxInt64 for never.
	ExpiresUS int64
	// It backs usage that was admitted under the account's versions from From, up to but not
	// including Until. Until is zero before the account has had a version without it.
	From, Until int64
}

// Lots are those of one account and quota, in the order that Sort gives.
type Lots []Lot

// Sort puts the soonest to expire first, and then the oldest.
func (lots Lots) Sort() {
	slices.SortFunc(lots, func(a, b Lot) int { return cmp.Or(cmp.Compare(a.ExpiresUS, b.ExpiresUS), cmp.Compare(a.From, b.From)) })
}

// Credits add lots up: Bought = Used + Expired + Left.
type Credits struct {
	Bought, Used, Expired, Left amount.Amount
	// Debt is use beyond the balance of a prepaid cap, which the next lot pays.
	Debt amount.Amount
}

// AfterTopUp is the balance once a new lot has paid the debt.
func (c Credits) AfterTopUp(lot amount.Amount) amount.Amount {
	return max(c.Left.Plus(lot).Plus(-c.Debt), 0)
}

// At adds the lots up as of a time.
func (lots Lots) At(atUS int64) (sum Credits) {
	for _, lot := range lots {
		sum.Bought, sum.Used = sum.Bought.Plus(lot.Amount), sum.Used.Plus(lot.Drawn)
		if lot.ExpiresUS <= atUS {
			sum.Expired = sum.Expired.Plus(lot.Amount - lot.Drawn)
		} else {
			sum.Left = sum.Left.Plus(lot.Amount - lot.Drawn)
		}
	}
	return sum
}

// NextExpiry gives when the first lot that has something left expires after a time.
func (lots Lots) NextExpiry(afterUS int64) (atUS int64, found bool) {
	for _, lot := range lots {
		if lot.Drawn < lot.Amount && lot.ExpiresUS > afterUS {
			return lot.ExpiresUS, true
		}
	}
	return 0, false
}

// Latest is the lot that was bought last, even if it has been revoked, or the zero Lot.
func (lots Lots) Latest() (latest Lot) {
	for _, lot := range lots {
		if lot.From > latest.From {
			latest = lot
		}
	}
	return latest
}

// Draw pays for use beyond a period's own allowance, from the lots that were valid under the
// account's version. A prepaid cap goes on to those bought since. It returns what it could not pay.
func (lots Lots) Draw(units amount.Amount, bound terms.Cap, version int64) (unpaid amount.Amount) {
	if !bound.HasAllowance() {
		return units
	}
	var later []*Lot
	take := func(lot *Lot) {
		taken := max(min(units, lot.Amount-lot.Drawn), 0) // A revoked lot is overdrawn until all its periods are valued again.
		lot.Drawn, units = lot.Drawn+taken, units-taken
	}
	for i := range lots {
		switch lot := &lots[i]; {
		case lot.From > version && bound.Prepaid:
			later = append(later, lot)
		case lot.From <= version && (lot.Until == 0 || version < lot.Until):
			take(lot)
		}
	}
	slices.SortFunc(later, func(a, b *Lot) int { return cmp.Compare(a.From, b.From) })
	for _, lot := range later {
		take(lot)
	}
	return units
}

// Movement is what became of credits between two moments: Opening + Bought + Adjusted = Used + Expired + Left.
type Movement struct {
	Opening, Adjusted amount.Amount
	Credits
}

// Since gives the movement from earlier figures to these.
func (c Credits) Since(earlier Credits) Movement {
	return Movement{Opening: earlier.Left, Credits: Credits{Bought: c.Bought - earlier.Bought, Used: c.Used - earlier.Used, Expired: c.Expired - earlier.Expired, Left: c.Left}}
}

// OpeningAt starts the movement from a balance that was stated before earlier periods changed.
func (m Movement) OpeningAt(stated amount.Amount) Movement {
	m.Opening, m.Adjusted = stated, m.Opening+m.Adjusted-stated
	return m
}
