// Package stats gathers the filter's statistics between ticks, so that no request pays a host call for them.
package stats

import "math/bits"

// Stat is one statistic. docs/envoy.md says what each counts.
type Stat uint8

// The statistics.
const (
	Admitted Stat = iota
	Limited
	Unauthenticated
	Suspended
	BadRequest
	Unavailable
	ShadowRefusals
	AdmittedInOutage
	Parked
	UnreadableCost
	TableFull
	Lookups
	Calls
	CallFailures
	RefusedBatches
	Estimated
	Backlogged
	SlowCalls
	count
)

var names = [count]string{
	"admitted", "limited", "unauthenticated", "suspended", "bad_request", "unavailable",
	"shadow_refusals", "admitted_in_outage", "parked", "unreadable_cost", "table_full",
	"lookups", "control_plane_calls", "control_plane_failures", "refused_batches",
	"estimated", "backlogged", "control_plane_slow_calls",
}

func (s Stat) String() string { return names[s] }

// Counts is what one worker has yet to pass on.
type Counts struct {
	counts  [count]uint64
	touched uint32
}

// Add counts one.
func (c *Counts) Add(which Stat) {
	c.counts[which]++
	c.touched |= 1 << which
}

// Flush passes on what was counted since the last time.
func (c *Counts) Flush(to interface {
	Count(name string, delta uint64)
}) {
	for ; c.touched != 0; c.touched &= c.touched - 1 {
		which := bits.TrailingZeros32(c.touched)
		to.Count(names[which], c.counts[which])
		c.counts[which] = 0
	}
}
