package core

import (
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/state"
	"github.com/allotproxy/allot/filter/internal/stats"
	"github.com/allotproxy/allot/internal/admission"
)

// finish settles what is left, since nothing more will be learnt.
func (r *Request) finish(how admission.Outcome) {
	if r.admission.Response.Complete {
		return
	}
	r.noteElapsed()
	if r.admission.EndResponse(how); r.stage < forwarded && len(r.admission.Kept()) > 0 {
		r.reservation.Abandon(r.worker.now())
	}
	if r.reservation.Unsettled() {
		r.settle(r.worker.now())
	}
}

// noteElapsed spares a call without a deadline the reading of the clock.
func (r *Request) noteElapsed() {
	if r.admission.Head.HasDeadline() {
		r.admission.Response.Elapsed = r.worker.now() - r.arrivedAt
	}
}

// annotateEnding says nothing of a call that completed and gave its cost.
func (r *Request) annotateEnding() {
	if !r.options.Annotate || r.stage != forwarded {
		return
	}
	if outcome := r.admission.Outcome(); r.estimated || outcome != admission.Completed {
		if stream, full := r.stream.(FullStream); full {
			stream.AnnotateEnding(outcome.String(), r.estimated)
		}
	}
}

// settle ends every open check whose ending is known by now.
func (r *Request) settle(now time.Duration) {
	var space [8]admission.Ending
	s := state.Settlement{Endings: space[:0], Now: now}
	for i := range r.admission.Checks {
		ending := r.admission.Ending(&r.admission.Checks[i])
		if ending.Unreadable {
			r.worker.stats.Add(stats.UnreadableCost)
		}
		if ending.Estimated && !r.estimated {
			r.estimated = true
			r.worker.stats.Add(stats.Estimated)
		}
		if ending.Unnamed {
			ending.Holds = r.generateHolds(&ending)
		}
		if len(ending.Holds) > 0 {
			s.ReleasedUS = r.worker.uplink.WallUS(now)
		}
		s.Endings = append(s.Endings, ending)
	}
	if !r.reservation.Settle(&s) {
		r.worker.host.Log(true, "usage was lost: a running request's entry has gone from shared data")
	}
	if !r.reservation.Unsettled() {
		r.worker.unsettled.remove(r)
		r.annotate()
		r.annotateEnding()
	}
}

// generateHolds gives the same ids each time, since a key with a cap of its own reports its holds twice.
func (r *Request) generateHolds(ending *admission.Ending) []string {
	if r.holdSeed == 0 {
		r.holdSeed = r.worker.random.Uint64()
	}
	return admission.GenerateHolds(r.holdSeed, ending.Cost)
}

// unsettled lists a worker's requests that have reservations in shared data.
type unsettled struct {
	requests    []*Request
	confirmedAt time.Duration
}

func (u *unsettled) add(r *Request, now time.Duration) {
	if len(u.requests) == 0 {
		u.confirmedAt = now
	}
	u.requests = append(u.requests, r)
	r.unsettledIndex = len(u.requests)
}

func (u *unsettled) remove(r *Request) {
	last := u.requests[len(u.requests)-1]
	u.requests[r.unsettledIndex-1], last.unsettledIndex = last, r.unsettledIndex
	u.requests, r.unsettledIndex = u.requests[:len(u.requests)-1], 0
}

// confirm shows that the reservations of long requests are not a dead VM's.
func (u *unsettled) confirm(now time.Duration) {
	if len(u.requests) == 0 || now < u.confirmedAt+entry.LivenessInterval/4 {
		return
	}
	u.confirmedAt = now
	for _, r := range u.requests {
		r.reservation.Confirm(now)
	}
}
