package core

import (
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

const (
	// How long a request waits for other proxies to hand back what they hold. A
	// quota then answers 503, since its units may yet turn up; the rest refuse.
	quotaRecallTimeout = 2 * time.Second
	recallTimeout      = 500 * time.Millisecond
	// The usage endpoint asks for other proxies' usage at most this often.
	usageMaxAge = 2 * time.Second
)

// verdict is what a counter says to a claim. Of several, the last in this order counts.
type verdict uint8

const (
	passed verdict = iota
	// trusted passes without a lease, under `on_outage: allow`.
	trusted
	// shadowed passes, but would be refused outside shadow mode.
	shadowed
	// short waits for a lease.
	short
	unavailable
	refused
	// uninformed waits to learn the counter's use, which even a refusal shows.
	uninformed
)

// judge gives each claim not yet taken its verdict, and returns the one that counts.
func (r *Request) judge(now time.Duration) verdict {
	overall := passed
	for i := r.guarded; i < len(r.claims); i++ {
		c := &r.claims[i]
		c.verdict = r.judgeClaim(c, now)
		if c.verdict == refused && !r.enforced(c) {
			c.verdict = passed
			if c.limit.Shadow && !r.internal {
				c.verdict = shadowed
			}
		}
		overall = max(overall, c.verdict)
	}
	return overall
}

func (r *Request) judgeClaim(c *claim, now time.Duration) verdict {
	switch c.place {
	case nowhere:
		c.known = true
		return refusedIf(c.bounded())
	case onProxy:
		counters, use := r.localCounters(c)
		reading := counters.Peek(use, r.need(c), now)
		c.known, c.level, c.resetIn, c.retryIn = true, reading.Level, reading.ResetIn, reading.RetryIn
		return refusedIf(reading.Short)
	default:
		return r.judgeLease(c, now)
	}
}

func (r *Request) judgeLease(c *claim, now time.Duration) verdict {
	holder := r.w.slotAt(c.place)
	counter := holder.Counter(c.limit, c.period.StartUS)
	if counter == nil || c.limit.Kind == edgev1.Kind_KIND_GAUGE && r.settlesLater(c) && len(holder.Holds) >= entry.MaxHolds {
		return unavailable
	}
	c.read(&holder.Entry, counter, now)
	outage := r.w.link.down() || counter.Unavailable || r.overdue(now) && !counter.Recalling
	switch {
	case counter.Tentative > 0 && r.enforced(c) && c.full(r.need(c)) && !c.full(r.need(c)-counter.Tentative):
		return short // Only another worker's undecided request is in the way.
	case outage && !r.probes(c, counter, now):
		return r.judgeInOutage(c, counter, now)
	case r.needsReading(c, counter, now):
		return uninformed
	case !c.bounded():
		return passed
	case r.exceeds(c, counter, now):
		return refused
	case !r.enforced(c) || r.need(c) == 0 || counter.Covers(r.need(c), now):
		return passed
	case !r.recallFailed(c, counter, now):
		return short
	case c.limit.Kind == edgev1.Kind_KIND_QUOTA:
		return unavailable
	}
	return refused
}

func refusedIf(exceeded bool) verdict {
	if exceeded {
		return refused
	}
	return passed
}

// read notes how a counter stands.
func (c *claim) read(holder *entry.Entry, counter *entry.Counter, now time.Duration) {
	c.known, c.detail = counter.AnsweredAt != 0 || !c.hasAllowance(), holder.Detail(counter)
	c.level, c.resetIn, c.retryIn = counter.Level(c.limit, c.cap, now), 0, max(counter.DryUntil-now, 0)
	switch {
	case c.limit.Kind == edgev1.Kind_KIND_BUCKET:
		c.resetIn = c.cap.RefillTime(c.limit, c.level)
	case c.limit.Kind == edgev1.Kind_KIND_WINDOW && c.level > 0:
		c.resetIn = max(counter.ResetAt-now, 0)
	}
}

func (r *Request) needsReading(c *claim, counter *entry.Counter, now time.Duration) bool {
	if r.call.Route().Access == edgev1.Access_ACCESS_USAGE {
		return !counter.Known || now-r.waited(now) > counter.AnsweredAt+usageMaxAge
	}
	return !counter.Known && c.hasAllowance()
}

// exceeds reports whether it is certain, without asking, that there is no room for the claim.
func (r *Request) exceeds(c *claim, counter *entry.Counter, now time.Duration) bool {
	need := r.need(c)
	switch {
	case c.cap.Max == 0:
		return true
	case need == 0:
		return false
	case c.limit.Kind == edgev1.Kind_KIND_QUOTA || c.limit.Kind == edgev1.Kind_KIND_IN_FLIGHT || !r.enforced(c):
		return c.full(need)
	}
	return need > c.cap.Capacity || !counter.Covers(need, now) && counter.Dry(need, now)
}

func (c *claim) full(need amount.Amount) bool { return c.level.Plus(need) > c.cap.Capacity }

func (r *Request) recallFailed(c *claim, counter *entry.Counter, now time.Duration) bool {
	timeout := recallTimeout
	if c.limit.Kind == edgev1.Kind_KIND_QUOTA {
		timeout = quotaRecallTimeout
	}
	// Only a recall that had its whole time counts, not one begun late in a long wait.
	return counter.Recalling && r.waited(now) >= timeout && counter.AnsweredAt >= max(r.wait.since, counter.RecallingSince+timeout/2)
}

// probes reports whether a claim that an outage would refuse waits for one more try.
func (r *Request) probes(c *claim, counter *entry.Counter, now time.Duration) bool {
	if !r.rules.policy.DenyOnOutage || !r.enforced(c) || r.overdue(now) || counter.Covers(r.need(c), now) {
		return false
	}
	if r.w.link.down() {
		return r.awaitsProbe(r.w.link.failedAt, now)
	}
	return r.awaitsProbe(counter.AnsweredAt, now)
}

func (r *Request) judgeInOutage(c *claim, counter *entry.Counter, now time.Duration) verdict {
	need := r.need(c)
	switch {
	case !c.bounded():
		return passed
	case r.exceeds(c, counter, now):
		return refused
	case !r.enforced(c) || need == 0 || counter.Covers(need, now):
		return passed
	case c.limit.Kind == edgev1.Kind_KIND_GAUGE && c.full(need):
		return refused
	case r.rules.policy.DenyOnOutage:
		return unavailable
	case isRate(c.limit):
		c.place = onProxy
		return max(r.judgeClaim(c, now), trusted)
	}
	return trusted
}
