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

// Wait is a parked request's wait for an entry's next receipt. The zero value waits for no entry.
type Wait struct {
	entry table.ID
	since stamp
}

func waitFor(s *slot) Wait { return Wait{s.id, stampOf(&s.Entry)} }

// AccountWait is a wait for the account's next receipt.
func (e *Entries) AccountWait() Wait { return waitFor(e.account()) }

// ForgetReceipts makes Answered look at shared data again.
func (s *Store) ForgetReceipts() { clear(s.stamps) }

// Answered reports whether a receipt has come since a wait began. It reads each
// entry once until ForgetReceipts, however many requests wait for it.
func (s *Store) Answered(w Wait) bool {
	current, seen := s.stamps[w.entry]
	if !seen {
		if e := s.Peek(w.entry); e != nil {
			current = stampOf(e)
			s.stamps[w.entry] = current
		}
	}
	return current != w.since && !current.open || current.sequence > w.since.sequence && w.since.open
}
