package admission

import (
	"cmp"
	"slices"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/render"
)

// TryAgain makes the refusal of a request that cannot be decided now.
func TryAgain(message string) *render.Refusal {
	return &render.Refusal{Cause: render.Unavailable, Message: message, RetryInUS: time.Second.Microseconds()}
}

var (
	// Outage is the refusal that comes from the outage rule.
	Outage = TryAgain("The quota service cannot say whether this request is within its limits. Try again shortly.")
	// Backlog is that of an account whose changes to gauges are coming faster than they are reported.
	Backlog = TryAgain("This account has too many changes under way. Try again shortly.")
)

// Refusal says why a request cannot be forwarded, given a verdict that does not wait,
// or gives nil. If it is refused, its meters are ready for the reply.
func (r *Request) Refusal(overall Verdict) (why *render.Refusal) {
	switch {
	case r.faulted:
		why = &r.fault
	case overall == Refused:
		return r.LimitRefusal()
	case overall == Unavailable:
		why = Outage
	case overall == Backlogged:
		why = Backlog
	default:
		return nil
	}
	r.ReadMeters()
	return why
}

// reservedWait is the wait to suggest when only running requests are in the way.
const reservedWait = 2 * time.Second

// objection is one check's reason to refuse.
type objection struct {
	*Check
	cause render.Cause
	wait  time.Duration
}

// These stand for a wait that never ends. As unsigned numbers they sort above
// any real wait, and in this order.
const (
	neverInPlan time.Duration = -1 - iota
	neverFits
	neverResets
)

// LimitRefusal refuses in the name of the checks that have no room, of which there must be one.
func (r *Request) LimitRefusal() *render.Refusal {
	var space [4]objection
	objections := space[:0]
	for i := range r.Checks {
		if c := &r.Checks[i]; c.Verdict == Refused || c.Verdict == NeedsLease && isRate(c.Limit) && c.Overflows(c.Cost) {
			cause, wait := c.objection(r.NowUS)
			objections = append(objections, objection{c, cause, wait})
		}
	}
	// The reply speaks of the one with the longest wait.
	slices.SortStableFunc(objections, func(a, b objection) int { return cmp.Compare(uint64(b.wait), uint64(a.wait)) })
	limits := r.refusal.Limits[:0]
	for _, o := range objections {
		if !slices.Contains(limits, o.LimitIndex) {
			limits = append(limits, o.LimitIndex)
		}
	}
	first := objections[0]
	r.ReadMeters()
	// Of a limit's two caps the nearer may be soft, or not the one that the cost can never fit.
	if shown := &r.meters[first.LimitIndex]; shown.Soft || first.cause == render.Ceiling || first.cause == render.NotInPlan || first.cause == render.TooLarge {
		*shown = r.meterOf(first.Check)
	}
	r.refusal = render.Refusal{Cause: first.cause, Limits: limits, Cost: first.Cost, RetryInUS: ceilMicros(max(first.wait, 0))}
	if first.IsValue() {
		r.refusal.Message = first.valueMessage(first.cause)
	}
	return &r.refusal
}

// Cause says why a check that is Refused or Shadowed has no room.
func (c *Check) Cause() render.Cause {
	switch {
	case c.Cap.Excludes():
		return render.NotInPlan
	case c.blockedByReservations() && c.Cost <= c.withGrants(c.stop()):
		return render.Reserved
	case c.Cap.Prepaid:
		return render.OutOfCredit
	case c.Cap.Soft:
		return render.Ceiling
	case c.Cost > c.withGrants(c.Cap.Capacity):
		return render.TooLarge
	}
	return render.Exceeded
}

func (c *Check) objection(nowUS int64) (cause render.Cause, wait time.Duration) {
	switch cause = c.Cause(); {
	case cause == render.NotInPlan:
		return cause, neverInPlan
	case cause == render.TooLarge, cause == render.OutOfCredit && c.Need > c.Cap.Max, cause == render.Ceiling && c.Need > c.withGrants(c.stop()):
		return cause, neverFits
	case c.TooManyValues && !c.resets():
		return cause, time.Minute
	case cause == render.Reserved:
		return cause, cmp.Or(time.Duration(c.Limit.RetryHintUs)*time.Microsecond, reservedWait)
	case c.resets():
		return cause, TimeLeft(c.shownPeriod(nowUS), nowUS)
	case c.Limit.Kind == edgev1.Kind_KIND_QUOTA:
		return cause, neverResets
	case c.Limit.Kind == edgev1.Kind_KIND_BUCKET && c.Verdict == NeedsLease:
		return cause, c.Cap.RefillTime(c.Limit, c.Level.Plus(c.Cost)-c.Cap.Capacity)
	case c.Limit.Kind == edgev1.Kind_KIND_WINDOW && c.Verdict == NeedsLease:
		return cause, c.ResetIn
	case isRate(c.Limit):
		return cause, max(c.RetryIn, time.Microsecond)
	}
	return cause, time.Duration(c.Limit.RetryHintUs) * time.Microsecond
}
