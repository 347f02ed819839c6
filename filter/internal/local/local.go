// Package local keeps the counters that a proxy owns outright: per-IP limits,
// limits with `scope: proxy`, and rate limits while the control plane is away.
package local

import (
	"math"
	"time"

	"github.com/allotproxy/allot/filter/internal/table"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// Counters is one worker's handle on a table of counters.
type Counters struct {
	table   *table.Table
	seed    uint64
	bucket  table.Bucket
	counter counter
	encoded []byte
}

// New returns a handle. The seed is the proxy's secret, which keeps callers
// from choosing addresses that share a bucket.
func New(shared table.Shared, name string, buckets uint32, seed uint64) *Counters {
	return &Counters{table: table.New(shared, name, buckets), seed: seed}
}

// Use names a counter and its rules.
type Use struct {
	Subject table.ID
	Limit   *edgev1.Limit
	Cap     terms.Cap
	// A quota's period, and the time left in it.
	StartUS int64
	Left    time.Duration
	// ConfirmedAt is when the slots that an in-flight limit gets back were taken, or last confirmed.
	ConfirmedAt time.Duration
}

// Reading is a counter's state after a call.
type Reading struct {
	Level amount.Amount
	// ResetIn is the wait until a bucket is full, or a window's oldest use leaves it.
	ResetIn time.Duration
	// Short is true when the cost did not fit. A bucket or window has room after RetryIn.
	Short   bool
	RetryIn time.Duration
	// TableFull is true when the counter is new and every record that it could
	// replace is still limiting somebody.
	TableFull bool
}

// Peek says whether cost would fit.
func (c *Counters) Peek(use Use, cost amount.Amount, now time.Duration) Reading {
	c.load(use, now)
	return c.counter.read(use, cost, now)
}

// Take charges cost if it fits.
func (c *Counters) Take(use Use, cost amount.Amount, now time.Duration) (reading Reading) {
	stored := c.change(use, now, func() bool {
		if reading = c.counter.read(use, cost, now); reading.Short {
			return false
		}
		c.counter.add(use, cost, now)
		reading = c.counter.read(use, 0, now)
		return true
	})
	reading.TableFull = !stored && !reading.Short
	return reading
}

// Adjust charges delta whether or not it fits. A negative delta is a refund.
func (c *Counters) Adjust(use Use, delta amount.Amount, now time.Duration) Reading {
	if !c.change(use, now, func() bool { c.counter.add(use, delta, now); return true }) {
		return Reading{TableFull: true}
	}
	return c.counter.read(use, 0, now)
}

// change loads a counter, has edit change it, and stores it. It reports false if edit
// does, or if the counter is new and finds no room. edit may run more than once.
func (c *Counters) change(use Use, now time.Duration, edit func() bool) bool {
	for {
		id, exists := c.load(use, now)
		switch {
		case !edit():
			return false
		case !exists && c.counter.Level == 0:
			return true
		case !exists && !c.bucket.MakeRoom(func(r table.Record) (int64, bool) { return worth(r.Value, now) }):
			return false
		}
		c.encoded = table.AppendList(table.AppendFlat(c.encoded[:0], &c.counter.head), c.counter.marks)
		if c.bucket.Put(id, c.encoded); c.table.Store(&c.bucket) {
			return true
		}
	}
}

func (c *Counters) load(use Use, now time.Duration) (id table.ID, exists bool) {
	name := mix(use.Limit.Id + uint64(use.Limit.Kind) + mix(uint64(use.StartUS)))
	// Given the second word, the first is one-to-one, so two subjects never share an id.
	id[1] = use.Subject[1] ^ name
	id[0] = mix(use.Subject[0] ^ mix(id[1]^c.seed))
	c.table.Load(c.table.Index(id), &c.bucket)
	record, exists := c.bucket.Find(id)
	c.counter.head = head{}
	table.CutList(table.CutFlat(record.Value, &c.counter.head), &c.counter.marks)
	c.counter.age(use, now)
	return id, exists
}

// worth ranks records for eviction. One that is limiting its subject stays:
// otherwise a flood of new addresses would set that subject free.
func worth(value []byte, now time.Duration) (int64, bool) {
	var h head
	table.CutFlat(value, &h)
	if now >= h.EmptyAt {
		return math.MinInt64, true
	}
	return h.Permille, !h.Limiting
}

// mix is a one-to-one scramble of 64 bits.
func mix(x uint64) uint64 {
	const odd = 0x9e3779b97f4a7c15
	x = (x ^ x>>32) * odd
	x = (x ^ x>>29) * odd
	return x ^ x>>32
}
