package sim

import (
	"slices"
	"time"

	"github.com/allotproxy/allot/shared/amount"
)

// auditDebt requires that a bucket which is settled from the response admitted a visit only
// if time had paid for what earlier ones really cost. It checks each stretch that starts as one was settled.
func (t *trial) auditDebt(v *visit, l *limit, earlier []*visit) {
	for _, first := range earlier {
		began := first.settledAt(l)
		if !competes(first, v, l, false) || began >= v.decidingAt {
			continue
		}
		// Exceptions: new terms forgive a debt, and a control plane without Redis forgets it in a crash.
		steady := len(inForce(t.editions, first.horizon, v.decidedAt)) == 1 && len(inForce(v.account.standings, first.horizon, v.decidedAt)) == 1
		crashed := slices.ContainsFunc(t.control.crashes, func(at time.Duration) bool { return began-rateLeaseTTL <= at && at <= v.decidedAt })
		most, capped := t.mostOf(v, l, false, first.horizon)
		if !steady || crashed || !capped {
			continue
		}
		level := v.prices[l]
		for _, x := range earlier {
			if !competes(x, v, l, false) || x.settledAt(l) < began || x.settledAt(l) >= v.decidingAt || x.horizon < first.horizon-rateLeaseTTL {
				continue
			}
			// What a cost has beyond its reservation counts once it has been reported, and the other leases recalled.
			if x.thread.proxy.reportedBy(x.settledAt(l)) > v.horizon {
				level += min(x.charged(l), x.prices[l])
			} else if level += x.charged(l); x.charged(l) > x.prices[l] {
				t.counts["admissions after a cost above its reservation"]++
			}
		}
		length := v.decidedAt - began
		if allowed := most + amount.Amount(amount.MulDivCeil(int64(most), int64(length+drifted(length)), int64(l.span))); level > allowed {
			t.fail("exact: %s let %v through for %s from %v to %v, ending with %v, and allows %v", l.name, level, v.account.id, began, v.decidedAt, v, allowed)
		}
	}
}
