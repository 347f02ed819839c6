package entry

import (
	"math"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	// Never is when an entry with nothing to do is next due.
	Never = time.Duration(math.MaxInt64)
	// CallTimeout bounds a call that carries a batch.
	CallTimeout = 2 * time.Second
	// After this long, the worker that was sending a batch is taken to be gone.
	sendingTimeout = CallTimeout + time.Second
	// Leases go back after this long without a request. It exceeds the minute
	// for which an account is promised no wait.
	idleTimeout = 70 * time.Second
	// A quota's lease costs nothing to keep until its first renewal, just after this.
	idleQuotaTimeout = 140 * time.Second
)

// Due returns when e next needs a batch.
func (e *Entry) Due() time.Duration {
	switch {
	case e.Open && e.SentAt == 0:
		return 0
	case e.Open:
		return e.SentAt + sendingTimeout
	case e.termsUnchecked:
		return 0
	}
	due := Never
	if e.pins > 0 {
		due = e.LivenessCheckAt + LivenessInterval
	}
	for i := range e.Counters {
		due = min(due, e.counterDue(&e.Counters[i]))
	}
	return due
}

func (e *Entry) counterDue(c *Counter) time.Duration {
	switch {
	case c.pending:
		return c.askAfter
	case c.balance > 0 && (e.Recalled || c.voided || c.kind() == edgev1.Kind_KIND_GAUGE && c.need == 0):
		return c.askAfter
	case c.balance > 0:
		return max(min(c.renewAt(), e.idleAt(c)), c.askAfter)
	case c.balance+c.reserved > 0:
		return max(c.renewAt(), c.askAfter)
	}
	return Never
}

func (e *Entry) idleAt(c *Counter) time.Duration {
	if c.kind() == edgev1.Kind_KIND_QUOTA {
		return e.UsedAt + idleQuotaTimeout
	}
	return e.UsedAt + idleTimeout
}

func (c *Counter) renewAt() time.Duration { return c.answeredAt + (c.expiresAt-c.answeredAt)/2 }

// Urgent reports whether e needs a batch now, and not with the next round of reports.
func (e *Entry) Urgent(now time.Duration) bool {
	if e.Open {
		return false
	}
	if len(e.Holds) > 0 || len(e.Tallies) >= crowdedTallies {
		return true
	}
	for i := range e.Counters {
		c := &e.Counters[i]
		wanted := c.queried || c.wanting(now) || c.low() && (c.pending || c.reserved > 0)
		handsBack := e.Recalled && (c.balance > 0 || c.pending) || c.voided && c.balance > 0
		if (wanted || handsBack) && now >= c.askAfter {
			return true
		}
	}
	return false
}
