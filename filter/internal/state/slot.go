package state

import (
	"bytes"
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/table"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// slot is a private copy of an entry, with the bucket that it came from.
type slot struct {
	entry.Entry
	id      table.ID
	bucket  table.Bucket
	encoded []byte
	// overrideList backs what overrides returns.
	overrideList []*edgev1.Override
}

// load fills a slot and reports whether the entry exists.
func (s *Store) load(into *slot, id table.ID) bool {
	into.id = id
	s.entries.Load(s.Bucket(id), &into.bucket)
	record, ok := into.bucket.Find(id)
	return ok && into.Decode(record.Value)
}

// store writes a slot back. It reports false if another worker wrote the bucket first.
func (s *Store) store(from *slot, now time.Duration) bool {
	from.put()
	if !s.entries.Store(&from.bucket) {
		return false
	}
	s.reporter.Plan(s.Bucket(from.id), &from.Entry, now)
	return true
}

// reloadBucket takes in this worker's own write to another entry of the slot's bucket,
// which would otherwise count as a lost race. It reports false if the slot's entry has changed too.
func (s *Store) reloadBucket(stale *slot) bool {
	record, _ := stale.bucket.Find(stale.id)
	stale.encoded = append(stale.encoded[:0], record.Value...)
	s.entries.Load(s.Bucket(stale.id), &stale.bucket)
	record, _ = stale.bucket.Find(stale.id)
	return bytes.Equal(record.Value, stale.encoded)
}

func (s *slot) put() {
	s.encoded = s.Append(s.encoded[:0])
	s.bucket.Put(s.id, s.encoded)
}

// overrides gives the entry's overrides in the form that package terms reads. They last until the next call.
func (s *slot) overrides() []*edgev1.Override {
	for i, override := range s.Overrides {
		if i == len(s.overrideList) {
			s.overrideList = append(s.overrideList, &edgev1.Override{})
		}
		s.overrideList[i].Limit, s.overrideList[i].Max = override.Limit, override.Max
	}
	return s.overrideList[:len(s.Overrides)]
}
