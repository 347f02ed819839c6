package core

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/allotproxy/allot/filter/internal/fair"
	"github.com/allotproxy/allot/filter/internal/state"
	"github.com/allotproxy/allot/filter/internal/stats"
	"github.com/allotproxy/allot/filter/internal/table"
	"github.com/allotproxy/allot/filter/internal/uplink"
	"github.com/allotproxy/allot/shared/render"
)

const (
	// A worker notices a pushed change, and a report that is due, within idleTick.
	idleTick = 25 * time.Millisecond
	// Workers cannot wake each other, so one with parked requests looks often.
	parkedTick = time.Millisecond

	// Finished requests are kept for their buffers, unless there are many or the buffers are large.
	maxSpare      = 256
	maxSpareBytes = 8 << 10
)

// Worker is the filter on one thread. It is not safe for concurrent use.
type Worker struct {
	host   Host
	random *rand.Rand
	tick   time.Duration
	stats  stats.Counts
	store  *state.Store
	uplink *uplink.Uplink

	parked []*Request
	// Parked requests share places by account, and by client address until the account is known.
	accountPlaces, addressPlaces *fair.Places
	// releases shares out the replies and resumptions of one pass over them.
	releases  *fair.Places
	unsettled unsettled
	redirects []redirect
	spare     []*Request

	// These are buffers for rendering, which mean nothing from one call to the next.
	facts render.Facts
	reply render.Reply
	text  []byte
}

// NewWorker returns a worker. It touches neither shared data nor the network
// before its first event, since Envoy also configures a VM only to throw it away.
func NewWorker(host Host, config Config) *Worker {
	buckets := min(cmp.Or(config.Buckets, table.MaxBuckets), table.MaxBuckets)
	w := &Worker{host: host, random: rand.New(rand.NewPCG(host.Random(), host.Random()))}
	w.accountPlaces, w.addressPlaces, w.releases = fair.New(parkingPlaces), fair.New(parkingPlaces), fair.New(0)
	w.store = state.New(host, config.Namespace, buckets, &w.stats)
	w.uplink = uplink.New(uplink.Config{Host: host, Store: w.store, Stats: &w.stats, Random: w.random, Name: config.Name, Buckets: buckets})
	w.setTick(parkedTick)
	return w
}

// now keeps clear of zero, which in shared data means "not set".
func (w *Worker) now() time.Duration { return w.host.Now() + time.Hour }

// Open starts a request. Close must follow.
func (w *Worker) Open(stream Stream, options StreamOptions) *Request {
	var r *Request
	if last := len(w.spare) - 1; last >= 0 {
		r, w.spare = w.spare[last], w.spare[:last]
	} else {
		r = &Request{}
	}
	r.worker, r.stream, r.options, r.policy = w, stream, options, w.uplink.Policy()
	r.admission.Reset(r.policy.Rules)
	r.admission.Claims = stream
	r.reservation.Reset(w.store, &r.admission, stream)
	return r
}

func (w *Worker) recycle(r *Request) {
	if len(w.spare) < maxSpare && cap(r.headerText) <= maxSpareBytes {
		r.progress = progress{}
		w.spare = append(w.spare, r)
	}
}

// Tick does the background work that is due.
func (w *Worker) Tick() {
	now := w.now()
	w.uplink.Listen(now)
	w.unsettled.confirm(now)
	w.expireRedirects(now)
	w.retryParked(now)
	w.uplink.Report(now)
	w.stats.Flush(w.host)
	if len(w.parked) == 0 {
		w.setTick(idleTick)
	}
}

// Answer delivers the response to a Host.Call, or a status of zero if there was
// none. The body is not retained.
func (w *Worker) Answer(id uint64, status int, body []byte) {
	now := w.now()
	w.uplink.Answer(id, status, body, now)
	w.retryParked(now)
	w.uplink.Watch(now)
	w.uplink.Send(now)
}

// Cancel says that the host gave up a call for reasons of its own.
func (w *Worker) Cancel(id uint64) { w.uplink.Cancel(id, w.now()) }

// WantsFlush reports whether a request's event left a call to make.
func (w *Worker) WantsFlush() bool { return w.uplink.HasUrgentWork() && w.uplink.CanSend(w.now()) }

// Flush makes those calls without waiting for a tick. It touches no stream.
func (w *Worker) Flush() { w.uplink.Send(w.now()) }

// Leave starts, or calls off, handing back every lease and all usage. In case it
// gets no time for that, it also has the other workers look for what it leaves.
func (w *Worker) Leave(leaving bool) {
	if leaving {
		w.uplink.Leave(w.now())
	} else {
		w.uplink.Stay()
	}
}

// Settled reports whether the worker has nothing left to send or to wait for.
func (w *Worker) Settled() bool { return w.uplink.Settled() }

func (w *Worker) setTick(period time.Duration) {
	if w.tick != period {
		w.tick = period
		w.host.SetTick(period)
	}
}
