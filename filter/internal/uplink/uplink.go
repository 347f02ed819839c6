// Package uplink is one worker's side of the traffic with the control plane.
//
// Sync calls (sync.go) carry lookups of credentials (lookup.go) and the batches
// that the schedule finds due (schedule.go), as far as the link has room (link.go).
// One worker of the proxy also keeps a Watch open (watch.go), and passes its news
// to the others through the control record (control.go) and the policy (policy.go).
package uplink

import (
	"math/rand/v2"
	"time"

	"github.com/allotproxy/allot/filter/internal/state"
	"github.com/allotproxy/allot/filter/internal/stats"
	"github.com/allotproxy/allot/filter/internal/table"
	"github.com/allotproxy/allot/internal/admission"
)

// Host is the part of core.Host that the uplink uses.
type Host interface {
	table.Shared
	Call(id uint64, path string, body []byte, timeout time.Duration) bool
	Log(problem bool, message string)
}

// Config is what an uplink is made of.
type Config struct {
	Host   Host
	Store  *state.Store
	Stats  *stats.Counts
	Random *rand.Rand
	// Name is the proxy's, for people.
	Name string
	// Buckets is the size of the store's table.
	Buckets uint32
}

// Uplink is not safe for concurrent use. Its methods take readings of the proxy's monotonic clock.
type Uplink struct {
	host   Host
	store  *state.Store
	stats  *stats.Counts
	random *rand.Rand
	name   string

	control control // This worker's copy.
	policy  *Policy
	wallUS  int64 // The latest reading of the control plane's clock.

	schedule schedule
	lookups  lookups
	keyUses  keyUses
	calls    calls
	link     link
	watcher  watcher
	leaving  bool
}

// New returns an uplink, and has the store report to it. It touches neither shared data nor the network.
func New(config Config) *Uplink {
	u := &Uplink{
		host: config.Host, store: config.Store, stats: config.Stats, random: config.Random, name: config.Name,
		control:  control{shared: config.Host, key: config.Store.Key("control")},
		policy:   &Policy{Rules: admission.NoRules()},
		schedule: newSchedule(config.Buckets),
		lookups:  newLookups(config.Buckets),
		keyUses:  keyUses{noted: make([]keyUse, config.Buckets/16+1)},
		calls:    calls{host: config.Host, stats: config.Stats},
		watcher:  watcher{key: config.Store.Key("watcher"), token: config.Random.Uint64()},
	}
	u.store.ReportTo(u)
	return u
}

// Listen takes in what has changed, and keeps the Watch open. It is the first half of a tick.
func (u *Uplink) Listen(now time.Duration) {
	u.Refresh(now)
	u.calls.tend(now)
	u.Watch(now)
}

// Report sends what is due. It is the second half of a tick.
func (u *Uplink) Report(now time.Duration) {
	u.schedule.advance(now, u.watcher.leading)
	u.Send(now)
}

// Answer takes the response to a call, or a status of zero if there was none. It does not keep the body.
func (u *Uplink) Answer(id uint64, status int, body []byte, now time.Duration) {
	u.calls.end(id, status, body, now)
}

// Cancel says that the host gave up a call for reasons of its own.
func (u *Uplink) Cancel(id uint64, now time.Duration) { u.calls.end(id, statusCancelled, nil, now) }

// Leave starts to hand back every lease and all usage. In case this worker gets
// no time for that, it also has the others look for what it leaves.
func (u *Uplink) Leave(now time.Duration) {
	u.leaving = true
	u.updateControl(now, func(c *control) { c.Departures++ })
}

// Stay calls off Leave.
func (u *Uplink) Stay() { u.leaving = false }

// Settled reports whether there is nothing left to send or to wait for.
func (u *Uplink) Settled() bool {
	return u.link.idle() && u.schedule.urgent.empty() && u.schedule.lone.empty() && !u.schedule.inRound()
}
