// Package entry is what a proxy knows of one owner: its terms, its
// leases and the usage that the control plane has yet to acknowledge. An entry
// is one record in shared data, so all of that changes together.
//
// Fields of type time.Duration are readings of the proxy's monotonic clock.
package entry

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/allotproxy/allot/filter/internal/table"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// Entry is a decoded record. Decoding reuses its storage.
type Entry struct {
	Head
	Counters  []Counter
	Tallies   []Tally
	Holds     []Hold
	Overrides []Override
	Account   []byte
	Plan      []byte // An account's entry only.
	Labels    []byte // A key's labels, each name and value ending with a zero byte. In a value's entry, its text.

	// tallyVersions has one element for each of Tallies, whose layout has no room for them.
	tallyVersions []Versions
	details       []counterDetail
	// tallyDimensions is empty, or has one element for each of Tallies. See dimensions.go.
	tallyDimensions []span
	dimensionText   []byte
	// Routes are the only ones that a key may call, if there are any.
	Routes []uint64
	tail
}

// tail has the fixed fields that the first release's Head has no room for. It is stored only if it is not zero.
type tail struct {
	// reservedHolds is the room that running requests have for changes to gauges. See holds.go.
	reservedHolds, unconfirmedHolds int32
	isolation                       isolation
	isValue                         bool
	// ExpiresUS is when a key's secret stops working, on the control plane's clock. Zero is never.
	ExpiresUS int64
	// Until tooManyUntil, a value's account is taken to have no room for it.
	tooManyUntil time.Duration
}

// Head is the part of an entry that has a fixed size.
type Head struct {
	// Owner is not the entry's own id if that is a later secret of a key. The key's counters are then in another entry.
	Owner owner.ID
	// Hash and AccountEntry are set in a key's entry.
	Hash         [sha256.Size]byte
	AccountEntry table.ID

	// Version is the account's, and Generation the proxy's, when the terms were learnt.
	Version             int64
	Generation          uint32
	AnchorUS, RenewedUS int64

	UsedAt time.Duration

	// pins are the running requests that have yet to settle here. See liveness.go.
	pins, unconfirmedPins int32
	LivenessCheckAt       time.Duration

	// The latest batch. It is open until its receipt arrives.
	Sequence      uint64
	SealedVersion int64
	SealedAt      time.Duration
	SentAt        time.Duration // Zero when no worker is sending the open batch.
	Open          bool

	Suspended, Internal, Revoked bool
	// Recalled is set until the leases have been handed back.
	Recalled bool
	// termsUnchecked is set on a new entry. A change that was pushed while its terms
	// were on their way found no entry to change, so one batch checks them again.
	termsUnchecked bool
}

// Override replaces a plan's maximum for one limit.
type Override struct {
	Limit uint64
	Max   int64
}

// AccountID names the entry of an account.
func AccountID(account string) table.ID {
	sum := sha256.Sum256([]byte(account))
	return table.ID{binary.BigEndian.Uint64(sum[:]), binary.BigEndian.Uint64(sum[8:]) | 1}
}

// KeyID names the entry of a key, or of one of its secrets. No account's id has a second word of zero.
func KeyID(key owner.ID) table.ID { return table.ID{uint64(key), 0} }

// Reset makes e a new entry.
func (e *Entry) Reset(now time.Duration) {
	e.Decode(nil)
	e.Head = Head{UsedAt: now, termsUnchecked: true}
}

// LearnAccount takes an account's terms, unless e has newer ones.
func (e *Entry) LearnAccount(account *edgev1.Account, generation uint32) {
	if !e.advance(account, generation) {
		return
	}
	e.Plan = append(e.Plan[:0], account.Plan...)
	e.AnchorUS, e.RenewedUS, e.Suspended = account.AnchorUs, account.RenewedUs, account.Suspended
	e.setOverrides(account.Overrides)
}

// LearnKey takes a key's terms, unless e has newer ones.
func (e *Entry) LearnKey(caller *edgev1.Caller, hash [sha256.Size]byte, generation uint32) {
	// An entry that has only followed its account is up to date, and yet has no terms.
	lacksTerms := e.Hash != hash && e.Version == caller.Account.Version && e.Generation == generation
	if !e.advance(caller.Account, generation) && !lacksTerms {
		return
	}
	e.ExpiresUS, e.Routes = caller.Key.ExpiresUs, append(e.Routes[:0], caller.Key.Routes...)
	e.Owner, e.Hash, e.AccountEntry = owner.ID(caller.Key.Id), hash, AccountID(caller.Account.Id)
	e.Internal, e.Revoked = caller.Key.Internal, false
	e.setOverrides(caller.Key.Overrides)
	e.Labels = e.Labels[:0]
	for _, label := range caller.Key.Labels {
		e.Labels = append(append(e.Labels, label.Name...), 0)
		e.Labels = append(append(e.Labels, label.Value...), 0)
	}
}

// Restrict takes a secret's expiry and routes as of a version of its account, unless e has them already.
// The key's other terms stay out of date, so its next request still looks it up if it can.
func (e *Entry) Restrict(r *edgev1.Restrictions, version int64) {
	if version > e.Version {
		e.ExpiresUS, e.Routes = r.ExpiresUs, append(e.Routes[:0], r.Routes...)
	}
}

// isOlderThan allows for a lower version being the newer across generations, as when the database was restored.
func (e *Entry) isOlderThan(version int64, generation uint32) bool {
	return generation > e.Generation || generation == e.Generation && version > e.Version
}

// advance moves e to newer terms, which voids all it held under the old ones.
func (e *Entry) advance(account *edgev1.Account, generation uint32) bool {
	if !e.isOlderThan(account.Version, generation) {
		return false
	}
	e.Version, e.Generation = account.Version, generation
	e.Account = append(e.Account[:0], account.Id...)
	e.Void()
	return true
}

func (e *Entry) setOverrides(overrides []*edgev1.Override) {
	e.Overrides = e.Overrides[:0]
	for _, override := range overrides {
		e.Overrides = append(e.Overrides, Override{override.Limit, override.Max})
	}
}

// Void stops the spending of e's leases. They go back with the next batch.
func (e *Entry) Void() {
	for i := range e.Counters {
		e.Counters[i].void()
	}
}

// HoldsLease reports whether e has anything to hand back.
func (e *Entry) HoldsLease() bool {
	return slices.ContainsFunc(e.Counters, func(c Counter) bool { return c.balance > 0 })
}

// Revoke marks a key's entry as that of a revoked key.
func (e *Entry) Revoke() {
	e.Revoked = true
	e.Void()
}

// Recall has e report at once and hand back what it has not spent.
func (e *Entry) Recall() {
	e.Recalled = e.Open || slices.ContainsFunc(e.Counters, func(c Counter) bool { return !c.inert() })
}

// Refresh forgets that a counter had no room, so that the next request asks.
func (e *Entry) Refresh() {
	for i := range e.Counters {
		if counter := &e.Counters[i]; counter.kind() == edgev1.Kind_KIND_GAUGE {
			counter.refresh()
		}
	}
}

// Evictable reports whether forgetting e would lose nothing that the control
// plane cannot give again.
func (e *Entry) Evictable(now time.Duration) bool {
	// A new entry for the same owner numbers its batches by the clock, which must first pass this one's numbers.
	if e.Open || e.pins > 0 || e.Sequence >= sequenceAt(now) {
		return false
	}
	for i := range e.Counters {
		if !e.Counters[i].inert() {
			return false
		}
	}
	return true
}
