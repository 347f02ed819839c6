package sim

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/allotproxy/allot/filter/core"
)

const (
	maxStall   = 2 * time.Millisecond
	maxStalled = 2
	// maxLoads is far more than any one event needs.
	maxLoads = 200_000
	// maxDrift, in millionths, is the most by which NTP lets a clock run fast or slow.
	maxDrift = 500
)

// proxy is one life of one Envoy process.
type proxy struct {
	w       *world
	name    string
	id      string // As the control plane knows it.
	threads []*thread
	shared  map[string]*cell
	cut     cut
	log     []string

	// Its monotonic clock reads origin at birth, and gains drift millionths.
	origin time.Duration
	drift  int

	bornAt, killedAt time.Duration
	heardAt          time.Duration
	// troubles are the times when it could not count on reaching the control plane.
	troubles []span
}

type cell struct {
	value   []byte
	version uint32
}

type span struct{ from, to time.Duration }

func (w *world) addProxy(origin time.Duration, drift int) *proxy {
	p := &proxy{
		w: w, name: fmt.Sprintf("p%d", len(w.proxies)), shared: map[string]*cell{},
		origin: origin, drift: drift, bornAt: w.now, killedAt: forever,
	}
	w.log("%s starts", p.name)
	w.proxies, p.threads = append(w.proxies, p), make([]*thread, w.workers)
	for i := range p.threads {
		p.startVM(i)
	}
	return p
}

func (p *proxy) alive() bool { return p.killedAt == forever }

func (p *proxy) startVM(index int) {
	t := &thread{proxy: p, index: index}
	t.worker = core.NewWorker(t, core.Config{Name: p.name, Namespace: "allot", Buckets: p.w.buckets})
	p.threads[index] = t
}

func (p *proxy) kill() {
	p.w.log("%s is killed", p.name)
	p.killedAt = p.w.now
	for _, t := range p.threads {
		t.crash()
	}
}

// leave shuts the proxy down in good order, as far as its workers are concerned.
func (p *proxy) leave() {
	for _, t := range p.threads {
		t.do(func() { t.worker.Leave(true) })
	}
}

func (p *proxy) settled() bool {
	return !slices.ContainsFunc(p.threads, func(t *thread) bool { return !t.worker.Settled() })
}

// anyThread is nil while every VM is down.
func (p *proxy) anyThread() *thread {
	first := p.w.random.IntN(len(p.threads))
	for i := range p.threads {
		if t := p.threads[(first+i)%len(p.threads)]; !t.dead {
			return t
		}
	}
	return nil
}

func (p *proxy) sharedBytes() (total int) {
	for _, c := range p.shared {
		total += len(c.value)
	}
	return total
}

func (p *proxy) noteTrouble(length time.Duration) {
	next := span{p.w.now, p.w.now + max(length, 0)}
	if last := len(p.troubles) - 1; last >= 0 && p.troubles[last].to >= next.from {
		p.troubles[last].to = max(p.troubles[last].to, next.to)
		return
	}
	p.troubles = append(p.troubles, next)
}

func (p *proxy) troubled(from, to time.Duration) bool {
	return from <= to && slices.ContainsFunc(p.troubles, func(s span) bool { return s.from <= to && s.to >= from })
}

// thread is one life of one worker's VM, and that worker's core.Host.
type thread struct {
	proxy  *proxy
	index  int
	worker *core.Worker
	dead   bool

	// backlog starts with the event under way, which began at eventAt.
	backlog []func()
	eventAt time.Duration
	loads   int
	timer   int
	loaded  []byte

	calls   []*message
	streams map[int]*request
}

func (t *thread) String() string { return fmt.Sprintf("%s.%d", t.proxy.name, t.index) }

// do gives the worker an event, as soon as it has finished its earlier ones.
func (t *thread) do(event func()) {
	if t.dead {
		return
	}
	if t.backlog = append(t.backlog, event); len(t.backlog) > 1 {
		return
	}
	for len(t.backlog) > 0 {
		t.eventAt, t.loads = t.proxy.w.now, 0
		t.backlog[0]()
		t.backlog = slices.Delete(t.backlog, 0, 1)
	}
}

// crash ends the VM and its streams. Shared data survives.
func (t *thread) crash() {
	t.dead = true
	for _, r := range t.streams {
		r.orphan()
	}
}

func (t *thread) forget(m *message) {
	t.calls = slices.DeleteFunc(t.calls, func(other *message) bool { return other == m })
}

func (t *thread) mayStall(chance float64) {
	if w := t.proxy.w; chance > 0 && w.stalled < maxStalled && w.chance(chance) {
		w.stalled++
		w.run(between(w, 0, maxStall))
		w.stalled--
	}
}

func (t *thread) Now() time.Duration {
	age := t.proxy.w.now - t.proxy.bornAt
	return t.proxy.origin + age + age/1000*time.Duration(t.proxy.drift)/1000
}

func (t *thread) Random() uint64 { return t.proxy.w.random.Uint64() }

func (t *thread) Load(key string) ([]byte, uint32) {
	t.proxy.w.loads++
	if t.loads++; t.loads > maxLoads {
		t.proxy.w.fail("bounded: %v is in an endless loop", t)
	}
	t.mayStall(t.proxy.w.stallChance / 8)
	c := t.proxy.shared[key]
	if c == nil {
		return nil, 0
	}
	// One buffer serves every load, so a worker that keeps the bytes is found out.
	t.loaded = append(t.loaded[:0], c.value...)
	return t.loaded, c.version
}

func (t *thread) Store(key string, value []byte, version uint32) bool {
	t.mayStall(t.proxy.w.stallChance)
	c := t.proxy.shared[key]
	if c == nil {
		c = &cell{}
		t.proxy.shared[strings.Clone(key)] = c
	}
	if c.version != version {
		t.proxy.w.counts["lost races"]++
		return false
	}
	c.value, c.version = append(c.value[:0], value...), c.version+1
	return true
}

func (t *thread) Call(id uint64, path string, body []byte, timeout time.Duration) bool {
	m := &message{from: t, id: id, path: path, copyOf: t.questionOf(body)}
	t.calls = append(t.calls, m)
	t.proxy.w.network.send(m, body, timeout)
	t.auditCalls(m)
	return true
}

func (t *thread) SetTick(period time.Duration) {
	t.timer++
	timer := t.timer
	var tick func()
	// As in Envoy, the timer starts again when the tick is over.
	work := func() {
		t.worker.Tick()
		t.proxy.w.after(period, tick)
	}
	tick = func() {
		if t.timer == timer {
			t.do(work)
		}
	}
	t.proxy.w.after(period, tick)
}

func (t *thread) Count(name string, delta uint64) { t.proxy.w.counts[name] += int(delta) }

func (t *thread) Log(_ bool, message string) {
	t.proxy.w.log("%v logs: %s", t, message)
	t.proxy.log = append(t.proxy.log, message)
}
