package sim

import (
	"cmp"
	"fmt"
	"io"
	"math/rand/v2"
	"time"
)

// setup describes a world.
type setup struct {
	seed    uint64
	policy  string
	workers int
	// buckets is core.Config.Buckets.
	buckets uint32
	// start is what the control plane's clock reads at first.
	start time.Time
	// durable keeps the ledger in a file, so that the control plane can crash.
	durable bool
	// stallChance is how often a worker loses its processor between a load from
	// shared data and its store, while the rest of the world goes on.
	stallChance float64
	trace       io.Writer
	// fail reports a failure, and does not return.
	fail func(format string, args ...any)
}

type world struct {
	setup
	clock
	random  *rand.Rand
	network network
	control controlPlane
	// proxies has every life of every proxy, the dead too.
	proxies  []*proxy
	stalled  int // Workers that are in the middle of an event.
	requests int
	loads    int // From shared data, by all workers.
	running  int // Requests that have not ended.
	// onlyRoute, if set, is all that a trial's clients call.
	onlyRoute string
	// counts has the filter's statistics and the simulator's own.
	counts map[string]int
}

func newWorld(s setup) *world {
	s.workers, s.buckets = cmp.Or(s.workers, 2), cmp.Or(s.buckets, 64)
	s.start = cmp.Or(s.start, time.Date(2027, time.January, 10, 9, 0, 0, 0, time.UTC))
	w := &world{setup: s, random: rand.New(rand.NewPCG(s.seed, 0)), counts: map[string]int{}}
	w.network.w = w
	w.control.install(w)
	return w
}

func (w *world) close() { w.control.remove() }

// wall is the control plane's clock at a true time.
func (w *world) wall(at time.Duration) time.Time { return w.start.Add(at) }

func (w *world) log(format string, args ...any) {
	if w.trace != nil {
		fmt.Fprintf(w.trace, "%11.6f %s\n", w.now.Seconds(), fmt.Sprintf(format, args...))
	}
}

func (w *world) must(err error) {
	if err != nil {
		w.fail("%v", err)
	}
}

// await runs the world until something holds, which must be within a time.
func (w *world) await(what string, within time.Duration, holds func() bool) {
	for deadline := w.now + within; !holds(); w.step() {
		if w.now > deadline {
			w.fail("after %v, still waiting until %s", within, what)
		}
	}
}

// betweenEvents runs something once no worker is in the middle of an event.
func (w *world) betweenEvents(run func()) {
	if w.stalled > 0 {
		w.after(time.Millisecond, func() { w.betweenEvents(run) })
		return
	}
	run()
}

func (w *world) living() (proxies []*proxy) {
	for _, p := range w.proxies {
		if p.alive() {
			proxies = append(proxies, p)
		}
	}
	return proxies
}

func (w *world) chance(probability float64) bool { return w.random.Float64() < probability }

// between includes both ends.
func between[T int | time.Duration](w *world, least, most T) T {
	return least + T(w.random.Int64N(int64(most-least)+1))
}

func pick[T any](w *world, choices ...T) T { return choices[w.random.IntN(len(choices))] }
