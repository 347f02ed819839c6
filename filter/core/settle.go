package core

import (
	"strconv"
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// maxHoldsPerRequest bounds the holds that one request names.
const maxHoldsPerRequest = 1024

// settlement is what a request has yet to settle, and what it has learnt to do so.
type settlement struct {
	unsettled int              // Open claims.
	pinIndex  int              // Its place in Worker.pinning, plus one.
	rollCalls [2]time.Duration // The latest that it has answered in each entry, by place.
	routed    bool
	status    int // Zero until the upstream answers.
	wantsBody bool
	complete  bool // No more of the response will come.
	holdSeed  uint64
	decision  string
}

// outcome is how an open claim ends.
type outcome struct {
	ready   bool
	charged bool
	cost    amount.Amount
	holds   []string
}

// opened notes the claims that admission left to be settled.
func (r *Request) opened(now time.Duration) {
	for i := range r.claims {
		c := &r.claims[i]
		if !c.open && c.place != nowhere && r.settlesLater(c) {
			c.open = true
			r.unsettled++
		}
	}
	if r.unsettled > 0 && r.pinIndex == 0 {
		if len(r.w.pinning) == 0 {
			r.w.pinnedAt = now
		}
		r.w.pinning = append(r.w.pinning, r)
		r.pinIndex = len(r.w.pinning)
	}
}

// settle ends every open claim whose outcome is known by now.
func (r *Request) settle(now time.Duration) {
	var space [8]outcome
	outcomes := space[:0]
	for i := range r.claims {
		outcomes = append(outcomes, r.outcomeOf(&r.claims[i]))
	}
	r.settleEntry(onAccount, outcomes, now)
	r.settleEntry(onKey, outcomes, now)
	for i, end := range outcomes {
		c := &r.claims[i]
		if !end.ready {
			continue
		}
		if c.place == onProxy && end.cost != c.cost {
			counters, use := r.localCounters(c)
			c.level = counters.Adjust(use, end.cost-c.cost, now).Level
		}
		c.open, c.cost = false, end.cost
		r.unsettled--
	}
	if r.unsettled == 0 {
		r.w.unpin(r)
		r.annotate()
	}
}

func (r *Request) outcomeOf(c *claim) outcome {
	switch {
	case !c.open:
		return outcome{}
	case c.limit.Kind == edgev1.Kind_KIND_IN_FLIGHT:
		return outcome{ready: r.complete}
	case c.limit.OnSuccess && !terms.IsSuccess(r.rules.policy, r.status):
		return outcome{ready: true}
	}
	awaitsResponse := r.wantsBody && !r.complete
	if c.limit.Kind == edgev1.Kind_KIND_GAUGE {
		if awaitsResponse {
			return outcome{}
		}
		return outcome{ready: true, charged: true, cost: c.cost, holds: r.holdIDs(c)}
	}
	switch charge := r.chargeOf(c); {
	case charge.Upload:
		return outcome{ready: r.ended || r.complete, charged: true, cost: c.cost}
	case charge.Final == nil:
		return outcome{ready: true, charged: true, cost: c.cost}
	case awaitsResponse:
		return outcome{}
	}
	cost, read := r.call.Final(c.charge)
	if !read && c.posting != edgev1.Posting_POSTING_KEY {
		r.w.stats.add(statUnreadableCost)
	}
	return outcome{ready: true, charged: true, cost: cost}
}

// holdIDs names the holds that a claim takes or releases. Where the response
// names none to take, each whole unit gets an id that the admin API can list.
func (r *Request) holdIDs(c *claim) []string {
	program := c.release.GetHoldIds()
	if c.release == nil {
		program = r.chargeOf(c).HoldIds
	}
	if program != nil {
		if ids := r.call.HoldIDs(program); len(ids) > 0 {
			if len(ids) > maxHoldsPerRequest {
				r.w.stats.add(statUnreadableCost)
			}
			return ids[:min(len(ids), maxHoldsPerRequest)]
		}
		r.w.stats.add(statUnreadableCost)
	}
	if r.holdSeed == 0 {
		r.holdSeed = r.w.random.Uint64() | 1<<63
	}
	ids := make([]string, min(c.cost.Ceil(), maxHoldsPerRequest))
	for i := range ids {
		ids[i] = "hold_" + strconv.FormatUint(r.holdSeed, 16) + "_" + strconv.Itoa(i+1)
	}
	return ids
}

func (r *Request) settleEntry(where place, outcomes []outcome, now time.Duration) {
	ending, staying := false, false
	for i, end := range outcomes {
		if c := &r.claims[i]; c.place == where && c.open {
			ending, staying = ending || end.ready, staying || !end.ready
		}
	}
	if !ending {
		return
	}
	found := r.revisit(where, now, func(e *entry.Entry) {
		for i, end := range outcomes {
			if c := &r.claims[i]; c.place == where && end.ready {
				r.end(e, c, end, now)
			}
		}
		if e.UsedAt = now; !staying {
			e.Unpin()
		}
	})
	if !found {
		r.w.host.Log(true, "usage was lost: a running request's entry has gone from shared data")
	}
}

func (r *Request) end(e *entry.Entry, c *claim, end outcome, now time.Duration) {
	counter := e.Counter(c.limit, c.period.StartUS)
	if counter == nil {
		return
	}
	if end.charged {
		r.convert(e, c, end.cost, now)
		r.changeHolds(e, counter, c, end.holds, now)
	} else {
		r.refund(e, c)
	}
	if c.limit.Kind != edgev1.Kind_KIND_IN_FLIGHT {
		c.read(e, counter, now)
	}
}

// convert turns a claim's reservation into a charge of cost.
func (r *Request) convert(e *entry.Entry, c *claim, cost amount.Amount, now time.Duration) {
	counter := e.Counter(c.limit, c.period.StartUS)
	counter.Release(c.cost)
	counter.Spend(cost, c.limit, c.cap, now)
	switch {
	case c.limit.Kind == edgev1.Kind_KIND_QUOTA:
		r.record(e, counter, c, cost, 1)
	case c.verdict == shadowed:
		r.record(e, counter, c, 0, 0)
	}
}

func (r *Request) refund(e *entry.Entry, c *claim) {
	e.Counter(c.limit, c.period.StartUS).Release(c.cost)
}

// record tallies usage under the hour in which the request was admitted.
func (r *Request) record(e *entry.Entry, counter *entry.Counter, c *claim, cost amount.Amount, requests int64) {
	if counter == nil {
		return
	}
	usage := entry.Tally{Amount: cost, Requests: requests, Line: entry.Line{
		Key: r.key, Route: r.call.Route().Id, Hour: int32(r.nowUS / time.Hour.Microseconds()),
		Posting: uint8(c.posting), Internal: r.internal,
	}}
	if c.verdict == shadowed {
		usage.ShadowRefusals = 1
	}
	e.Record(counter, usage, r.versions)
}

// changeHolds shares a claim's cost out among its holds, or releases them.
func (r *Request) changeHolds(e *entry.Entry, counter *entry.Counter, c *claim, ids []string, now time.Duration) {
	left := c.cost
	for i, id := range ids {
		change := entry.Hold{Key: r.key, AtUS: r.w.wall(now)}
		if c.release == nil {
			change.Amount, change.AtUS = left/amount.Amount(len(ids)-i), r.nowUS
			if left -= change.Amount; change.Amount == 0 {
				continue
			}
		}
		e.ChangeHold(counter, id, change)
	}
}

// finish settles what is left, since nothing more will be learnt.
func (r *Request) finish() {
	if r.complete {
		return
	}
	if r.complete = true; r.guarded > 0 && r.stage < forwarded {
		r.abandon(r.w.now())
	}
	if r.unsettled > 0 {
		r.call.ResponseEnd()
		r.settle(r.w.now())
	}
}

// abandon gives back the per-IP reservations of a request that was never forwarded.
func (r *Request) abandon(now time.Duration) {
	for i := range r.claims[:r.guarded] {
		if c := &r.claims[i]; c.takesLocal() && r.settlesLater(c) {
			counters, use := r.localCounters(c)
			counters.Adjust(use, -c.cost, now)
		}
	}
	r.guarded = 0
}
