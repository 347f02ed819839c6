// Package table is a hash table of fixed size over a proxy's shared data.
//
// Shared data can be neither deleted nor listed, so a table owns a fixed set of
// keys, its buckets. A bucket holds up to Ways records and changes as a whole by
// compare-and-swap, so two workers cannot create the same record twice.
package table

import (
	"encoding/binary"
	"unsafe"
)

// Ways is the most records that one bucket holds.
const Ways = 16

// Shared is the memory that a proxy's workers have in common.
type Shared interface {
	// Load returns a value and its version, or zero for a key never stored. The
	// bytes last until the next call on the host.
	Load(key string) (value []byte, version uint32)
	// Store sets a value if its version is still the one given, and reports whether it did.
	Store(key string, value []byte, version uint32) bool
}

// ID names a record. Its first word chooses the bucket, so it must be well mixed.
type ID [2]uint64

// Table is one worker's handle on a table.
type Table struct {
	shared  Shared
	buckets uint32
	key     []byte // The name, then four hexadecimal digits for the bucket.
}

// MaxBuckets is as many as four hexadecimal digits can number.
const MaxBuckets = 1 << 16

// New returns a handle on the table of that name.
func New(shared Shared, name string, buckets uint32) *Table {
	return &Table{shared: shared, buckets: buckets, key: []byte(name + "/0000")}
}

// Index returns the bucket in which a record belongs.
func (t *Table) Index(id ID) uint32 { return uint32(id[0] % uint64(t.buckets)) }

func (t *Table) keyOf(index uint32) string {
	digits := t.key[len(t.key)-4:]
	for i := range digits {
		digits[i] = "0123456789abcdef"[index>>(12-4*i)&15]
	}
	return unsafe.String(unsafe.SliceData(t.key), len(t.key))
}

// Bucket is a private copy of one bucket. Its buffer is reused from load to load.
type Bucket struct {
	index   uint32
	version uint32
	data    []byte
}

// A record is its id, the size of its value and the value.
const headerSize = 16 + 4

// Load copies a bucket into b.
func (t *Table) Load(index uint32, b *Bucket) {
	data, version := t.shared.Load(t.keyOf(index))
	b.index, b.version, b.data = index, version, append(b.data[:0], data...)
}

// Store writes b back. It reports false, and changes nothing, if another worker wrote first.
func (t *Table) Store(b *Bucket) bool {
	return t.shared.Store(t.keyOf(b.index), b.data, b.version)
}

// Record is a record in a bucket, valid until that bucket changes.
type Record struct {
	ID    ID
	Value []byte
	start int
}

// Records appends the bucket's records to dst.
func (b *Bucket) Records(dst []Record) []Record {
	for record, ok := b.at(0); ok; record, ok = b.at(record.end()) {
		dst = append(dst, record)
	}
	return dst
}

// Find returns the record with that id.
func (b *Bucket) Find(id ID) (Record, bool) {
	record, ok := b.at(0)
	for ok && record.ID != id {
		record, ok = b.at(record.end())
	}
	return record, ok
}

func (b *Bucket) at(start int) (Record, bool) {
	rest := b.data[start:]
	if len(rest) < headerSize {
		return Record{}, false
	}
	size := int(binary.LittleEndian.Uint32(rest[16:]))
	if size > len(rest)-headerSize {
		return Record{}, false
	}
	id := ID{binary.LittleEndian.Uint64(rest), binary.LittleEndian.Uint64(rest[8:])}
	return Record{ID: id, Value: rest[headerSize : headerSize+size], start: start}, true
}

func (r Record) end() int { return r.start + headerSize + len(r.Value) }

// Put sets a record's value. A new record needs room: see MakeRoom.
func (b *Bucket) Put(id ID, value []byte) {
	old, exists := b.Find(id)
	if exists && len(old.Value) == len(value) {
		copy(old.Value, value)
		return
	}
	if exists {
		b.remove(old)
	}
	b.data = binary.LittleEndian.AppendUint64(b.data, id[0])
	b.data = binary.LittleEndian.AppendUint64(b.data, id[1])
	b.data = binary.LittleEndian.AppendUint32(b.data, uint32(len(value)))
	b.data = append(b.data, value...)
}

// MakeRoom makes sure that a new record fits. From a full bucket it evicts the
// record of least worth, and reports false if none may go.
func (b *Bucket) MakeRoom(worth func(Record) (worth int64, evictable bool)) bool {
	var space [Ways]Record
	records := b.Records(space[:0])
	if len(records) < Ways {
		return true
	}
	victim, least := -1, int64(0)
	for i, record := range records {
		if value, evictable := worth(record); evictable && (victim < 0 || value < least) {
			victim, least = i, value
		}
	}
	if victim >= 0 {
		b.remove(records[victim])
	}
	return victim >= 0
}

// Remove deletes a record, if it is there.
func (b *Bucket) Remove(id ID) {
	if record, exists := b.Find(id); exists {
		b.remove(record)
	}
}

func (b *Bucket) remove(record Record) {
	b.data = append(b.data[:record.start], b.data[record.end():]...)
}
