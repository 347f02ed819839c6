// Package fair shares out a fixed number of places, so that no caller can take them all.
package fair

import "github.com/allotproxy/allot/filter/internal/table"

// Places counts who has how many. A caller may have no more places than are left
// free. So one that floods gets half, a second gets half of the rest, and so on.
type Places struct {
	free  int
	taken map[table.ID]int
}

// New returns a number of free places.
func New(count int) *Places { return &Places{free: count, taken: map[table.ID]int{}} }

// CanTake reports whether a caller is below its share.
func (p *Places) CanTake(caller table.ID) bool { return p.free > 0 && p.taken[caller] < p.free }

// Reset frees all of a number of places.
func (p *Places) Reset(count int) {
	p.free = count
	clear(p.taken)
}

// Take takes a place for a caller, unless it has its share already.
func (p *Places) Take(caller table.ID) bool {
	if !p.CanTake(caller) {
		return false
	}
	p.taken[caller]++
	p.free--
	return true
}

// Return gives back a place that a caller took.
func (p *Places) Return(caller table.ID) {
	if p.taken[caller]--; p.taken[caller] == 0 {
		delete(p.taken, caller)
	}
	p.free++
}
