package ledger

import (
	"cmp"

	"github.com/allotproxy/allot/controlplane/internal/lend"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/period"
	"github.com/allotproxy/allot/shared/terms"
)

const (
	leaseTTLUS = 5 * minuteUS
	// A proxy's clock may be this far ahead or behind, and still be lent from the period that it names.
	aheadUS  = minuteUS
	behindUS = 5 * secondUS
)

// settlement is the batches of one transaction.
type settlement struct {
	batches []*batch
	proxies int

	leases  table[leaseID, lease]
	recalls []*counter
}

// settle runs the booked reports, under their accounts' locks.
func (b *book) settle(s *settlement) {
	for _, batch := range s.batches {
		for i := range batch.entries {
			if e := &batch.entries[i]; e.booked() {
				b.open(s, batch, e)
			}
		}
	}
	b.boundVersions(s.batches)
	b.loadLeases(s)
	b.loadHolds()
	forgotten := b.forgotten(s)

	for _, batch := range s.batches {
		// Decided for the whole batch first, since it may report one counter twice.
		for i := range batch.entries {
			if e := &batch.entries[i]; e.booked() {
				e.novel = e.lease.precedes(batch.Sequence) && (e.lease.exists || !forgotten[batch.proxy].covers(batch.Sequence, e.Report))
			}
		}
		for i := range batch.entries {
			if e := &batch.entries[i]; e.booked() {
				b.settleEntry(s, batch, e)
			}
		}
	}
	if len(b.holds.keys) > 0 {
		b.measureGauges()
	}
	b.saveLeases(s)
	b.recall(s.recalls)
}

// open names all that a report can change.
func (b *book) open(s *settlement, batch *batch, e *entry) {
	e.period = b.periodOf(batch, e, batch.known)
	e.current = b.isCurrent(batch, e)
	named := counterID{batch.Account, e.Limit, e.Kind, e.PeriodStartUs, batch.Key}
	e.counter = b.counter(named.withStart(e.period.StartUS))
	e.lease, _ = s.leases.at(leaseID{batch.proxy, named})
	b.counter(e.counter.withKey(0))
	e.placements = make([]placement, len(e.Tallies))
	for i, tally := range e.Tallies {
		e.placements[i] = b.place(batch, e, tally)
		// A key's total of this period is only added to, which needs no read.
		if p := e.placements[i].period; !e.current || p != e.period || e.Kind != edgev1.Kind_KIND_QUOTA {
			b.counter(named.withStart(p.StartUS).withKey(0))
			b.counter(named.withStart(p.StartUS).withKey(cmp.Or(batch.Key, tally.Key)))
		}
	}
	for _, change := range e.Holds {
		b.hold(holdID{batch.Account, e.Limit, change.Id}, cmp.Or(batch.Key, change.Key))
	}
}

func (b *book) settleEntry(s *settlement, batch *batch, e *entry) {
	c, lease, current := e.counter, e.lease, e.current
	lendable := batch.lendable && current && e.capped
	var debt bool
	if e.novel {
		spent := b.post(batch, e).Plus(b.changeHoldsOf(batch, e))
		debt = spent > lease.held
		lease.sequence, lease.exists, lease.changed, c.kept = batch.Sequence, true, true, true
		if isRate(e.Kind) {
			return
		}
		b.setHeld(c, lease, max(min(amount.Amount(e.Keep), lease.held-spent), 0), lease.perKey)
		if lendable {
			b.lend(s, batch, e)
		}
		if current && e.capped && (batch.Key != 0 || b.policy.capsAccount(e.limit, batch.account.Account)) {
			b.measure(c, e.cap)
		}
	} else if isRate(e.Kind) {
		return
	}

	standing := c.under(e.cap)
	e.answer.Held, e.answer.Used, e.answer.Granted, e.answer.TtlUs = int64(lease.held), int64(standing.Net()), int64(standing.Extra()), leaseTTLUS
	if current && e.period != e.named(batch) {
		e.answer.PeriodStartUs, e.answer.PeriodEndUs = e.period.StartUS, e.period.EndUS
	}
	if !current || !e.capped || !hard(e.cap) || lease.sequence != batch.Sequence {
		return
	}
	left, lent := standing.Left(), b.lentAgainst(batch, e)
	e.answer.Recalling = lendable && lease.held < amount.Amount(e.Least) && amount.Amount(e.Least) <= left
	if e.answer.Recalling || (debt && lent > left && lent > lease.held) {
		s.recalls = append(s.recalls, c)
	}
}

func hard(bound terms.Cap) bool { return !bound.Soft && bound.Max != terms.Unlimited }

// lend grows a lease from what was kept to what the proxy should hold.
func (b *book) lend(s *settlement, batch *batch, e *entry) {
	var held amount.Amount
	if hard(e.cap) {
		free := e.counter.under(e.cap).Left().Plus(-b.lentAgainst(batch, e))
		held = lend.Size(lend.DemandOf(e.Report), e.lease.held, free, s.proxies)
	}
	b.setHeld(e.counter, e.lease, held, b.onKey(batch, e))
}

// onKey is true for a key's counter of a per-key limit, and false for a key's
// second cap, whose requests draw on a lease of the account's as well.
func (b *book) onKey(batch *batch, e *entry) bool {
	return batch.Key != 0 && b.policy.perKey(e.limit, batch.account.Account)
}

// lentAgainst is all that proxies hold and could spend on a counter. Just after
// a move to a per-key plan, any key could still spend the account's own leases.
func (b *book) lentAgainst(batch *batch, e *entry) amount.Amount {
	if !b.onKey(batch, e) {
		return e.counter.lent
	}
	total := b.counter(e.counter.withKey(0))
	return e.counter.lent.Plus(total.lent - total.lentToKeys)
}

// post adds a report's tallies to the counters and the history, and returns their sum.
func (b *book) post(batch *batch, e *entry) (sum amount.Amount) {
	dated := func(c *counter, p period.Period) *counter {
		if e.current && p == e.period || !c.exists {
			c.endUS = p.EndUS
		}
		return c
	}
	dated(b.counter(e.counter.withKey(0)), e.period)
	dated(e.counter, e.period)
	for i, tally := range e.Tallies {
		totals, key, at := totalsOf(e.Kind, tally), cmp.Or(batch.Key, tally.Key), &e.placements[i]
		total := dated(b.counter(e.counter.withStart(at.period.StartUS).withKey(0)), at.period)
		sum = sum.Plus(totals.Used)
		if key != 0 && tally.Posting != edgev1.Posting_POSTING_ACCOUNT {
			if loaded := b.counters.byKey[total.withKey(key)]; loaded != nil {
				dated(loaded, at.period).add(totals)
			} else {
				b.addUnread(total.withKey(key), at.period.EndUS, totals)
			}
			total.attribute(key, at.versions, totals.figures())
		}
		if tally.Posting != edgev1.Posting_POSTING_KEY && totals != (Totals{}) {
			total.add(totals)
			total.attribute(0, at.versions, totals.figures())
			b.record(historyID{batch.Account, at.hour, e.Limit, at.period.StartUS, key, tally.Route}, totals)
		}
	}
	return sum
}

func totalsOf(kind edgev1.Kind, tally *edgev1.Tally) Totals {
	totals := Totals{Requests: max(tally.Requests, 0), ShadowRefusals: max(tally.ShadowRefusals, 0)}
	if kind == edgev1.Kind_KIND_QUOTA {
		totals.Used = amount.Amount(max(tally.Amount, 0))
	}
	if tally.Internal {
		totals.Internal = totals.Used
	}
	return totals
}

// changeHoldsOf applies a report's hold changes, and returns what was newly taken.
func (b *book) changeHoldsOf(batch *batch, e *entry) (taken amount.Amount) {
	for _, change := range e.Holds {
		h, _ := b.holds.at(holdID{batch.Account, e.Limit, change.Id})
		atUS := change.AtUs
		if atUS <= 0 || atUS > b.nowUS+aheadUS {
			atUS = b.nowUS
		}
		if change.Amount == 0 {
			b.release(h, atUS)
		} else {
			taken = taken.Plus(b.take(h, cmp.Or(batch.Key, change.Key), amount.Amount(change.Amount), atUS))
		}
	}
	return taken
}
