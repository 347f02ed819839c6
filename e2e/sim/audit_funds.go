package sim

import (
	"net/http"
	"slices"
	"time"

	"github.com/allotproxy/allot/shared/amount"
)

// This file audits admissions and refusals under the funded quota.

// claim is usage that a later visit had to leave room for.
type claim struct {
	startUS int64
	amount  amount.Amount
	// It came under terms that held at some time from `from` to `to`.
	from, to time.Duration
	// It cannot have drawn on a lot that had expired by lotsFrom.
	lotsFrom time.Duration
	// allowance is the highest maximum of those terms, and prepaid or soft is true if all of them were.
	allowance     amount.Amount
	prepaid, soft bool
}

func (t *trial) newClaim(a *account, startUS int64, cost amount.Amount, from, to time.Duration) claim {
	c := claim{startUS: startUS, amount: cost, from: from, to: to, lotsFrom: from, prepaid: true, soft: true}
	// A proxy's clock can put a visit in a period that begins just after it, whose first terms then price it.
	c.to = max(to, time.UnixMicro(startUS+1).Sub(t.start))
	for _, e := range inForce(t.editions, c.from, c.to) {
		for _, s := range inForce(a.standings, c.from, c.to) {
			o := offerUnder(e, s, t.funded)
			c.allowance, c.prepaid, c.soft = max(c.allowance, o.max), c.prepaid && o.cap == prepaidCap, c.soft && o.cap == softCap
		}
	}
	return c
}

// leasedAt is a time by which a visit's lease was still running. A lease ends no later than the first lot that backs it.
func (v *visit) leasedAt() time.Duration {
	return max(v.decidingAt-drifted(v.decidingAt), v.horizon)
}

func (t *trial) claimsBefore(v *visit, earlier []*visit) (claims []claim) {
	a, l := v.account, t.funded
	for _, x := range earlier {
		if x.account != a || len(x.periods[l]) != 1 {
			continue
		}
		c := t.newClaim(a, x.periods[l][0], countsAgainst(x, v, l, ceiling{}), x.horizon, x.decidedAt)
		if !x.trusted() && !x.anyOffer(l, func(o offer) bool { return !o.stops() }) {
			c.lotsFrom = x.leasedAt()
		}
		claims = append(claims, c)
	}
	for _, r := range a.recordings {
		// Exception: recorded usage counts once it has had time to recall the leases.
		if r.sentAt < v.horizon {
			claims = append(claims, t.newClaim(a, r.startUS, r.amount, r.usedAt, r.usedAt))
		}
	}
	return claims
}

// auditFunds requires that a visit was admitted within its allowance or ceiling, and the lots that were valid.
//
// It does not say which lot paid. For each moment at which a lot came or went, the
// usage since must fit in the lots that outlasted that moment.
func (t *trial) auditFunds(v *visit, earlier []*visit) {
	l, w := t.funded, t.walletOf(v.account)
	claims, moments := t.claimsBefore(v, earlier), []time.Duration{-forever}
	for _, bought := range w.lots {
		moments = append(moments, bought.boughtAt, bought.expiresAt)
	}
	moments = slices.DeleteFunc(moments, func(at time.Duration) bool { return at >= v.leasedAt() })
	var short amount.Amount
	fits := func(o offer) bool {
		return !o.stops() || slices.ContainsFunc(v.periods[l], func(startUS int64) bool {
			return !slices.ContainsFunc(moments, func(since time.Duration) bool {
				short = w.shortfall(v, o, startUS, claims, since)
				return short > t.lentTwice(v)
			})
		})
	}
	if !v.anyOffer(l, fits) {
		t.fail("exact: %v at %v took %s of %s past its allowance or ceiling and its valid lots, by %v", v, v.decidedAt, l.name, v.account.id, short)
	}
}

// demand is one period's claims, parted by a moment.
type demand struct{ before, since, all, allowance amount.Amount }

// beyond is the least of the usage since the moment that the period's allowance left to credits.
func (d demand) beyond() amount.Amount { return beyond(d.before, d.since, d.allowance) }

// shortfall is how far a visit went beyond what some terms and the lots that outlasted a moment can pay for.
func (w *wallet) shortfall(v *visit, o offer, startUS int64, claims []claim, since time.Duration) amount.Amount {
	var valid, expired amount.Amount
	lastBought := -forever
	for _, l := range w.lots {
		if l.expiresAt <= since {
			expired += l.amount
		} else if l.boughtAt <= v.decidedAt {
			valid, lastBought = valid+l.amount, l.boughtAt
		}
	}
	price := v.prices[w.t.funded]
	periods := map[int64]demand{startUS: {since: price, all: price, allowance: o.max}}
	// Of the visit's period, soft is the use that can be overage, and highest the most that can have been included.
	soft, highest := price, o.max
	for _, c := range claims {
		if c.startUS == startUS && c.soft {
			soft, highest = soft+c.amount, max(highest, c.allowance)
		}
		d := periods[c.startUS]
		switch d.all += c.amount; {
		case c.to < since:
			d.before += c.amount
		// Only under a prepaid cap does a lot pay for usage from before it was bought.
		case c.lotsFrom > since && (c.prepaid || c.from > lastBought || lastBought == 0):
			d.since, d.allowance = d.since+c.amount, max(d.allowance, c.allowance)
		}
		periods[c.startUS] = d
	}
	for other, d := range periods {
		if other != startUS {
			valid = max(valid-d.beyond(), 0)
		}
	}
	own := periods[startUS]
	if o.ceiling > 0 {
		// A ceiling bounds the period's overage, and admits what is included or paid for whatever that has come to.
		overage := soft - highest - min(expired, own.all-own.since) - valid
		return min(overage-(o.ceiling-o.max), own.beyond()-valid)
	}
	return own.beyond() - valid
}

// lentTwice is releasedBy for all periods, since they share the lots.
func (t *trial) lentTwice(v *visit) (total amount.Amount) {
	for _, r := range t.released {
		if r.limit == t.funded && r.account == v.account.id && r.at <= v.decidedAt {
			total += r.amount
		}
	}
	return total
}

// auditCutOff bounds an exception: under `on_outage: allow`, each proxy that is cut off can serve the whole balance.
func (t *trial) auditCutOff(v *visit, earlier []*visit) {
	l, a := t.funded, v.account
	if latest(v.standings).anchorUS != a.standings[0].anchorUS {
		return // A new anchor renames the period, which the proxy then counts afresh.
	}
	level := v.prices[l]
	for _, x := range earlier {
		if x.account == a && x.thread.proxy == v.thread.proxy && surelyTogether(x, v, l) {
			level += min(x.charged(l), x.prices[l])
		}
	}
	for _, bought := range t.walletOf(a).lots {
		if bought.boughtAt <= v.decidedAt {
			level -= bought.amount
		}
	}
	t.counts["funded admissions in an outage"]++
	if !v.anyOffer(l, func(o offer) bool { return !o.stops() || level <= max(o.max, o.ceiling) }) {
		t.fail("exact: %v at %v took one proxy's %s of %s to %v beyond all its lots", v, v.decidedAt, l.name, a.id, level)
	}
}

// auditUnfunded requires that a visit was refused only when no allowance, ceiling or lot had room for it.
// A lot counts from a second after it is bought.
func (t *trial) auditUnfunded(v *visit, served []*visit) {
	l, w := t.funded, t.walletOf(v.account)
	state := latest(inForce(w.history, v.decidedAt, v.decidedAt))
	var left amount.Amount
	for _, bought := range w.lots {
		if bought.boughtAt < v.horizon && bought.expiresAt > v.decidedAt+v.slip() {
			left += bought.amount - state.spent[bought]
		}
	}
	unreported := -state.reported
	for _, x := range served {
		if x.account == v.account && x.decidingAt <= v.decidedAt {
			unreported += t.mayHaveTaken(x, v, l)
		}
	}
	var room amount.Amount
	full := func(o offer) bool {
		return o.stops() && slices.ContainsFunc(v.periods[l], func(startUS int64) bool {
			room = state.room(o, startUS, left) - unreported
			return room < v.prices[l]
		})
	}
	if !v.anyOffer(l, full) {
		t.fail("exact: %v was refused at %v, though %s had %v %s to spend", v, v.decidedAt, v.account.id, room, l.name)
	}
}

// auditFundedRefusal also requires the status that goes with the cap.
func (t *trial) auditFundedRefusal(v *visit, served []*visit) {
	l := t.funded
	if v.gotStatus == http.StatusPaymentRequired {
		t.counts["refusals for want of credit"]++
		if !v.anyOffer(l, func(o offer) bool { return o.cap == prepaidCap }) {
			t.fail("at once: %v got 402 at %v, and its cap is not prepaid", v, v.decidedAt)
		}
	} else if !v.anyOffer(l, func(o offer) bool { return o.ceiling == 0 }) {
		t.counts["refusals by a ceiling"]++
	}
	t.auditUnfunded(v, served)
}
