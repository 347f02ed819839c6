package core

import (
	"time"

	"github.com/allotproxy/allot/filter/internal/state"
	"github.com/allotproxy/allot/internal/admission"
)

// admit reserves from every limit or from none. It loads the caller's entries unless it is given them.
func (r *Request) admit(entries *state.Entries, now time.Duration) outcome {
	// Retry if another worker changed an entry first. One of us always succeeds, so this ends.
	for ; ; entries = nil {
		if entries == nil && !r.admission.IsPublic() {
			var result outcome
			if entries, result = r.loadCaller(now); result.kind != passed {
				return result
			}
		}
		r.admission.CheckAll(r.worker.uplink.WallUS(now))
		if r.admission.HasOtherOwners || entries != nil && entries.Rotated() {
			var room state.Room
			switch entries, room = r.reservation.AddOwners(entries, r.worker.uplink.Policy().Generation, now); room {
			case state.Clearing:
				return parkedUntil(tooManyValues)
			case state.NoRoom:
				return refusedFor(noEntryRoom)
			case state.Placed:
			}
		}
		if result, lostRace := r.tryAdmission(r.reservation.Attempt(entries, now), now); !lostRace {
			return result
		}
	}
}

func (r *Request) tryAdmission(attempt *state.Attempt, now time.Duration) (result outcome, lostRace bool) {
	decision := r.admission.Decide(attempt, r.conditions(now))
	if decision.RetryNow {
		r.worker.uplink.RetryNow(now)
	}
	if decision.Waits() {
		return parkedUntil(admission.Outage), !attempt.Ask()
	}
	if why := r.admission.Refusal(decision.Verdict); why != nil {
		return refusedFor(why), false
	}
	switch attempt.Commit() {
	case state.LostRace:
		return result, true
	case state.TableFull:
		return refusedFor(noCounterRoom), false
	case state.Committed:
	}
	if r.reservation.Open(); r.reservation.Unsettled() {
		r.worker.unsettled.add(r, now)
	}
	r.admission.ReadMeters()
	return outcome{kind: admitted, verdict: decision.Verdict}, false
}
