package state

import (
	"slices"
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/table"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/owner"
)

// Some owners need no lookup: a value, the whole API, and a key that is reached through a later
// secret. Their entries only hold counters, and follow the terms of the caller's account.

// valueWays is how many of a bucket's records one account's values can have. They
// can be in a 64th of the buckets, so inventing values cannot crowd other accounts out.
const valueWays = table.Ways / 2

// Room says whether an entry could be found a place.
type Room uint8

const (
	// Placed has its entry.
	Placed Room = iota
	// Clearing can have the place of another of the account's values, once that has reported.
	Clearing
	// NoRoom has found its bucket full.
	NoRoom
)

// AddOwners loads the other entries that the request's checks are in, and adds those that are missing.
// It takes nil for a request without a caller.
func (r *Reservation) AddOwners(entries *Entries, generation uint32, now time.Duration) (*Entries, Room) {
	s := r.store
	if entries == nil {
		entries = &s.caller
		entries.begin(owner.Keyless, 0)
	}
	for i := range r.request.Pending() {
		c := &r.request.Pending()[i]
		if c.Scope != admission.Leased || entries.has(c.Owner.Carrier()) {
			continue
		}
		entries.slots = slices.Grow(entries.slots, 1)[:len(entries.slots)+1]
		added := &entries.slots[len(entries.slots)-1]
		terms := entry.Terms{Account: globalAccount, Version: owner.GlobalVersion, Generation: generation}
		var account table.ID
		if c.Owner != owner.Global {
			terms, account = entries.account().Terms(), entries.account().id
		}
		id := s.entryOf(account, c.Owner, c.IsValue())
		for !s.load(added, id) {
			if room := r.place(id, c, terms, entries, now); room != Placed {
				if room == Clearing && len(r.shares) == 0 {
					r.shareIn(entries.slots[:1]) // So that it takes one of its account's parking places.
				}
				return entries, room
			}
		}
		added.Follow(terms)
	}
	return entries, Placed
}

var globalAccount = []byte(owner.GlobalAccount)

func (e *Entries) has(id owner.ID) bool {
	for i := range e.slots {
		if e.slots[i].Owner == id {
			return true
		}
	}
	return false
}

// includes reports whether an entry is one of these. A request that evicted
// one of its own to place another would have to start again, for ever.
func (e *Entries) includes(id table.ID) bool {
	for i := range e.slots {
		if e.slots[i].id == id {
			return true
		}
	}
	return e.Rotated() && e.laterSecret.id == id
}

// EntryOf names the entry that carries an owner's counters.
func (s *Store) EntryOf(o owner.Owner) table.ID {
	return s.entryOf(entry.AccountID(o.Account), o.ID, o.IsValue)
}

func (s *Store) entryOf(account table.ID, id owner.ID, isValue bool) table.ID {
	switch {
	case isValue:
		// The odd factor spreads an account's values over distinct buckets.
		return table.ID{account[0] + uint64(id)%uint64(s.buckets/64+1)*0x9e3779b97f4a7c15, account[1] ^ uint64(id)}
	case id == owner.Global:
		return globalEntry
	case id.IsKey():
		return entry.KeyID(id)
	}
	return account
}

var globalEntry = entry.AccountID(owner.GlobalAccount)

// place tries once to add an entry. It also gives Placed if another worker got in first, so that the caller looks again.
func (r *Reservation) place(id table.ID, c *admission.Check, terms entry.Terms, loaded *Entries, now time.Duration) Room {
	s, copied := r.store, &r.store.scratch
	if s.load(copied, id) {
		return Placed
	}
	if c.IsValue() {
		switch oldest, state := copied.oldestNeighbour(id, loaded, now); state {
		case uncrowded:
		case evictable:
			copied.bucket.Remove(oldest)
		case recallable:
			s.Update(oldest, now, (*entry.Entry).Recall)
			r.await(copied)
			return Clearing
		case busy:
			// A receipt frees only one place, so it wakes only the request that made the recall. The others poll.
			r.AwaitAccount(loaded)
			return Clearing
		}
	}
	if !s.makeRoom(copied, loaded, now) {
		return NoRoom
	}
	copied.ResetAs(c.Owner, c.IsValue(), c.Value, now)
	copied.Follow(terms)
	s.store(copied, now)
	return Placed
}

// vacancy is how near a value is to giving up its place. The nearest comes last.
type vacancy uint8

const (
	// busy is in use by a request, or is reporting already.
	busy vacancy = iota
	recallable
	evictable
	// uncrowded needs no value to go.
	uncrowded
)

// oldestNeighbour looks at the account's other values in the slot's bucket. Of those
// that are nearest to giving up their places, it picks the longest idle.
func (s *slot) oldestNeighbour(id table.ID, spared *Entries, now time.Duration) (oldest table.ID, best vacancy) {
	var space [table.Ways]table.Record
	var bestUse time.Duration
	neighbours := 0
	for _, record := range s.bucket.Records(space[:0]) {
		if record.ID[0] != id[0] || !s.Decode(record.Value) || !s.IsValue() {
			continue
		}
		state := busy
		switch neighbours++; {
		case spared.includes(record.ID):
		case s.Evictable(now):
			state = evictable
		case !s.Pinned() && !s.Recalled && !s.Open:
			state = recallable
		}
		if state > best || state == best && s.UsedAt < bestUse {
			oldest, best, bestUse = record.ID, state, s.UsedAt
		}
	}
	if neighbours < valueWays {
		return oldest, uncrowded
	}
	return oldest, best
}
