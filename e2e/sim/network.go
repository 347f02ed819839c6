package sim

import (
	"fmt"
	"net/http"
	"path"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	leastLatency = 100 * time.Microsecond
	mostLatency  = 2 * time.Millisecond
)

// message is one call from a worker to the control plane.
type message struct {
	from *thread
	id   uint64
	path string
	// copyOf is shared by the calls that a worker makes with one body.
	copyOf *question
	// One of the two is set.
	sync            *edgev1.SyncRequest
	watch           *edgev1.WatchRequest
	wait, arrivedAt time.Duration

	fate     fate
	deadline time.Duration
	ended    bool
}

func (m *message) String() string { return fmt.Sprintf("%v %s#%d", m.from, path.Base(m.path), m.id) }

// fate is what the network does to a call. Delays are what reorder calls.
type fate struct {
	loseRequest, loseAnswer   bool
	delayRequest, delayAnswer time.Duration
	// A second copy arrives this much later, and its answer goes nowhere.
	repeatAfter time.Duration
	// noticed makes a loss fail the call at once, and not when it times out.
	noticed bool
}

// cut is how a proxy is parted from the control plane.
type cut uint8

const (
	connected cut = iota
	refusing      // Calls fail at once.
	silent        // Calls time out.
	deaf          // Calls arrive, and their answers do not.
)

type network struct {
	w *world
	// Each of these may be nil.
	weather func(*message) fate
	// tamper stands between the proxy and the control plane, to plant bugs.
	tamper func(request *edgev1.SyncRequest, deliver func(*edgev1.SyncRequest) *edgev1.SyncResponse) *edgev1.SyncResponse
	// censor does the same for news.
	censor func(*edgev1.WatchResponse)
	// fails says which Syncs fail without the audit's counting that as trouble.
	fails func(*message) bool
	// refuses says which Syncs the control plane turns away for what they carry.
	refuses func(*edgev1.SyncRequest) bool
	// settled sees each Sync that the control plane answers, and acknowledged each whose answer a worker gets.
	settled      func(*message, *edgev1.SyncResponse)
	acknowledged func(*message)
}

func (n *network) latency() time.Duration { return between(n.w, leastLatency, mostLatency) }

func (n *network) send(m *message, body []byte, timeout time.Duration) {
	w := n.w
	if path.Base(m.path) == "Sync" {
		m.sync = &edgev1.SyncRequest{}
		w.must(m.sync.UnmarshalVT(body))
		w.log("%v sends %v", m, describedSync{request: m.sync})
	} else {
		m.watch = &edgev1.WatchRequest{}
		w.must(m.watch.UnmarshalVT(body))
		m.wait, m.watch.WaitUs = time.Duration(m.watch.WaitUs)*time.Microsecond, 0
		m.from.proxy.id = m.watch.Proxy.Id
	}
	if m.deadline = w.now + timeout; n.weather != nil {
		m.fate = n.weather(m)
	}
	w.after(timeout, func() { n.end(m, 0, nil) })
	if m.fate.loseRequest || m.from.proxy.cut == refusing || m.from.proxy.cut == silent {
		n.lose(m)
		return
	}
	n.carry(m, m.fate.delayRequest, func() { n.arrive(m) })
	if m.fate.repeatAfter > 0 && m.sync != nil {
		w.after(m.fate.repeatAfter, func() {
			if w.control.up() && !n.isRefused(m) {
				w.counts["repeated messages"]++
				n.settle(m)
			}
		})
	}
}

func (n *network) carry(m *message, delay time.Duration, arrive func()) {
	if delay > 0 {
		n.w.counts["delayed messages"]++
		m.from.proxy.noteTrouble(delay + mostLatency)
	}
	n.w.after(delay+n.latency(), arrive)
}

func (n *network) arrive(m *message) {
	switch control := &n.w.control; {
	case !control.up():
		n.reset(m)
	case m.sync.SizeVT() > maxCallBytes:
		n.w.fail("isolated: %v has %d bytes", m, m.sync.SizeVT())
	case m.sync != nil && n.fails != nil && n.fails(m):
		n.carry(m, 0, func() { n.end(m, http.StatusTooManyRequests, nil) })
	case n.isRefused(m):
		n.carry(m, 0, func() { n.end(m, http.StatusBadRequest, []byte(`{"code":"invalid_argument"}`)) })
	case m.sync != nil:
		n.answer(m, n.settle(m))
	default:
		control.watch(m)
	}
}

func (n *network) isRefused(m *message) bool {
	return m.sync != nil && n.refuses != nil && n.refuses(m.sync)
}

func (n *network) settle(m *message) (response *edgev1.SyncResponse) {
	deliver := func(request *edgev1.SyncRequest) *edgev1.SyncResponse { return n.w.control.sync(m, request) }
	if n.tamper != nil {
		response = n.tamper(m.sync, deliver)
	} else {
		response = deliver(m.sync)
	}
	n.w.log("%v is settled: %v", m, describedSync{m.sync, response})
	if n.settled != nil {
		n.settled(m, response)
	}
	return response
}

func (n *network) answer(m *message, response wireMessage) {
	if m.fate.loseAnswer || m.from.proxy.cut != connected {
		n.lose(m)
		return
	}
	if news, ok := response.(*edgev1.WatchResponse); ok {
		if n.censor != nil {
			n.censor(news)
		}
		n.w.log("%v is answered: %v", m, describedNews{news})
	}
	body, err := response.MarshalVT()
	n.w.must(err)
	n.carry(m, m.fate.delayAnswer, func() { n.end(m, http.StatusOK, body) })
}

func (n *network) lose(m *message) {
	n.w.log("%v is lost", m)
	n.w.counts["lost messages"]++
	if m.fate.noticed || m.from.proxy.cut == refusing {
		n.reset(m)
	} else {
		m.from.proxy.noteTrouble(m.deadline - n.w.now)
	}
}

// reset fails a call as Envoy does when its connection breaks.
func (n *network) reset(m *message) {
	m.from.proxy.noteTrouble(mostLatency)
	n.w.after(n.latency(), func() { n.end(m, http.StatusServiceUnavailable, nil) })
}

func (n *network) end(m *message, status int, body []byte) {
	if m.ended {
		return
	}
	m.ended = true
	m.from.do(func() {
		n.w.log("%v ends with %d", m, status)
		m.from.forget(m)
		m.copyOf.answered = m.copyOf.answered || status == http.StatusOK || status == http.StatusBadRequest
		if status == http.StatusOK && m.sync != nil && n.acknowledged != nil {
			n.acknowledged(m)
		}
		m.from.worker.Answer(m.id, status, body)
	})
}
