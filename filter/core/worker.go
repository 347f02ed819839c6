package core

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/allotproxy/allot/filter/internal/local"
	"github.com/allotproxy/allot/filter/internal/table"
	"github.com/allotproxy/allot/shared/render"
)

const (
	// A worker notices a pushed change, and a report that is due, within idleTick.
	idleTick = 25 * time.Millisecond
	// Workers cannot wake each other, so one with parked requests looks often.
	parkedTick = time.Millisecond

	// sharedFormat is in every key of shared data. It changes with the layout of
	// any record, so that two releases in one proxy never misread each other's bytes.
	// A list added at the end of an entry needs no change: see entry.Decode.
	sharedFormat = "v1"
)

// Worker is the filter on one thread. It is not safe for concurrent use.
type Worker struct {
	host   Host
	config Config
	random *rand.Rand
	tick   time.Duration
	stats  stats

	control control // This worker's copy.
	rules   *rules
	wallUS  int64 // The latest reading of the control plane's clock.

	entries   *table.Table
	account   slot // Scratch for the entries that an event touches.
	key       slot
	plainKeys keyCache
	periods   periodCache
	addresses *local.Counters
	callers   *local.Counters

	schedule schedule
	lookups  lookups
	link     link
	watcher  watcher
	calls    []*call
	lastCall uint64
	leaving  bool

	parked   []*Request
	stamps   map[table.ID]stamp
	pinning  []*Request // Requests that have yet to settle.
	pinnedAt time.Duration
	spare    []*Request

	// Scratch for rendering.
	facts    render.Facts
	reply    render.Reply
	refusing []int
	scratch  []byte
}

// NewWorker returns a worker. It touches neither shared data nor the network
// before its first event, since Envoy also configures a VM only to throw it away.
func NewWorker(host Host, config Config) *Worker {
	config.Buckets = min(cmp.Or(config.Buckets, table.MaxBuckets), table.MaxBuckets)
	w := &Worker{
		host:      host,
		config:    config,
		random:    rand.New(rand.NewPCG(host.Random(), host.Random())),
		rules:     noRules(),
		schedule:  newSchedule(config.Buckets),
		lookups:   newLookups(config.Buckets),
		plainKeys: make(keyCache, config.Buckets/8+1),
		stamps:    map[table.ID]stamp{},
	}
	w.entries = table.New(host, w.sharedKey("entries"), config.Buckets)
	w.control.key = w.sharedKey("control")
	w.watcher.key, w.watcher.token = w.sharedKey("watcher"), w.random.Uint64()
	w.setTick(parkedTick)
	return w
}

func (w *Worker) sharedKey(name string) string {
	return w.config.Namespace + "/" + sharedFormat + "/" + name
}

// now keeps clear of zero, which in shared data means "not set".
func (w *Worker) now() time.Duration { return w.host.Now() + time.Hour }

// Tick does the background work that is due.
func (w *Worker) Tick() {
	now := w.now()
	w.refresh(now)
	w.expireCalls(now)
	w.watch(now)
	w.renewPins(now)
	w.retryParked(now)
	w.schedule.advance(now, w.watcher.leading)
	w.send(now)
	w.stats.flush(w.host)
	if len(w.parked) == 0 {
		w.setTick(idleTick)
	}
}

// WantsFlush reports whether a request's event left a call to make.
func (w *Worker) WantsFlush() bool {
	return w.hasUrgentWork() && w.link.open(urgentLane, w.now())
}

// Flush makes those calls without waiting for a tick. It touches no stream.
func (w *Worker) Flush() { w.send(w.now()) }

// Leave starts, or calls off, handing back every lease and all usage. In case it
// gets no time for that, it also has the other workers look for what it leaves.
func (w *Worker) Leave(leaving bool) {
	if w.leaving = leaving; leaving {
		w.updateControl(w.now(), func(c *control) { c.Departures++ })
	}
}

// Settled reports whether the worker has nothing left to send or to wait for.
func (w *Worker) Settled() bool {
	return w.link.idle() && len(w.schedule.urgent) == 0 && !w.schedule.inRound()
}

func (w *Worker) setTick(period time.Duration) {
	if w.tick != period {
		w.tick = period
		w.host.SetTick(period)
	}
}
