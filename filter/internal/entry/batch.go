package entry

import (
	"slices"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

const (
	// askInterval spaces the batches of a counter whose demand was not met.
	askInterval = 10 * time.Millisecond
	// probeInterval spaces those of a counter whose store is down.
	probeInterval = 100 * time.Millisecond
	// fullGaugeInterval is how long a full gauge is believed when no push says otherwise.
	fullGaugeInterval = time.Second
)

func sequenceAt(now time.Duration) uint64 { return uint64(now.Microseconds()) }

// Sending reports whether some worker is waiting for the open batch's receipt.
func (e *Entry) Sending(now time.Duration) bool { return e.Open && now < e.Due() }

// Send returns the open batch, sealing a new one if there is none, and notes
// that it is on its way. With handBack set, a new batch hands back all leases.
func (e *Entry) Send(now time.Duration, handBack bool) *edgev1.Batch {
	if !e.Open {
		e.seal(now, handBack)
	}
	e.SentAt = now
	batch := &edgev1.Batch{
		Account: string(e.Account), Key: uint64(e.Owner), Sequence: e.Sequence, AccountVersion: e.SealedVersion,
	}
	if e.isValue {
		batch.Value = &edgev1.Value{Text: string(e.Labels)}
	}
	for i := range e.Counters {
		if c := &e.Counters[i]; c.inBatch {
			batch.Reports = append(batch.Reports, e.report(c, now))
		}
	}
	return batch
}

func (e *Entry) seal(now time.Duration, handBack bool) {
	e.endLivenessCheck(now)
	for i := range e.Counters {
		c := &e.Counters[i]
		unwanted := handBack || e.Recalled || now >= e.idleAt(c)
		if now >= e.counterDue(c) || c.pending || c.wanting(now) || c.low() || unwanted && c.balance > 0 {
			unreported, later := e.unsealedHolds(c)
			c.seal(now, unwanted || e.superseded(c), unreported)
			c.pending = later
		}
		c.least, c.need = 0, 0 // Requests that still wait will ask again.
	}
	for i := range e.Tallies {
		e.Tallies[i].Sealed = true
	}
	e.sealHolds()
	e.Sequence = max(e.Sequence+1, sequenceAt(now))
	e.SealedVersion, e.SealedAt = e.Version, now
	e.Open, e.Recalled, e.termsUnchecked = true, false, false
}

// superseded reports whether a later period of c's limit has begun. A later start
// is no proof of that: a new anchor or a longer cycle can give the open period an
// earlier one. So that period must also be the one in use.
func (e *Entry) superseded(c *Counter) bool {
	return c.least == 0 && slices.ContainsFunc(e.Counters, func(other Counter) bool {
		return other.limit == c.limit && other.startUS > c.startUS && other.known && other.spentAt > c.spentAt
	})
}

// seal fixes the counter's part of a new batch. unreported is what it has spent
// that the batch leaves out, which the control plane must go on counting as lent.
func (c *Counter) seal(now time.Duration, handBack bool, unreported amount.Amount) {
	isGauge := c.kind() == edgev1.Kind_KIND_GAUGE
	if handBack || isGauge || c.voided || now >= c.expiresAt {
		c.balance = min(c.balance, 0)
	}
	inUse := c.reserved.Plus(unreported)
	keep := max(c.balance.Plus(inUse), 0)
	c.sealed = sealedReport{Keep: keep, Spent: c.spent - unreported, SpentAt: c.spentAt, LeastCost: c.least}
	if c.least > 0 {
		c.sealed.Least, c.sealed.Need = inUse.Plus(c.least), inUse.Plus(c.need)
	}
	if c.step > 0 && !handBack && !isGauge {
		// Four times the recent use: a lease that runs low doubles, and one that
		// is reported once a second lasts several.
		recent := max(c.spent, c.reserved, c.need, times(c.step, 4))
		c.sealed.Want = max(times(recent, 4), keep)
	}
	c.balance, c.spent = keep-inUse, unreported
	c.inBatch, c.pending, c.queried, c.voided = true, false, false, false
}

func times(a amount.Amount, factor int64) amount.Amount {
	return amount.Amount(amount.MulDivFloor(int64(a), factor, 1))
}

func (e *Entry) report(c *Counter, now time.Duration) *edgev1.Report {
	report := &edgev1.Report{
		Limit: c.limit, Kind: c.kind(), PeriodStartUs: c.startUS,
		Keep: int64(c.sealed.Keep), Least: int64(c.sealed.Least), Need: int64(c.sealed.Need),
		Want: int64(c.sealed.Want), Step: int64(c.step),
	}
	if (c.isRate() || !e.isTallied()) && c.sealed.Spent > 0 {
		report.Spent, report.SpentAgoUs = int64(c.sealed.Spent), (now - c.sealed.SpentAt).Microseconds()
	}
	for i := range e.Tallies {
		if t := &e.Tallies[i]; t.Sealed && t.Limit == c.limit && t.StartUS == c.startUS && t.KindNumber == c.kindNumber {
			report.Tallies = append(report.Tallies, &edgev1.Tally{
				Key: t.Key, Route: t.Route, Hour: int64(t.Hour), Amount: int64(t.Amount), Requests: t.Requests,
				ShadowRefusals: t.ShadowRefusals, Internal: t.Internal, Posting: edgev1.Posting(t.Posting),
				AccountVersion: e.tallyVersions[i].Account, PolicyVersion: e.tallyVersions[i].Policy, Dimensions: e.dimensionLabels(i),
			})
		}
	}
	for i := range e.Holds {
		if h := &e.Holds[i]; h.Sealed && h.Limit == c.limit && c.kind() == edgev1.Kind_KIND_GAUGE {
			report.Holds = append(report.Holds, &edgev1.HoldChange{
				Id: string(h.ID[:h.IDSize]), Amount: int64(h.Amount), AtUs: h.AtUS, Key: h.Key,
			})
		}
	}
	return report
}

// Unsent notes that the sending begun at sentAt failed, so any worker may repeat it.
func (e *Entry) Unsent(sequence uint64, sentAt time.Duration) {
	if e.Open && e.Sequence == sequence && e.SentAt == sentAt {
		e.SentAt = 0
	}
}

// Acknowledge closes the open batch with the receipt for a copy sent at sentAt.
// A receipt for any other batch changes nothing.
func (e *Entry) Acknowledge(sequence uint64, receipt *edgev1.Receipt, sentAt, now time.Duration) {
	if !e.Open || e.Sequence != sequence {
		return
	}
	leases := receipt.Leases
	for i := range e.Counters {
		if c := &e.Counters[i]; c.inBatch {
			c.acknowledge(leases[0], sentAt, now)
			e.learnDetail(c, leases[0])
			leases = leases[1:]
		}
	}
	e.dropSealedTallies()
	e.Holds = slices.DeleteFunc(e.Holds, func(h Hold) bool { return h.Sealed })
	e.Open, e.SentAt, e.isolation = false, 0, 0
	if e.tooManyUntil = 0; receipt.TooManyValues {
		e.tooManyUntil = now + tooManyValuesTTL
	}
	if receipt.Stale {
		e.Void()
		for i := range e.Counters {
			e.Counters[i].askAfter = now + askInterval
		}
	}
}

func (c *Counter) acknowledge(lease *edgev1.Lease, sentAt, now time.Duration) {
	asked := c.sealed
	c.sealed, c.inBatch, c.queried = sealedReport{}, false, false
	if !c.recalling || now > c.answeredAt+fullGaugeInterval {
		c.recallingSince = now
	}
	c.answeredAt, c.recalling, c.unavailable = now, lease.Recalling, lease.Unavailable
	if lease.Unavailable {
		// The store may not have heard of this use, and must not take it for a return.
		c.spent, c.askAfter, c.pending = c.spent.Plus(asked.Spent), now+probeInterval, true
		return
	}
	held := amount.Amount(lease.Held)
	c.balance = c.balance.Plus(held - asked.Keep)
	c.topped, c.known = max(c.balance, 0), !c.voided
	c.expiresAt = sentAt + micros(lease.TtlUs)
	c.used, c.usedAt = amount.Amount(lease.Used), now
	if c.isRate() {
		c.used = c.used.Plus(c.spent)
		if lease.ResetInUs > 0 {
			c.resetAt = now + micros(lease.ResetInUs)
		}
	}
	if held >= asked.Least && asked.Least > 0 {
		c.refresh()
	}
	if held < asked.Least || c.balance < 0 {
		c.askAfter = now + askInterval
	}
	if held < asked.Least && !c.voided {
		c.noteShortage(asked.LeastCost, lease, now)
	}
}

// noteShortage remembers a refusal, so that a flood does not reach the store. A
// quota needs no such note: its use only grows, so its level is proof enough.
func (c *Counter) noteShortage(cost amount.Amount, lease *edgev1.Lease, now time.Duration) {
	c.exhaustedCost, c.exhaustedUntil = cost, now+micros(lease.RetryInUs)
	switch {
	case lease.Recalling:
		c.exhaustedCost = 0
	case c.kind() == edgev1.Kind_KIND_GAUGE:
		c.exhaustedUntil = now + fullGaugeInterval
	case c.exhausted(cost, now):
		c.askAfter = 0
	}
}

func micros(us int64) time.Duration { return time.Duration(us) * time.Microsecond }
