package core

import (
	"slices"
	"time"

	"github.com/allotproxy/allot/filter/internal/fair"
	"github.com/allotproxy/allot/filter/internal/stats"
	"github.com/allotproxy/allot/filter/internal/table"
	"github.com/allotproxy/allot/filter/internal/uplink"
	"github.com/allotproxy/allot/internal/admission"
)

const (
	parkingPlaces = 8192
	// A parked request is tried this often even if nothing seems to have changed.
	retryInterval = 10 * time.Millisecond
	// A request whose body has gone cannot be priced under a newer policy. It may then
	// wait for a lease that the new caps will never give, which is no outage. So it is
	// refused shortly before it would get the outage rule.
	maxWaitUnderOldPolicy = admission.MaxWait - 500*time.Millisecond
	// Envoy carries out an event's replies and resumptions each inside the one before,
	// and some hundreds overflow V8's stack. The rest wait for the next tick.
	maxReleasedAtOnce = 64
)

// wait is what a parked request is waiting for.
type wait struct {
	since, retryAt time.Duration
	lookup         *uplink.Lookup
	// parked is true while the request is in Worker.parked. It then has one of places, in the name of placedAs.
	parked   bool
	places   *fair.Places
	placedAs table.ID
}

// leaveLookup stops waiting for a lookup, if there is one, and says how far it had come.
func (w *wait) leaveLookup() uplink.LookupState {
	asked := w.lookup
	if asked == nil {
		return uplink.LookupOpen
	}
	asked.Leave()
	w.lookup = nil
	return asked.State()
}

func (r *Request) conditions(now time.Duration) admission.Conditions {
	var waited time.Duration
	if r.wait.since != 0 {
		waited = now - r.wait.since
	}
	return r.worker.uplink.Conditions(now, waited)
}

// park keeps the request for later. It refuses one that has waited too long, or if too many wait.
func (r *Request) park(result outcome, now time.Duration) {
	w, wait := r.worker, &r.wait
	if wait.lookup = result.lookup; wait.since == 0 {
		wait.since = now
	}
	// With thousands waiting, trying each so often would leave no time for the answers.
	wait.retryAt = min(now+retryInterval*time.Duration(1+len(w.parked)/256), wait.since+admission.MaxWait)
	switch when := r.conditions(now); {
	case when.Overdue():
		r.refuse(result.refusal, now)
	case when.Waited >= maxWaitUnderOldPolicy && r.policy != w.uplink.Policy() && r.policy.Ready():
		r.refuse(policyChanged, now)
	case !r.takeParkingPlace():
		r.refuse(tooManyParked, now)
	case !wait.parked:
		wait.parked, w.parked = true, append(w.parked, r)
		w.stats.Add(stats.Parked)
		w.setTick(parkedTick)
	}
}

func (r *Request) takeParkingPlace() bool {
	r.wait.leavePlace()
	places := r.worker.accountPlaces
	caller, known := r.reservation.Account()
	if !known {
		places, caller = r.worker.addressPlaces, r.reservation.Network()
	}
	if !places.Take(caller) {
		return false
	}
	r.wait.places, r.wait.placedAs = places, caller
	return true
}

func (w *wait) leavePlace() {
	if w.places != nil {
		w.places.Return(w.placedAs)
		w.places = nil
	}
}

// waiting reports whether the request needs something other than its own body.
func (r *Request) waiting() bool { return r.stage < forwarded && !r.awaitsClient() }

// retryParked tries, oldest first, the requests whose wait may be over.
func (w *Worker) retryParked(now time.Duration) {
	if len(w.parked) == 0 {
		return
	}
	w.store.ForgetReceipts()
	w.releases.Reset(maxReleasedAtOnce)
	w.parked = slices.DeleteFunc(w.parked, func(r *Request) bool {
		if caller := r.wait.placedAs; r.waiting() && w.releases.CanTake(caller) && r.mayProceed(now) && r.stream.Enter() {
			if r.retry(now); !r.waiting() {
				w.releases.Take(caller)
			}
		}
		if r.waiting() {
			return false
		}
		r.wait.leavePlace()
		if r.wait.parked = false; r.stage == closed {
			w.recycle(r)
		}
		return true
	})
}

func (r *Request) mayProceed(now time.Duration) bool {
	switch wait := &r.wait; {
	case now >= wait.retryAt:
		return true
	case wait.lookup != nil:
		return wait.lookup.State() != uplink.LookupOpen
	case r.reservation.Awaits():
		return r.reservation.Answered()
	}
	return r.worker.uplink.Policy().Ready()
}

func (r *Request) retry(now time.Duration) {
	// A newer policy applies from the start, unless it could want a body that can no longer be read.
	body := r.admission.Body
	bodyGone := body.Read || body.Ended && body.Buffered > len(r.earlyBody)
	if r.policy != r.worker.uplink.Policy() && !bodyGone {
		r.reservation.Undo(now)
		r.stage = routing
	}
	r.advance(now)
	if r.stage == forwarded || r.awaitsClient() && r.paused {
		r.paused = false
		r.stream.Resume()
	}
}
