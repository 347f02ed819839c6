package sim

import (
	"slices"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// auditCaps requires that a visit was admitted within each of its limits.
func (t *trial) auditCaps(v *visit, earlier []*visit) {
	for _, l := range limits {
		switch {
		case v.prices[l] == 0:
		case l.funded && v.trusted():
			t.auditCutOff(v, earlier)
		case l.funded:
			t.auditFunds(v, earlier)
		case v.trusted() && !l.local:
			// Exception: under `on_outage: allow` a proxy that is cut off may pass a cap.
		case l.kind == edgev1.Kind_KIND_QUOTA || l.kind == edgev1.Kind_KIND_GAUGE:
			t.auditTotal(v, l, earlier)
		case l.afterwards:
			t.auditDebt(v, l, earlier)
		default:
			t.auditRate(v, l, earlier)
		}
	}
}

func shareCounter(a, b *visit, l *limit, bound ceiling) bool {
	return l.global || a.account == b.account && a.value(l) == b.value(l) && (!bound.onKey || a.key == b.key)
}

func (t *trial) auditTotal(v *visit, l *limit, earlier []*visit) {
	var level, most amount.Amount
	overflows := func(bound ceiling) bool {
		level, most = v.prices[l], bound.max+bound.credited.most
		for _, x := range earlier {
			if shareCounter(x, v, l, bound) && surelyTogether(x, v, l) && x.unseatedAt > v.decidedAt {
				level += countsAgainst(x, v, l, bound)
			}
		}
		return bound.hard && level > most+t.releasedBy(v, l)
	}
	if !v.anyTerms(l, func(caps []ceiling) bool { return !slices.ContainsFunc(caps, overflows) }) {
		t.fail("exact: %v at %v took %s of %s to %v, past its cap of %v", v, v.decidedAt, l.name, v.account.id, level, most)
	}
}

// countsAgainst is how much of an earlier visit's cost a later one had to leave room for.
//
// What came out of a lease counts at once. The rest counts when it has been
// reported and has had time to recall the other leases: a cost known afterwards,
// use under the outage rule, and use from before there was such a cap.
func countsAgainst(x, v *visit, l *limit, bound ceiling) amount.Amount {
	if x.thread.proxy.reportedBy(x.settledAt(l)) <= v.horizon {
		return x.charged(l)
	}
	uncapped := x.anyTerms(l, func(caps []ceiling) bool {
		if bound.extra {
			return !latest(caps).onKey
		}
		return !caps[0].hard
	})
	if x.trusted() || uncapped {
		return 0
	}
	return min(x.charged(l), x.prices[l])
}

// releasedBy is how much of a visit's counter had been lent twice. Exception: a
// silent proxy's lease returns to the pool under `allow`, and a dead one's when
// an admin says so, though some of it may have been spent.
func (t *trial) releasedBy(v *visit, l *limit) (total amount.Amount) {
	for _, r := range t.released {
		if r.limit == l && (l.tallied() && r.account == v.account.id || v.countsOn(r.line)) && r.at <= v.decidedAt && overlap(v.periods[l], t.startsMeant(r)) {
			total += r.amount
		}
	}
	return total
}

// auditSpent requires that a quota refused a visit only when there was no room for it.
func (t *trial) auditSpent(v *visit, l *limit, served []*visit) {
	t.counts["refusals by a spent quota"]++
	t.counts["refusals by "+l.name]++
	if l.funded {
		t.auditFundedRefusal(v, served)
		return
	}
	price := v.prices[l]
	for _, e := range v.editions {
		price = max(price, e.prices(v.route)[l])
	}
	var level amount.Amount
	full := func(bound ceiling) bool {
		level = 0
		for _, x := range served {
			if !shareCounter(x, v, l, bound) || !overlap(x.periods[l], v.periods[l]) || x.decidingAt > v.decidedAt {
				continue
			}
			level += t.mayHaveTaken(x, v, l)
		}
		return bound.hard && level+price > bound.max+bound.credited.least
	}
	if !v.anyTerms(l, func(caps []ceiling) bool { return slices.ContainsFunc(caps, full) }) {
		t.fail("exact: %v was refused at %v with only %v %s of %s spent", v, v.decidedAt, level, l.name, v.account.id)
	}
}

// mayHaveTaken is the most room that one visit had as another was decided: its cost, or what it still had reserved.
func (t *trial) mayHaveTaken(x, v *visit, l *limit) amount.Amount {
	if x.settledAt(l) >= v.decidingAt || x.stranded() && (!x.answered || x.route == abandoned) && v.decidingAt < x.endedAt+t.length+strandedTimeout {
		return max(x.charged(l), x.prices[l])
	}
	return x.charged(l)
}

// auditRate checks every stretch of time that ends with a visit.
func (t *trial) auditRate(v *visit, l *limit, earlier []*visit) {
	for _, onKey := range []bool{false, true} {
		level, began, horizon := v.prices[l], v.decidingAt, v.horizon
		for _, x := range slices.Backward(earlier) {
			if !competes(x, v, l, onKey) {
				continue
			}
			most, capped := t.mostOf(v, l, onKey, min(horizon, x.horizon))
			if !capped {
				break
			}
			level, began, horizon = level+x.prices[l], min(began, x.decidingAt), min(horizon, x.horizon)
			allowed := most
			if length := v.decidedAt - began; l.kind == edgev1.Kind_KIND_BUCKET {
				allowed += amount.Amount(amount.MulDivCeil(int64(most), int64(length+drifted(length)), int64(l.span)))
			}
			// A control plane without Redis forgets its rate limits when it crashes, while their leases live on.
			for _, at := range t.control.crashes {
				if !l.local && began-rateLeaseTTL <= at && at <= v.decidedAt {
					allowed += most
				}
			}
			if level > allowed {
				t.fail("exact: %s let %v through for %s from %v to %v, ending with %v, and allows %v",
					l.name, level, v.account.id, began, v.decidedAt, v, allowed)
			}
		}
	}
}

// competes reports whether an earlier visit took room that a later one needed.
func competes(x, v *visit, l *limit, onKey bool) bool {
	p := x.thread.proxy
	switch {
	case x.prices[l] == 0, l.local && p != v.thread.proxy, !l.local && x.trusted():
		return false
	case l.perIP:
		// It is charged on arrival, so only a visit that did not wait is known to have been charged when it was decided.
		return x.address == v.address && !x.parked && !v.parked
	case !shareCounter(x, v, l, ceiling{onKey: onKey}):
		return false
	case l.kind == edgev1.Kind_KIND_WINDOW:
		return v.decidedAt-x.decidingAt < l.span-drifted(l.span)
	case l.kind == edgev1.Kind_KIND_IN_FLIGHT:
		// Exception: slots expire when their proxy falls silent. It renews them within six of their ten seconds.
		return x.endingAt > v.decidedAt && (l.local || !p.troubled(x.decidedAt-rateLeaseTTL, v.decidedAt-rateLeaseTTL*4/10))
	}
	return true
}

// mostOf is the highest cap that a counter had from some time until a visit, if it had one all along.
func (t *trial) mostOf(v *visit, l *limit, onKey bool, from time.Duration) (most amount.Amount, capped bool) {
	for _, e := range inForce(t.editions, from, v.decidedAt) {
		for _, s := range inForce(v.account.standings, from, v.decidedAt) {
			caps := ceilings(e, s, v, l)
			i := slices.IndexFunc(caps, func(bound ceiling) bool { return bound.onKey == onKey })
			if i < 0 {
				return 0, false
			}
			most = max(most, caps[i].max)
		}
	}
	return most, true
}

// auditSockets requires that a local in-flight limit refused a visit only when its slots were
// taken: by requests that were running, or that had died with their VM in the last minute.
func (t *trial) auditSockets(v *visit) {
	t.counts["refusals by local slots"]++
	full := func(bound ceiling) bool {
		level := v.prices[sockets]
		for _, x := range t.visits {
			running := x.arrivedAt <= v.decidedAt && (x.endedAt >= v.decidingAt || x.orphaned && x.endedAt+time.Minute >= v.decidingAt)
			if x != v && x.thread.proxy == v.thread.proxy && shareCounter(x, v, sockets, bound) && running {
				level += t.editions[0].prices(x.route)[sockets] // An undecided visit can have a slot for a moment.
			}
		}
		return level > bound.max
	}
	if !v.anyTerms(sockets, func(caps []ceiling) bool { return slices.ContainsFunc(caps, full) }) {
		t.fail("exact: %v was refused at %v, with slots of %s free", v, v.decidedAt, sockets.name)
	}
}
