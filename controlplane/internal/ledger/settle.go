package ledger

import (
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/lend"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/period"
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

	leases  orderedMap[leaseID, lease]
	recalls []*counter
	// keyless are the counters that stand for callers without a key.
	keyless []*counter
	// undrawn are the reports that were answered while their credits had yet to pay for some usage.
	undrawn []batchReport
}

type batchReport struct {
	batch  *batch
	report *report
}

// settle runs the reports that have lease rows, under their accounts' locks.
func (t *txn) settle(s *settlement) {
	for _, batch := range s.batches {
		for i := range batch.reports {
			if r := &batch.reports[i]; r.needsLeaseRow() {
				t.nameRows(s, batch, r)
			}
		}
	}
	t.boundVersions(s.batches)
	t.loadLeases(s)
	t.loadHolds()
	t.sumKeys(s.keyless)
	forgotten := t.forgotten(s)

	for _, batch := range s.batches {
		// Decided for the whole batch first, since it may report one counter twice.
		for i := range batch.reports {
			if r := &batch.reports[i]; r.needsLeaseRow() {
				r.isNew = r.lease.precedes(batch.Sequence) && (r.lease.exists || !forgotten[batch.proxy].covers(batch.Sequence, r.Report))
			}
		}
		for i := range batch.reports {
			if r := &batch.reports[i]; r.needsLeaseRow() {
				t.settleReport(s, batch, r)
			}
		}
	}
	if len(t.holds.keys) > 0 {
		t.measureGauges()
	}
	t.saveLeases(s)
	t.recall(s.recalls)
	t.answerOnceDrawn(s.undrawn)
}

// answerOnceDrawn gives some reports their true figures. Late usage that an expired lot pays
// for raises a ceiling, and a proxy that believes a quota to be spent does not ask again.
func (t *txn) answerOnceDrawn(undrawn []batchReport) {
	if len(undrawn) == 0 {
		return
	}
	t.flush()
	for _, each := range undrawn {
		each.report.counter = t.counter(each.report.counter.counterID)
		t.nameCredits(each.report.counter, each.batch.account)
	}
	t.load()
	for _, each := range undrawn {
		if t.answerBalance(each.report); each.report.isNew && each.report.current {
			t.measureReport(each.batch, each.report)
		}
	}
}

// nameRows names all that a report can change.
func (t *txn) nameRows(s *settlement, batch *batch, r *report) {
	r.period = t.periodOf(batch, r, batch.known)
	r.current = t.isCurrent(batch, r)
	named := counterID{batch.Account, r.Limit, r.Kind, r.PeriodStartUs, batch.owner}
	if !batch.isTallied() {
		named.kind = untalliedQuota
	}
	r.counter = t.counter(named.withStart(r.period.StartUS))
	r.lease, _ = s.leases.at(leaseID{batch.proxy, named})
	if !batch.isTallied() {
		return
	}
	t.nameCredits(t.counter(r.counter.total()), batch.account)
	if r.counted == owner.Keyless {
		s.keyless = append(s.keyless, r.counter)
	}
	r.placements = make([]placement, len(r.Tallies))
	for i, tally := range r.Tallies {
		r.placements[i] = t.place(batch, r, tally)
		// A key's total of this period is only added to, which needs no read.
		if p := r.placements[i].period; !r.current || p != r.period || r.Kind != edgev1.Kind_KIND_QUOTA {
			t.counter(named.withStart(p.StartUS).total())
			t.counter(named.withStart(p.StartUS).of(batch.ownerOf(tally.Key)))
		}
	}
	for _, change := range r.Holds {
		t.hold(holdID{batch.Account, r.Limit, change.Id}, batch.ownerOf(change.Key))
	}
}

func (t *txn) settleReport(s *settlement, batch *batch, r *report) {
	c, lease, current := r.counter, r.lease, r.current
	lendable := batch.lendable && current && r.capped
	var debt bool
	if r.isNew {
		spent := t.postAndDraw(batch, r).Plus(t.changeHoldsOf(batch, r))
		debt = spent > lease.held
		lease.sequence, lease.exists, lease.changed, c.kept = batch.Sequence, true, true, true
		if isRate(r.Kind) {
			return
		}
		t.setHeld(c, lease, max(min(amount.Amount(r.Keep), lease.held-spent), 0), lease.perKey)
		if lendable {
			t.lend(s, batch, r)
		}
		if current && batch.isTallied() && !c.credits.hasUndrawn() {
			t.measureReport(batch, r)
		}
	} else if isRate(r.Kind) {
		return
	}

	standing := t.answerBalance(r)
	if r.answer.Held, r.answer.TtlUs = int64(lease.held), c.credits.leaseTTL(t.nowUS); c.credits.hasUndrawn() {
		s.undrawn = append(s.undrawn, batchReport{batch, r})
	}
	if current && r.period != r.named(batch) {
		r.answer.PeriodStartUs, r.answer.PeriodEndUs = r.period.StartUS, r.period.EndUS
	}
	if !current || !r.capped || !r.cap.Stops() || lease.sequence != batch.Sequence {
		return
	}
	left, lent := standing.Room(), t.lentAgainst(batch, r)
	r.answer.Recalling = lendable && lease.held < amount.Amount(r.Least) && amount.Amount(r.Least) <= left
	if r.answer.Recalling || (debt && lent > left && lent > lease.held) {
		s.recalls = append(s.recalls, c)
	}
}

// answerBalance tells a proxy how a report's counter stands.
func (t *txn) answerBalance(r *report) balance.Balance {
	standing := t.balanceOf(r.counter, r.counted, r.cap)
	r.answer.Used, r.answer.Granted = int64(standing.Net()), int64(standing.Extra())
	r.answer.CeilingShift, r.answer.Uncovered = int64(standing.CeilingShift()), int64(standing.Uncovered())
	if sum := standing.Credits; sum != (balance.Credits{}) {
		r.answer.Credits = &edgev1.Credits{Bought: int64(sum.Bought), Expired: int64(sum.Expired), Left: int64(sum.Left), Debt: int64(sum.Debt)}
	}
	return standing
}

// measureReport goes by the policy in force, even if the proxy has an older one.
func (t *txn) measureReport(batch *batch, r *report) {
	now := r.capping
	if batch.policy != t.policy {
		now = t.policy.capping(batch, r.Report)
	}
	if now.capped && (batch.isKey() || t.policy.capsAccount(now.limit, batch.account.Account)) {
		t.measure(r.counter, t.balanceOf(r.counter, now.counted, now.cap))
	}
}

// lend grows a lease from what was kept to what the proxy should hold.
func (t *txn) lend(s *settlement, batch *batch, r *report) {
	var held amount.Amount
	if r.cap.Stops() {
		free := t.balanceOf(r.counter, r.counted, r.cap).Room().Plus(-t.lentAgainst(batch, r))
		held = lend.Size(lend.DemandOf(r.Report), r.lease.held, free, s.proxies)
	}
	t.setHeld(r.counter, r.lease, held, t.onKey(batch, r))
}

// onKey is true for a key's counter of a per-key limit, and false for a key's
// second cap, whose requests draw on a lease of the account's as well.
func (t *txn) onKey(batch *batch, r *report) bool {
	return batch.isKey() && batch.policy.perKey(r.limit, batch.account.Account)
}

// lentAgainst is all that proxies hold and could spend on a counter. Just after
// a move to a per-key plan, any key could still spend the account's own leases.
func (t *txn) lentAgainst(batch *batch, r *report) amount.Amount {
	if !batch.isTallied() {
		return r.counter.lent
	}
	total := t.counter(r.counter.total())
	switch {
	case r.counted == owner.Keyless:
		return total.lent - total.lentToKeys
	case t.onKey(batch, r):
		return r.counter.lent.Plus(total.lent - total.lentToKeys)
	}
	return r.counter.lent.Plus(r.counter.credits.promised(r.counter, t.nowUS))
}

func (t *txn) postAndDraw(batch *batch, r *report) amount.Amount {
	if len(t.credits.keys) == 0 || !batch.isTallied() || r.Kind != edgev1.Kind_KIND_QUOTA || len(r.Tallies) == 0 {
		return t.post(batch, r)
	}
	total, latest := t.counter(r.counter.total()), versions{batch.account.GetVersion(), t.policy.Version}
	inOrder := r.current && batch.policy == t.policy && (r.counter == total || total.credits == nil) &&
		!slices.ContainsFunc(r.placements, func(p placement) bool { return p.period != r.period || p.versions != latest })
	return t.drawFor(total, r.cap, latest.account, inOrder, func() amount.Amount { return t.post(batch, r) })
}

// post adds a report's tallies to the counters and the history, and returns their sum.
func (t *txn) post(batch *batch, r *report) (sum amount.Amount) {
	dated := func(c *counter, p period.Period) *counter {
		if r.current && p == r.period || !c.exists {
			c.endUS = p.EndUS
		}
		return c
	}
	if dated(r.counter, r.period); !batch.isTallied() {
		r.counter.add(Totals{Used: amount.Amount(r.Spent)})
		return amount.Amount(r.Spent)
	}
	dated(t.counter(r.counter.total()), r.period)
	for i, tally := range r.Tallies {
		totals, by, at := totalsOf(r.Kind, tally), batch.ownerOf(tally.Key), &r.placements[i]
		total := dated(t.counter(r.counter.withStart(at.period.StartUS).total()), at.period)
		sum = sum.Plus(totals.Used)
		if by.IsKey() && tally.Posting != edgev1.Posting_POSTING_ACCOUNT {
			if loaded := t.counters.byKey[total.of(by)]; loaded != nil {
				dated(loaded, at.period).add(totals)
			} else {
				t.addUnread(total.of(by), at.period.EndUS, totals)
			}
			total.attribute(by, at.versions, totals.figures())
		}
		if tally.Posting != edgev1.Posting_POSTING_KEY && totals != (Totals{}) {
			total.add(totals)
			total.attribute(owner.Account, at.versions, totals.figures())
			t.recordBy(historyID{batch.Account, at.hour, r.Limit, at.period.StartUS, by.Key(), tally.Route}, dimensionsOf(tally.Dimensions), totals)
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
func (t *txn) changeHoldsOf(batch *batch, r *report) (taken amount.Amount) {
	for _, change := range r.Holds {
		h, _ := t.holds.at(holdID{batch.Account, r.Limit, change.Id})
		atUS := change.AtUs
		if atUS <= 0 || atUS > t.nowUS+aheadUS {
			atUS = t.nowUS
		}
		if change.Amount == 0 {
			t.release(h, atUS)
		} else {
			taken = taken.Plus(t.take(h, batch.ownerOf(change.Key), amount.Amount(change.Amount), atUS))
		}
	}
	return taken
}
