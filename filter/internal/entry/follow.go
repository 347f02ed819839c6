package entry

import (
	"crypto/sha256"
	"time"

	"github.com/allotproxy/allot/internal/owner"
)

// tooManyValuesTTL is how long a value is refused without asking, once its account had no room for it.
const tooManyValuesTTL = 10 * time.Second

// Terms name the terms of an account, as a proxy has them.
type Terms struct {
	Account    []byte
	Version    int64
	Generation uint32
}

// Terms gives those that e was last told of.
func (e *Entry) Terms() Terms { return Terms{e.Account, e.Version, e.Generation} }

// ResetAs makes e the new entry of an owner that has no terms of its own.
func (e *Entry) ResetAs(id owner.ID, isValue bool, value string, now time.Duration) {
	e.Reset(now)
	e.Owner, e.isValue, e.Labels, e.termsUnchecked = id, isValue, append(e.Labels, value...), false
}

// Follow brings an entry that only holds counters up to its account's terms.
func (e *Entry) Follow(terms Terms) {
	if !e.isOlderThan(terms.Version, terms.Generation) {
		return
	}
	e.Version, e.Generation, e.Account = terms.Version, terms.Generation, append(e.Account[:0], terms.Account...)
	// It may also be the entry of a key's first secret, whose terms are now out of date.
	e.Hash = [sha256.Size]byte{}
	e.Void()
}

// IsValue reports whether e is the entry of a value.
func (e *Entry) IsValue() bool { return e.isValue }

// isTallied is false for a value and for the whole API, which report only how much they have spent.
func (e *Entry) isTallied() bool { return !e.isValue && e.Owner != owner.Global }

// Pinned reports whether a running request has to come back to e.
func (e *Entry) Pinned() bool { return e.pins > 0 }
