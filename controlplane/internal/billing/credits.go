package billing

import (
	"maps"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/store"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/period"
)

// credits gives a statement's movements of credits, or nil, and whether any has news. Each opens at the
// balance with which the last statement closed. `due` are the statement's periods, and `late` those that it adjusts.
func (r *billingRun) credits(a *dueAccount, covered period.Period, due, late []*duePeriod) (_ *adminv1.CreditMovements, moved bool) {
	var movements []*adminv1.CreditMovement
	for _, p := range r.withIdleCredits(covered, due, late) {
		if p.credits == nil {
			continue
		}
		m := p.credits.OpeningAt(r.closingCredits(a, p.Limit))
		a.closing[p.Limit] = m.Left
		moved = moved || m.Bought != 0 || m.Left != m.Opening
		movements = append(movements, &adminv1.CreditMovement{
			Limit: r.Name(p.Limit), Opening: m.Opening.String(), Bought: m.Bought.String(), Adjusted: m.Adjusted.String(),
			Used: m.Used.String(), Expired: m.Expired.String(), Left: m.Left.String(),
		})
	}
	if movements == nil {
		return nil, false
	}
	return &adminv1.CreditMovements{Limits: movements}, moved
}

// withIdleCredits adds the quotas that were not used in the statement's period, but whose credits its adjustments may have changed.
func (r *billingRun) withIdleCredits(covered period.Period, due, late []*duePeriod) []*duePeriod {
	for _, p := range late {
		if !p.hasLots || slices.ContainsFunc(due, func(other *duePeriod) bool { return other.Limit == p.Limit }) {
			continue
		}
		if own, ok := r.PeriodAt(p.Account, p.Limit, covered.StartUS); ok && own == covered {
			idle := ledger.QuotaPeriod{Account: p.Account, Limit: p.Limit, Period: covered}
			due = append(slices.Clip(due), &duePeriod{QuotaPeriod: idle, credits: r.Value([]ledger.QuotaPeriod{idle})[0].Credits})
		}
	}
	return due
}

func (r *billingRun) closingCredits(a *dueAccount, limit uint64) amount.Amount {
	left, known := a.closing[limit]
	if !known {
		r.Tx.Get("SELECT amount FROM closing_credits WHERE account = $1 AND limit_id = $2", store.Args{a.id, limit}, &left)
	}
	return left
}

func (r *billingRun) saveClosingCredits() {
	var rows []store.Args
	for _, a := range r.accounts {
		for _, limit := range slices.Sorted(maps.Keys(a.closing)) {
			rows = append(rows, store.Args{a.id, limit, a.closing[limit]})
		}
	}
	r.Tx.ExecMany(`INSERT INTO closing_credits (account, limit_id, amount) VALUES ($1, $2, $3)
		ON CONFLICT (account, limit_id) DO UPDATE SET amount = excluded.amount`, rows)
}
