package admission

import (
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

const (
	// MaxWait is how long a request waits in all. It then gets the outage rule.
	MaxWait = 3 * time.Second
	// How long a request waits for other proxies to hand back what they hold. A quota that
	// no route reserves then answers 503, since its units may yet turn up. Other limits refuse.
	quotaRecallTimeout = 2 * time.Second
	recallTimeout      = 500 * time.Millisecond
	// The usage endpoint asks for other proxies' usage at most this often.
	usageMaxAge = 2 * time.Second
	// A request that an outage would refuse waits for one more try, unless one
	// failed this shortly before it came.
	freshFailure = 100 * time.Millisecond
)

// Verdict is a counter's answer to a check. Of several, the last in this order counts.
type Verdict uint8

const (
	// Passed has room.
	Passed Verdict = iota
	// PassedInOutage passes without a lease, under `on_outage: allow`.
	PassedInOutage
	// Shadowed passes, but would be refused outside shadow mode.
	Shadowed
	// NeedsLease waits for a lease.
	NeedsLease
	// Unavailable cannot be decided.
	Unavailable
	// Backlogged would add more than the proxy has room to keep until it is reported.
	Backlogged
	// Refused has no room.
	Refused
	// NeedsUsage waits to learn the counter's use, which even a refusal has to show.
	NeedsUsage
)

// Waits reports whether the verdict is to ask the control plane.
func (v Verdict) Waits() bool { return v == NeedsLease || v == NeedsUsage }

// Counters is where Decide reads a request's counters.
type Counters interface {
	// Leased fills in the check's Reading and the lease. It reports false if the
	// proxy has no room to track what the check would add.
	Leased(*Check, *Lease) (ok bool)
	// Local fills in the check's Reading, and reports whether its Need fits.
	Local(*Check) (fits bool)
}

// Lease is what a proxy holds of a counter, and what the control plane last said of it.
type Lease struct {
	// Current is true once the control plane has answered under the caller's present terms.
	Current bool
	// Covers is true if the lease pays for the check's Need. Exhausted is true if
	// the control plane has said that it has no room for that much.
	Covers, Exhausted bool
	// Tentative is reserved by requests that another worker may be about to cancel.
	Tentative amount.Amount
	// Cut is true if this counter alone is in an outage: its store is down, or its batch is refused.
	Cut bool
	// Recalling is true while other proxies are being asked to hand back their leases.
	Recalling                  bool
	RecallingSince, AnsweredAt time.Duration
}

// Conditions are a request's circumstances. Times are on the proxy's monotonic clock.
type Conditions struct {
	Now time.Duration
	// Waited is how long the request has been parked.
	Waited time.Duration
	// Down is true in an outage of the control plane, whose latest failure was at FailedAt.
	Down     bool
	FailedAt time.Duration
}

// Overdue reports whether the request has waited as long as it may.
func (c *Conditions) Overdue() bool { return c.Waited >= MaxWait }

// DeservesRetry reports whether a failure is so old that the request should wait for one more try.
func (c *Conditions) DeservesRetry(failedAt time.Duration) bool {
	return failedAt+freshFailure < c.Now-c.Waited
}

// Decision is the verdict that counts among a request's checks.
type Decision struct {
	Verdict
	// RetryNow asks for a call to the control plane at once, in spite of any back-off.
	RetryNow bool
}

// Decide reads the counter of each pending check and gives the check its verdict. It takes nothing.
func (r *Request) Decide(counters Counters, when Conditions) Decision {
	j := judge{r, counters, when, false}
	overall, pending := Passed, r.Pending()
	for i := range pending {
		c := &pending[i]
		c.reservedElsewhere = false
		if c.Verdict = j.verdict(c); c.Verdict == Refused && !c.Enforced {
			if c.Verdict = Passed; c.Limit.Shadow && !r.Caller.Internal {
				c.Verdict = Shadowed
			}
		}
		overall = max(overall, c.Verdict)
	}
	return Decision{overall, j.retryNow}
}

type judge struct {
	request  *Request
	counters Counters
	Conditions
	retryNow bool
}

func (j *judge) verdict(c *Check) Verdict {
	switch c.Scope {
	case Uncounted:
		c.Known = true
		return refusedIf(c.bounded() && c.Need > 0)
	case Local:
		return refusedIf(!j.counters.Local(c))
	default:
		if !j.counters.Leased(c, &j.request.lease) {
			return Backlogged
		}
		return j.leased(c, &j.request.lease)
	}
}

func refusedIf(exceeded bool) Verdict {
	if exceeded {
		return Refused
	}
	return Passed
}

func (j *judge) leased(c *Check, lease *Lease) Verdict {
	outage := j.Down || lease.Cut || j.Overdue() && !lease.Recalling
	switch {
	case c.TooManyValues && c.Need > 0:
		return Refused
	case lease.Tentative > 0 && c.Enforced && c.Overflows(c.Need) && !c.Overflows(c.Need-lease.Tentative):
		return NeedsLease // Only another worker's undecided request is in the way.
	case outage && !j.waitsForRetry(c, lease):
		return j.inOutage(c, lease)
	case j.needsUsage(c, lease):
		return NeedsUsage
	}
	if verdict, certain := withoutAsking(c, lease); certain {
		return verdict
	}
	switch {
	case !j.recallFailed(c, lease):
		return NeedsLease
	case j.request.Rules.reservable[c.LimitIndex]:
		// A live proxy hands back all but what its running requests have reserved.
		c.reservedElsewhere = true
	case c.Limit.Kind == edgev1.Kind_KIND_QUOTA:
		return Unavailable
	}
	return Refused
}

// withoutAsking gives the verdict, if the control plane could not change it.
func withoutAsking(c *Check, lease *Lease) (verdict Verdict, certain bool) {
	switch {
	case !c.bounded():
		return Passed, true
	case exceeds(c, lease):
		return Refused, true
	}
	return Passed, !c.Enforced || c.Need == 0 || lease.Covers
}

func exceeds(c *Check, lease *Lease) bool {
	switch {
	case c.Need == 0:
		return false
	case c.Cap.Excludes():
		return true
	case c.Limit.Kind == edgev1.Kind_KIND_QUOTA || c.Limit.Kind == edgev1.Kind_KIND_IN_FLIGHT || !c.Enforced:
		return c.Overflows(c.Need)
	}
	// The level of these falls without this proxy's knowing, so only the control plane can say no,
	// unless a rate limit has no room even for the running requests and this one.
	return c.Need > c.Cap.Capacity || isRate(c.Limit) && c.Reserved.Plus(c.Need) > c.Cap.Capacity || !lease.Covers && lease.Exhausted
}

func (j *judge) needsUsage(c *Check, lease *Lease) bool {
	if j.request.AsksUsage() {
		return !lease.Current || j.Now-j.Waited > lease.AnsweredAt+usageMaxAge
	}
	return !lease.Current && c.Cap.HasAllowance()
}

func (j *judge) recallFailed(c *Check, lease *Lease) bool {
	timeout := recallTimeout
	if c.Limit.Kind == edgev1.Kind_KIND_QUOTA {
		timeout = quotaRecallTimeout
	}
	// Only a recall that had its whole time counts, not one that began late in a long wait.
	return lease.Recalling && j.Waited >= timeout && lease.AnsweredAt >= max(j.Now-j.Waited, lease.RecallingSince+timeout/2)
}

// waitsForRetry reports whether a check that the outage rule would refuse waits for one more try.
func (j *judge) waitsForRetry(c *Check, lease *Lease) bool {
	if !j.request.Rules.Policy.DenyOnOutage || !c.Enforced || j.Overdue() || lease.Covers {
		return false
	}
	failedAt := lease.AnsweredAt
	if j.Down {
		failedAt = j.FailedAt
	}
	waits := j.DeservesRetry(failedAt)
	j.retryNow = j.retryNow || waits
	return waits
}

func (j *judge) inOutage(c *Check, lease *Lease) Verdict {
	if c.Limit.Kind == edgev1.Kind_KIND_QUOTA && !c.Known && c.Enforced && !c.Cap.Excludes() && c.Overflows(c.Need) {
		return Unavailable // The account may well have grants or credits.
	}
	if verdict, certain := withoutAsking(c, lease); certain {
		return verdict
	}
	switch {
	case c.Limit.Kind == edgev1.Kind_KIND_GAUGE && c.Overflows(c.Need):
		return Refused
	case j.request.Rules.Policy.DenyOnOutage:
		return Unavailable
	case isRate(c.Limit):
		c.Scope = Local // Each proxy counts alone until the control plane is back.
		return max(j.verdict(c), PassedInOutage)
	}
	return PassedInOutage
}
