package core

import (
	"time"

	"github.com/allotproxy/allot/filter/internal/credential"
	"github.com/allotproxy/allot/filter/internal/state"
	"github.com/allotproxy/allot/internal/admission"
)

func (r *Request) route(now time.Duration) outcome {
	uplink := r.worker.uplink
	if !uplink.Policy().Ready() {
		uplink.Refresh(now)
	}
	if r.policy = uplink.Policy(); !r.policy.Ready() {
		return parkedUntil(noPolicy)
	}
	routing := r.admission.Route(r.policy.Rules, uplink.WallUS(now))
	if routing == admission.Unguarded {
		return outcome{kind: unguarded}
	}
	// This comes first, so that even the log of a refused request has no key in it.
	if target, differs := r.admission.TargetWithoutKeys(); differs && !r.sentAsPreflight {
		r.stream.SetRequestHeader(":path", target)
	}
	switch routing {
	case admission.Preflight:
		return outcome{kind: exempt}
	case admission.UsagePreflight:
		return outcome{kind: usagePreflight}
	case admission.MaybePreflight:
		return r.awaitPreflightEnd()
	case admission.Denied:
		return refusedFor(r.admission.RouteRefusal())
	default:
		if r.admission.IsOptional() {
			r.admission.Stranger = r.credential.Read(&r.admission) == credential.Missing
		}
		return r.chargeIPLimits(now)
	}
}

// chargeIPLimits comes before the caller is known, so that it counts attempts which a later stage refuses.
func (r *Request) chargeIPLimits(now time.Duration) outcome {
	if !r.admission.CheckIP() {
		return outcome{}
	}
	// Retry if another worker took the room between the decision and the commit.
	for {
		attempt := r.reservation.Attempt(nil, now)
		if r.admission.Decide(attempt, r.conditions(now)).Verdict == admission.Refused {
			return refusedFor(r.admission.LimitRefusal())
		}
		switch attempt.Commit() {
		case state.Committed:
			r.admission.KeepChecks()
			r.admission.ReadMeters()
			return outcome{}
		case state.TableFull:
			return refusedFor(noCounterRoom)
		case state.LostRace:
		}
	}
}
