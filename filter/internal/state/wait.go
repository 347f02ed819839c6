package state

import (
	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/table"
)

// stamp changes when an entry's batch is sealed or acknowledged.
type stamp struct {
	sequence uint64
	open     bool
}

func stampOf(e *entry.Entry) stamp { return stamp{e.Sequence, e.Open} }

func (r *Reservation) await(s *slot) { r.awaited, r.awaitedSince = s.id, stampOf(&s.Entry) }

// AwaitAccount has the request wait for the account's next receipt.
func (r *Reservation) AwaitAccount(e *Entries) { r.await(e.account()) }

// Awaits reports whether the request has waited for any entry.
func (r *Reservation) Awaits() bool { return r.awaited != table.ID{} }

// ForgetReceipts makes Answered look at shared data again.
func (s *Store) ForgetReceipts() { clear(s.stamps) }

// Answered reports whether the receipt that the request waits for has come. Each
// entry is read once until ForgetReceipts, however many requests wait for it.
func (r *Reservation) Answered() bool {
	current, seen := r.store.stamps[r.awaited]
	if !seen {
		if e := r.store.Peek(r.awaited); e != nil {
			current = stampOf(e)
			r.store.stamps[r.awaited] = current
		}
	}
	since := r.awaitedSince
	return current != since && !current.open || current.sequence > since.sequence && since.open
}
