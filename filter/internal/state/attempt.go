package state

import (
	"slices"
	"time"

	"github.com/allotproxy/allot/internal/admission"
)

// Attempt is one try at admitting a request, on entries that were just loaded. It is
// the request's admission.Counters. It ends with Ask or Commit, or with the event.
type Attempt struct {
	*Reservation
	// slots has one element for each of the reservation's shares.
	slots []slot
	now   time.Duration
}

// Attempt begins an attempt. The entries are nil for a request that has no caller.
func (r *Reservation) Attempt(entries *Entries, now time.Duration) *Attempt {
	a := &r.store.attempt
	if a.Reservation, a.slots, a.now = r, nil, now; entries != nil {
		a.slots = entries.slots
	}
	r.shareIn(a.slots)
	return a
}

// shareIn gives the reservation one share for each slot, and keeps those that it had already.
func (r *Reservation) shareIn(slots []slot) {
	for i := range slots {
		if i == len(r.shares) {
			r.shares = append(r.shares, share{})
		}
		if sh := &r.shares[i]; sh.entry != slots[i].id {
			*sh = share{owner: slots[i].Owner, entry: slots[i].id}
		}
	}
	r.shares = r.shares[:len(slots)]
}

// Leased implements admission.Counters.
func (a *Attempt) Leased(c *admission.Check, lease *admission.Lease) bool {
	index := a.shareOf(c)
	holder := &a.slots[index]
	counter := holder.Counter(c.Limit, c.Period.StartUS)
	if counter == nil || c.HoldRoom > 0 && !holder.HasRoomForHolds(a.holdRoom(&a.shares[index])) {
		return false
	}
	holder.Read(counter, c, a.now)
	holder.ReadLease(counter, c.Need, a.now, lease)
	return true
}

// holdRoom is how many changes to gauges the request may add to an entry.
func (a *Attempt) holdRoom(sh *share) (count int) {
	for i := range a.request.Checks {
		if c := &a.request.Checks[i]; sh.carries(c) {
			count += c.HoldRoom
		}
	}
	return count
}

// Local implements admission.Counters.
func (a *Attempt) Local(c *admission.Check) bool {
	counters, use := a.localCounter(c)
	found := counters.Peek(use, c.Need, a.now)
	c.Known, c.Level, c.ResetIn, c.RetryIn = true, found.Level, found.ResetIn, found.RetryIn
	return !found.Short
}

// Ask adds what the request lacks to its entries' next batches, whose receipts it then
// waits for. It reports false if another worker wrote one of the entries first.
func (a *Attempt) Ask() bool {
	for i := range slices.Backward(a.slots) {
		if !a.waitsOn(&a.shares[i]) {
			continue
		}
		if !a.askOne(&a.shares[i], &a.slots[i]) {
			return false
		}
		a.await(&a.slots[i])
	}
	return true
}

func (a *Attempt) waitsOn(sh *share) bool {
	for i := range a.request.Checks {
		if c := &a.request.Checks[i]; sh.carries(c) && c.Verdict.Waits() {
			return true
		}
	}
	return false
}

func (a *Attempt) askOne(sh *share, s *slot) bool {
	asked, changed := sh.asked, false
	if asked.sequence != s.Sequence {
		asked = demand{sequence: s.Sequence}
	}
	for i := range a.request.Checks {
		c := &a.request.Checks[i]
		// It also asks for what it has already, or a batch that hands back leases would take that away.
		if !sh.carries(c) || !c.Verdict.Waits() && c.Verdict != admission.Passed {
			continue
		}
		counter := s.Counter(c.Limit, c.Period.StartUS)
		if c.Verdict == admission.NeedsUsage && counter.Query() {
			changed = true
		}
		if c.Enforced && c.Need > 0 && !asked.has(c) {
			counter.Await(c.Need, c.Verdict == admission.Passed)
			asked.limits, changed = asked.limits|1<<c.LimitIndex, true
		}
	}
	if s.UsedAt = a.now; changed && !a.store.store(s, a.now) {
		return false
	}
	if !s.Sending(a.now) && (s.Open || s.Urgent(a.now)) {
		a.store.reporter.Hurry(a.store.Bucket(s.id))
	}
	sh.asked = asked
	return true
}

// demand remembers which of a request's checks are in an entry's next batch.
type demand struct {
	sequence uint64
	limits   uint64 // One bit for each of the policy's limits.
}

func (d demand) has(c *admission.Check) bool { return d.limits&(1<<c.LimitIndex) != 0 }
