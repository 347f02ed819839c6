package state

import (
	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/owner"
)

// Result is how a commit ended.
type Result uint8

const (
	// Committed has taken from every counter.
	Committed Result = iota
	// LostRace has taken nothing, because another worker wrote first. Load and decide again.
	LostRace
	// TableFull has taken nothing, because a new local counter found no room.
	TableFull
)

// Commit takes from all the counters that the request was found to have room in, or from none.
//
// Each owner's entry is a write of its own, and any write can lose a race. A charge
// can be reported, and so be past undoing, as soon as it is written. So the owners
// are written from last to first, and all but the final write only reserve. If the
// final write succeeds, their reservations become charges. If any fails, they are cancelled.
func (a *Attempt) Commit() Result {
	if result := a.takeLocal(a.now); result != Committed {
		return result
	}
	final := a.firstWritten()
	for i := len(a.slots) - 1; i >= final; i-- {
		if !a.writes(&a.shares[i]) {
			continue
		}
		if !a.catchUp(i) || !a.take(&a.shares[i], &a.slots[i], i == final) {
			a.endTentative(i+1, a.cancel)
			a.returnLocal(a.request.Pending(), a.now)
			return LostRace
		}
	}
	a.endTentative(final+1, a.charge)
	return Committed
}

// firstWritten gives the number of slots if admission writes none.
func (a *Attempt) firstWritten() int {
	for i := range a.slots {
		if a.writes(&a.shares[i]) {
			return i
		}
	}
	return len(a.slots)
}

// writes reports whether admission changes an owner's entry.
func (a *Attempt) writes(sh *share) bool {
	for i := range a.request.Checks {
		if c := &a.request.Checks[i]; sh.carries(c) && (c.Charge != nil || c.Release != nil) || sh.reportsShadowRefusal(c) {
			return true
		}
	}
	return false
}

// reportsShadowRefusal is true for the account, and a shadow refusal by a counter that has no tallies of its own.
func (sh *share) reportsShadowRefusal(c *admission.Check) bool {
	return sh.owner == owner.Account && c.Verdict == admission.Shadowed && (c.Scope != admission.Leased || !admission.IsTallied(c.Limit)) && !c.PerIP()
}

// catchUp brings a slot's bucket up to date with this commit's earlier writes.
func (a *Attempt) catchUp(index int) bool {
	bucket := a.store.Bucket(a.slots[index].id)
	for i := index + 1; i < len(a.slots); i++ {
		if a.store.Bucket(a.slots[i].id) == bucket && a.writes(&a.shares[i]) {
			return a.store.reloadBucket(&a.slots[index])
		}
	}
	return true
}

// take reserves in one entry. The final write also charges what does not wait for the response.
func (a *Attempt) take(sh *share, s *slot, final bool) bool {
	s.UsedAt = a.now
	for i := range a.request.Checks {
		c := &a.request.Checks[i]
		if sh.reportsShadowRefusal(c) {
			a.record(&s.Entry, s.Counter(c.Limit, 0), c, 0, 0)
		}
		if !sh.carries(c) || c.Charge == nil {
			continue
		}
		counter := s.Counter(c.Limit, c.Period.StartUS)
		if sh.asked.sequence == s.Sequence && sh.asked.has(c) {
			counter.Withdraw(c.Need)
		}
		if c.Enforced && c.Need > 0 {
			counter.Expect(c.Need)
		}
		if counter.Reserve(c.Cost); !final {
			counter.MarkTentative(c.Cost)
		} else if !c.Deferred {
			a.spend(&s.Entry, c, c.Cost, a.now)
		}
		s.Read(counter, c, a.now)
	}
	if !final || a.defers(sh) {
		s.Pin(a.now)
		s.ReserveHolds(a.holdRoom(sh))
		sh.confirmedIn = s.LivenessCheckAt
	}
	return a.store.store(s, a.now)
}

// defers reports whether the request has to come back to an entry when it settles.
func (a *Attempt) defers(sh *share) bool {
	for i := range a.request.Checks {
		if c := &a.request.Checks[i]; sh.carries(c) && c.Deferred {
			return true
		}
	}
	return false
}

// endTentative comes back to the entries from an index on, in which the request has only reserved.
func (a *Attempt) endTentative(from int, end func(*share, *entry.Entry)) {
	for i := len(a.slots) - 1; i >= from; i-- {
		sh := &a.shares[i]
		if !a.writes(sh) {
			continue
		}
		a.revisit(sh, a.now, func(e *entry.Entry) {
			for c := range a.chargesIn(sh) {
				e.Counter(c.Limit, c.Period.StartUS).EndTentative(c.Cost)
			}
			end(sh, e)
		})
	}
}

func (a *Attempt) cancel(sh *share, e *entry.Entry) {
	for c := range a.chargesIn(sh) {
		e.Counter(c.Limit, c.Period.StartUS).Release(c.Cost)
	}
	e.ReleaseHolds(a.holdRoom(sh))
	e.Unpin()
}

func (a *Attempt) charge(sh *share, e *entry.Entry) {
	for c := range a.chargesIn(sh) {
		if !c.Deferred {
			a.spend(e, c, c.Cost, a.now)
		}
	}
	if !a.defers(sh) {
		e.Unpin()
	}
}

func (a *Attempt) chargesIn(sh *share) func(yield func(*admission.Check) bool) {
	return func(yield func(*admission.Check) bool) {
		for i := range a.request.Checks {
			if c := &a.request.Checks[i]; sh.carries(c) && c.Charge != nil && !yield(c) {
				return
			}
		}
	}
}
