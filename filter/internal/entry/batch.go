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
	// dryInterval is how long a full gauge is believed when no push says otherwise.
	dryInterval = time.Second
)

func sequenceAt(now time.Duration) uint64 { return uint64(now.Microseconds()) }

// Sending reports whether some worker is waiting for the open batch's receipt.
func (e *Entry) Sending(now time.Duration) bool { return e.Open && now < e.Due() }

// Send returns the open batch, sealing a new one if there is none, and notes
// that it is on its way. With surrender set, a new batch hands back all leases.
func (e *Entry) Send(now time.Duration, surrender bool) *edgev1.Batch {
	if !e.Open {
		e.seal(now, surrender)
	}
	e.SentAt = now
	batch := &edgev1.Batch{
		Account: string(e.Account), Key: e.Key, Sequence: e.Sequence, AccountVersion: e.SealedVersion,
	}
	for i := range e.Counters {
		if c := &e.Counters[i]; c.InBatch {
			batch.Reports = append(batch.Reports, e.report(c, now))
		}
	}
	return batch
}

func (e *Entry) seal(now time.Duration, surrender bool) {
	e.dropDeadPins(now)
	for i := range e.Counters {
		c := &e.Counters[i]
		handBack := surrender || e.Recalled || now >= e.idleAt(c)
		if now >= e.counterDue(c) || c.Pending || c.wanting(now) || c.Low() || handBack && c.Balance > 0 {
			c.seal(now, handBack || e.superseded(c))
		}
		c.Least, c.Need = 0, 0 // Requests that still wait will ask again.
	}
	for i := range e.Tallies {
		e.Tallies[i].Sealed = true
	}
	for i := range e.Holds {
		e.Holds[i].Sealed = true
	}
	e.Sequence = max(e.Sequence+1, sequenceAt(now))
	e.SealedVersion, e.SealedAt = e.Version, now
	e.Open, e.Recalled, e.Unconfirmed = true, false, false
}

// superseded reports whether a later period of c's limit has begun. A later start
// is no proof of that: a new anchor or a longer cycle can give the open period an
// earlier one. So that period must also be the one in use.
func (e *Entry) superseded(c *Counter) bool {
	return c.Least == 0 && slices.ContainsFunc(e.Counters, func(other Counter) bool {
		return other.Limit == c.Limit && other.StartUS > c.StartUS && other.Known && other.SpentAt > c.SpentAt
	})
}

func (c *Counter) seal(now time.Duration, surrender bool) {
	isGauge := c.Kind() == edgev1.Kind_KIND_GAUGE
	if surrender || isGauge || c.Voided || now >= c.ExpiresAt {
		c.Balance = min(c.Balance, 0)
	}
	keep := max(c.Balance.Plus(c.Reserved), 0)
	c.Sealed = sealed{Keep: keep, Spent: c.Spent, SpentAt: c.SpentAt, LeastCost: c.Least}
	if c.Least > 0 {
		c.Sealed.Least, c.Sealed.Need = c.Reserved.Plus(c.Least), c.Reserved.Plus(c.Need)
	}
	if c.Step > 0 && !surrender && !isGauge {
		// Four times the recent use: a lease that runs low doubles, and one that
		// is reported once a second lasts several.
		recent := max(c.Spent, c.Reserved, c.Need, times(c.Step, 4))
		c.Sealed.Want = max(times(recent, 4), keep)
	}
	c.Balance, c.Spent = keep-c.Reserved, 0
	c.InBatch, c.Pending, c.Queried, c.Voided = true, false, false, false
}

func times(a amount.Amount, factor int64) amount.Amount {
	return amount.Amount(amount.MulDivFloor(int64(a), factor, 1))
}

func (e *Entry) report(c *Counter, now time.Duration) *edgev1.Report {
	report := &edgev1.Report{
		Limit: c.Limit, Kind: c.Kind(), PeriodStartUs: c.StartUS,
		Keep: int64(c.Sealed.Keep), Least: int64(c.Sealed.Least), Need: int64(c.Sealed.Need),
		Want: int64(c.Sealed.Want), Step: int64(c.Step),
	}
	if c.isRate() && c.Sealed.Spent > 0 {
		report.Spent, report.SpentAgoUs = int64(c.Sealed.Spent), (now - c.Sealed.SpentAt).Microseconds()
	}
	for i := range e.Tallies {
		if t := &e.Tallies[i]; t.Sealed && t.Limit == c.Limit && t.StartUS == c.StartUS && t.KindNumber == c.KindNumber {
			report.Tallies = append(report.Tallies, &edgev1.Tally{
				Key: t.Key, Route: t.Route, Hour: int64(t.Hour), Amount: int64(t.Amount), Requests: t.Requests,
				ShadowRefusals: t.ShadowRefusals, Internal: t.Internal, Posting: edgev1.Posting(t.Posting),
				AccountVersion: e.tallyVersions[i].Account, PolicyVersion: e.tallyVersions[i].Policy,
			})
		}
	}
	for i := range e.Holds {
		if h := &e.Holds[i]; h.Sealed && h.Limit == c.Limit && c.Kind() == edgev1.Kind_KIND_GAUGE {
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
		if c := &e.Counters[i]; c.InBatch {
			c.acknowledge(leases[0], sentAt, now)
			e.learnDetail(c, leases[0])
			leases = leases[1:]
		}
	}
	e.dropSealedTallies()
	e.Holds = slices.DeleteFunc(e.Holds, func(h Hold) bool { return h.Sealed })
	e.Open, e.SentAt = false, 0
	if receipt.Stale {
		e.Void()
		for i := range e.Counters {
			e.Counters[i].AskAfter = now + askInterval
		}
	}
}

func (c *Counter) acknowledge(lease *edgev1.Lease, sentAt, now time.Duration) {
	asked := c.Sealed
	c.Sealed, c.InBatch, c.Queried = sealed{}, false, false
	if !c.Recalling || now > c.AnsweredAt+dryInterval {
		c.RecallingSince = now
	}
	c.AnsweredAt, c.Recalling, c.Unavailable = now, lease.Recalling, lease.Unavailable
	if lease.Unavailable {
		// The store may not have heard of this use, and must not take it for a return.
		c.Spent, c.AskAfter, c.Pending = c.Spent.Plus(asked.Spent), now+probeInterval, true
		return
	}
	held := amount.Amount(lease.Held)
	c.Balance = c.Balance.Plus(held - asked.Keep)
	c.Topped, c.Known = max(c.Balance, 0), !c.Voided
	c.ExpiresAt = sentAt + micros(lease.TtlUs)
	c.Used, c.UsedAt = amount.Amount(lease.Used), now
	if c.isRate() {
		c.Used = c.Used.Plus(c.Spent)
		if lease.ResetInUs > 0 {
			c.ResetAt = now + micros(lease.ResetInUs)
		}
	}
	if held >= asked.Least && asked.Least > 0 {
		c.refresh()
	}
	if held < asked.Least || c.Balance < 0 {
		c.AskAfter = now + askInterval
	}
	if held < asked.Least && !c.Voided {
		c.noteShortage(asked.LeastCost, lease, now)
	}
}

// noteShortage remembers a refusal, so that a flood does not reach the store. A
// quota needs no such note: its use only grows, so Level is proof enough.
func (c *Counter) noteShortage(cost amount.Amount, lease *edgev1.Lease, now time.Duration) {
	c.DryCost, c.DryUntil = cost, now+micros(lease.RetryInUs)
	switch {
	case lease.Recalling:
		c.DryCost = 0
	case c.Kind() == edgev1.Kind_KIND_GAUGE:
		c.DryUntil = now + dryInterval
	case c.Dry(cost, now):
		c.AskAfter = 0
	}
}

func micros(us int64) time.Duration { return time.Duration(us) * time.Microsecond }
