// Package state is a worker's access to the entries and local counters in a
// proxy's shared data. A worker copies a bucket, changes the copy, and stores it
// by compare-and-swap. If another worker stored first, it starts again. One of
// them always succeeds, so such loops end.
//
// Admission loads a caller's Entries (caller.go, owners.go), and makes an Attempt on them
// (attempt.go, commit.go). What is left to settle is a Reservation (reservation.go).
package state

import (
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/local"
	"github.com/allotproxy/allot/filter/internal/stats"
	"github.com/allotproxy/allot/filter/internal/table"
)

// sharedFormat is in every key of shared data. It changes with the layout of
// any record, so that two releases in one proxy never misread each other's bytes.
// A list added at the end of an entry needs no change: see entry.Decode.
const sharedFormat = "v1"

// Reporter is told when an entry may need a batch.
type Reporter interface {
	// Plan follows every write of an entry.
	Plan(bucket uint32, e *entry.Entry, now time.Duration)
	// Hurry asks for a bucket's batches at once.
	Hurry(bucket uint32)
}

// Store is one worker's handle on shared data. It is not safe for concurrent use.
type Store struct {
	shared    table.Shared
	namespace string
	buckets   uint32
	stats     *stats.Counts
	reporter  Reporter

	entries *table.Table
	// The local counters are in two tables, so that a flood of addresses pushes no account out.
	addresses, callers *local.Counters
	plainKeys          keyCache

	// These are buffers, which mean nothing from one event to the next.
	scratch slot
	caller  Entries
	attempt Attempt
	stamps  map[table.ID]stamp
}

// New returns a store, which needs ReportTo and Seed before it is used.
func New(shared table.Shared, namespace string, buckets uint32, counts *stats.Counts) *Store {
	s := &Store{
		shared: shared, namespace: namespace, buckets: buckets, stats: counts,
		plainKeys: make(keyCache, buckets/8+1), stamps: map[table.ID]stamp{},
	}
	s.entries = table.New(shared, s.Key("entries"), buckets)
	return s
}

// Key gives the key in shared data of a record or table.
func (s *Store) Key(name string) string { return s.namespace + "/" + sharedFormat + "/" + name }

// ReportTo sets who is told of writes.
func (s *Store) ReportTo(reporter Reporter) { s.reporter = reporter }

// Seed opens the local counters with the proxy's secret.
func (s *Store) Seed(seed uint64) {
	buckets := max(s.buckets/4, 1)
	s.addresses = local.New(s.shared, s.Key("addresses"), buckets, seed)
	s.callers = local.New(s.shared, s.Key("callers"), buckets, seed)
}

// Bucket gives the bucket of an entry.
func (s *Store) Bucket(id table.ID) uint32 { return s.entries.Index(id) }

// Peek reads an entry, or gives nil. The copy lasts until the store is next used.
func (s *Store) Peek(id table.ID) *entry.Entry {
	if !s.load(&s.scratch, id) {
		return nil
	}
	return &s.scratch.Entry
}

// Update changes an entry and reports whether it exists. change may run more than once.
func (s *Store) Update(id table.ID, now time.Duration, change func(*entry.Entry)) bool {
	for s.load(&s.scratch, id) {
		if change(&s.scratch.Entry); s.store(&s.scratch, now) {
			return true
		}
	}
	return false
}

// Upsert is Update, adding the entry if need be. It reports false when the
// bucket is full of entries that may not be forgotten.
func (s *Store) Upsert(id table.ID, now time.Duration, change func(*entry.Entry)) bool {
	for copied := &s.scratch; ; {
		if !s.load(copied, id) {
			if !s.makeRoom(copied, &Entries{}, now) {
				return false
			}
			copied.Reset(now)
		}
		if change(&copied.Entry); s.store(copied, now) {
			return true
		}
	}
}

// makeRoom evicts the longest idle entry from a slot's bucket, if that is full.
// It spares those that a request has loaded, and overwrites the slot's entry.
func (s *Store) makeRoom(copied *slot, spared *Entries, now time.Duration) (fits bool) {
	fits = copied.bucket.MakeRoom(func(record table.Record) (int64, bool) {
		whole := copied.Decode(record.Value)
		return int64(copied.UsedAt), !whole || copied.Evictable(now) && !spared.includes(record.ID)
	})
	if !fits {
		s.stats.Add(stats.TableFull)
	}
	return fits
}

// Visit passes each entry of a bucket to visit, which reports whether it changed it.
// Visit reports false, and changes nothing, if another worker wrote the bucket meanwhile.
func (s *Store) Visit(bucket uint32, now time.Duration, visit func(table.ID, *entry.Entry) (changed bool)) bool {
	copied, changed := &s.scratch, false
	s.entries.Load(bucket, &copied.bucket)
	var space [table.Ways]table.Record
	for _, listed := range copied.bucket.Records(space[:0]) {
		// Each put moves the records, so only the listed ids stay good.
		record, _ := copied.bucket.Find(listed.ID)
		if copied.id = record.ID; !copied.Decode(record.Value) {
			continue
		}
		if visit(copied.id, &copied.Entry) {
			copied.put()
			changed = true
		}
		s.reporter.Plan(bucket, &copied.Entry, now)
	}
	return !changed || s.entries.Store(&copied.bucket)
}
