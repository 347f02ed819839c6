package rates

import (
	"cmp"
	"math"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/lend"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// counter is the memory store's model. The scripts under lua/ are its twin in Redis.
type counter struct {
	id     counterID
	shape  shape
	tally  tally
	leases map[string]*lease
	// lent is the sum of all leases.
	lent amount.Amount
	// nowUS never goes back, although callers' clocks may.
	nowUS int64
	// No lease is due before nextDueUS, which spares most exchanges a scan.
	nextDueUS    int64
	nextRecallUS int64
}

// lease is what a counter knows of one proxy.
type lease struct {
	sequence uint64
	held     amount.Amount
	// presumed is what expired, and was committed without a report.
	presumed amount.Amount
	// dueUS is when the lease expires, or is forgotten if it holds nothing.
	dueUS int64
}

func newCounter(r *Request) *counter {
	nowUS := r.Now.UnixMicro()
	return &counter{
		id: idOf(r), shape: r.shape(), tally: newTally(r.Kind, r.shape()), leases: map[string]*lease{},
		nowUS: nowUS, nextDueUS: math.MaxInt64, nextRecallUS: nowUS,
	}
}

func (c *counter) exchange(r *Request) Result {
	l, known := c.leases[r.Proxy]
	if known && r.Sequence < l.sequence {
		return c.peek(r)
	}
	c.advance(r.Now.UnixMicro())
	if r.capped() && r.shape() != c.shape {
		c.shape = r.shape()
		c.tally.reshape(c.shape, c.nowUS)
	}

	if l, known = c.leases[r.Proxy]; !known {
		l = &lease{}
		c.leases[r.Proxy] = l
	}
	repeat := known && r.Sequence == l.sequence
	if !repeat {
		c.settle(l, r)
	}
	used := c.tally.used(c.nowUS)
	switch {
	case !r.capped():
		c.hold(l, 0)
	case repeat && (l.held > 0 || l.presumed == 0):
		c.hold(l, l.held)
	default:
		c.hold(l, lend.Size(r.Demand, l.held, c.shape.capacity-used.Plus(c.lent), r.Proxies))
	}

	result := Result{Held: l.held, Used: used, TTL: leaseTTL, ResetIn: duration(c.tally.resetInUS(c.nowUS))}
	if least := r.Demand.Least; r.capped() && l.held < least && least <= c.shape.capacity {
		c.explain(&result, least)
	}
	if r.CarriesDebt && r.capped() && c.lent > 0 && used.Plus(c.lent) > c.shape.capacity {
		c.recall(&result)
	}
	return result
}

func (c *counter) recall(result *Result) {
	if c.nowUS >= c.nextRecallUS {
		result.Recall, c.nextRecallUS = true, c.nowUS+recallInterval.Microseconds()
	}
}

// settle commits a report, and shrinks the lease to the part that is kept.
func (c *counter) settle(l *lease, r *Request) {
	// The live lease answers for the report first. Were the expired one to, new
	// use would pass for old, and leave the counter early.
	fromLease := min(r.Spent, l.held)
	fromExpired := min(r.Spent-fromLease, l.presumed)
	spent := fromLease
	if r.capped() {
		spent = r.Spent - fromExpired
	}
	if spent > 0 {
		c.tally.commit(spent, c.nowUS-r.spentAgoUS(), c.nowUS)
	}

	if l.held > 0 {
		l.presumed = 0
	}
	// A delayed report may keep part of a lease that has since expired, and report it spent next time.
	l.presumed = min(l.presumed-fromExpired, r.Demand.Keep)
	l.sequence = r.Sequence
	c.hold(l, min(r.Demand.Keep, l.held-fromLease))
}

// hold sets a lease's size and renews it.
func (c *counter) hold(l *lease, held amount.Amount) {
	c.lent += held - l.held
	l.held = held
	l.dueUS = c.nowUS + sequenceMemory.Microseconds()
	if held > 0 {
		l.dueUS = c.nowUS + leaseLife.Microseconds()
	}
	c.nextDueUS = min(c.nextDueUS, l.dueUS)
}

// explain says what could meet a demand that fits the capacity but was not met.
func (c *counter) explain(result *Result, least amount.Amount) {
	others := c.lent - result.Held
	target := c.shape.capacity - least
	result.Recalling = others > 0 && result.Used <= target
	if result.Recalling {
		c.recall(result)
	}
	if c.id.kind == edgev1.Kind_KIND_IN_FLIGHT {
		return
	}
	supposed := c.tally
	if others > 0 {
		supposed = c.tally.clone()
		supposed.commit(others, c.nowUS, c.nowUS)
	}
	// A repeat may find room and still lend nothing. Zero would mean "never".
	result.RetryIn = duration(max(supposed.waitUS(target, c.nowUS), 1))
}

// advance moves the clock, expires leases and forgets silent proxies.
func (c *counter) advance(nowUS int64) {
	c.nowUS = max(c.nowUS, nowUS)
	if c.nowUS < c.nextDueUS {
		return
	}
	for _, l := range c.expired(c.nowUS) {
		c.tally.commit(l.held, l.dueUS, c.nowUS)
		c.lent -= l.held
		l.held, l.presumed = 0, l.presumed.Plus(l.held)
		l.dueUS += sequenceMemory.Microseconds()
	}
	c.nextDueUS = math.MaxInt64
	for proxy, l := range c.leases {
		if l.dueUS <= c.nowUS {
			delete(c.leases, proxy)
		} else {
			c.nextDueUS = min(c.nextDueUS, l.dueUS)
		}
	}
}

// expired lists the leases that have run out, earliest first.
func (c *counter) expired(nowUS int64) []*lease {
	var due []*lease
	for _, l := range c.leases {
		if l.held > 0 && l.dueUS <= nowUS {
			due = append(due, l)
		}
	}
	slices.SortFunc(due, func(a, b *lease) int { return cmp.Compare(a.dueUS, b.dueUS) })
	return due
}

func (c *counter) peek(r *Request) Result {
	nowUS := max(c.nowUS, r.Now.UnixMicro())
	view := c.tally.clone()
	for _, l := range c.expired(nowUS) {
		view.commit(l.held, l.dueUS, nowUS)
	}
	if r.capped() && r.shape() != c.shape {
		view.reshape(r.shape(), nowUS)
	}
	return Result{Used: view.used(nowUS), ResetIn: duration(view.resetInUS(nowUS))}
}

// idle is true when a new counter would serve as well as this one.
func (c *counter) idle() bool { return len(c.leases) == 0 && c.tally.used(c.nowUS) == 0 }
