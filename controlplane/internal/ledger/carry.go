package ledger

import (
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/period"
)

// A ceiling, and an allowance with credits, depend on how the period's earlier usage was priced. Valuing a period
// costs more than a report does, so a counter keeps its balance.Carry until the terms change or a report is late.

const ofPeriodsCounters = " WHERE account = $1 AND limit_id = $2 AND start_us = $3 AND kind = $4"

const dropCarries = "UPDATE counters SET carry_account_version = 0" + ofPeriodsCounters + " AND carry_account_version <> 0"

// carryOf gives the carry that goes with a counter's other figures.
func (t *txn) carryOf(c *counter, of owner.ID, standing balance.Balance) balance.Carry {
	needed := standing.Cap.HasAllowance() && (standing.Cap.Ceiling > 0 || standing.Drawn > 0)
	if !needed || c.kind != edgev1.Kind_KIND_QUOTA || standing.Figures == (balance.Figures{}) {
		return balance.Carry{}
	}
	total := t.counter(c.total())
	if c.carriedTo != total.latest || !c.recarried && total.gainedLate() {
		valued := t.valueUnsaved(total)
		lines := valued.Lines
		if of != owner.Account {
			lines = slices.DeleteFunc(slices.Clone(lines), func(l balance.Line) bool { return l.Key != c.owner.Key() })
		}
		c.carry, c.carriedTo, c.recarried = valued.Carry(standing, lines), total.latest, true
	}
	return c.carry
}

// gainedLate reports whether the txn has added anything to the period under other terms than the latest.
func (total *counter) gainedLate() bool {
	return slices.ContainsFunc(total.gains, func(gain part) bool { return gain.versions != total.latest })
}

// valueUnsaved prices an open period with what this txn has added to it.
func (t *txn) valueUnsaved(total *counter) *balance.Valuation {
	if total.valued != nil && total.valuedGains == len(total.gains) {
		return total.valued
	}
	p := QuotaPeriod{total.account, total.limit, period.Period{StartUS: total.startUS, EndUS: neverUS}}
	used := t.loadParts([]counterID{total.counterID})[0]
	for _, gain := range total.gains {
		used.add(gain.partID, gain.Figures)
	}
	lots := t.drawsOf([]QuotaPeriod{p})[0].paying(t.lots([]store.Args{{p.Account, p.Limit}})[0], p.StartUS)
	valued := t.newPricer(p, &t.timelines([]string{p.Account})[0]).value(used.sorted(), lots)
	total.valued, total.valuedGains = &valued.Valuation, len(total.gains)
	return total.valued
}

// saveCarries runs once the counters have their rows.
func (t *txn) saveCarries() {
	var kept, dropped []store.Args
	for _, c := range t.counters.values {
		if c.recarried {
			kept = append(kept, store.Args{
				c.account, c.limit, c.startUS, int64(c.kind), c.owner, c.carry.Absorbed, c.carry.Overage, c.carry.Reach, c.carriedTo.account, c.carriedTo.policy,
			})
		}
		if c.gainedLate() {
			dropped = append(dropped, store.Args{c.account, c.limit, c.startUS, int64(c.kind)})
		}
	}
	t.tx.ExecMany(`UPDATE counters SET carry_absorbed = $6, carry_overage = $7, carry_reach = $8, carry_account_version = $9,
		carry_policy_version = $10`+ofPeriodsCounters+" AND key_id = $5", kept)
	t.tx.ExecMany(dropCarries, dropped)
}
