package billing

import (
	"cmp"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/period"
)

// statements makes an account's statements, oldest first: one for each period that has anything to say.
func (r *billingRun) statements(a *dueAccount) (statements []*adminv1.Statement) {
	rest := a.onTime
	if slices.ContainsFunc(rest, func(p *duePeriod) bool { return p.Limit != noLimit }) {
		rest = slices.DeleteFunc(rest, func(p *duePeriod) bool { return p.Limit == noLimit })
	}
	for len(rest) > 0 {
		covered := rest[0].Period
		var usage, adjustments []*adminv1.StatementLine
		for _, p := range a.late {
			r.markBilled(a, p)
			adjustments = append(adjustments, difference(p.billed, p.lines)...)
		}
		var due []*duePeriod
		for ; len(rest) > 0 && rest[0].Period == covered; rest = rest[1:] {
			r.markBilled(a, rest[0])
			due, usage = append(due, rest[0]), append(usage, rest[0].lines...)
			adjustments = append(adjustments, difference(rest[0].billed, nil)...)
		}
		credits, creditsMoved := r.credits(a, covered, due, a.late)
		a.late = nil
		slices.SortStableFunc(usage, func(a, b *adminv1.StatementLine) int { return cmp.Compare(a.Limit, b.Limit) })
		if lines := slices.Concat(usage, adjustments); len(lines) > 0 || creditsMoved {
			statements = append(statements, &adminv1.Statement{
				Account: a.id, PeriodStart: timestamp(covered.StartUS), PeriodEnd: timestamp(covered.EndUS),
				Lines: lines, Totals: totals(lines), Credits: credits,
			})
		}
	}
	if len(a.late) > 0 {
		r.carry(a)
	}
	return statements
}

// markBilled notes that a period's lines are now all that was billed for it.
func (r *billingRun) markBilled(a *dueAccount, p *duePeriod) {
	if len(p.lines)+len(p.billed) > 0 {
		r.billed = append(r.billed, append(p.key(), encode(r.Tx, &adminv1.Statement{Lines: p.lines})))
	}
	if p.StartUS < a.lastEndUS {
		r.uncarried = append(r.uncarried, p.key())
	}
}

// carry keeps late periods for the next statement, and sees to it that there
// will be one even if the account never calls again.
func (r *billingRun) carry(a *dueAccount) {
	for _, p := range a.late {
		r.carried = append(r.carried, append(p.key(), p.EndUS))
	}
	next := r.nextPeriod(a)
	r.reminders = append(r.reminders, store.Args{a.id, noLimit, next.StartUS, next.EndUS})
}

// nextPeriod is the one whose statement will have an account's adjustments.
func (r *billingRun) nextPeriod(a *dueAccount) period.Period {
	atUS := max(min(r.cutoffUS, r.nowUS), a.lastEndUS)
	if next, ok := r.PeriodAt(a.id, a.late[0].Limit, atUS); ok {
		return next
	}
	return period.At(&edgev1.Limit{Cycle: edgev1.Cycle_CYCLE_DAY}, 0, 0, atUS)
}
