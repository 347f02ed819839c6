package uplink

import (
	"strconv"
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/stats"
	"github.com/allotproxy/allot/filter/internal/table"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	syncPath = "/allot.edge.v1.EdgeService/Sync"

	// A call takes no more batches once it reaches either bound. An entry's own bounds keep
	// a batch under half a megabyte, so a call with its lookups stays under one.
	fullBatches = 256
	fullBytes   = 256 << 10
	// Requests wait while a worker looks through buckets, so it looks through few at a time.
	maxVisits = 1024
	// An entry that another worker has just reported can wait for the next round.
	justReported = 100 * time.Millisecond
)

// exchange is one Sync call.
type exchange struct {
	lane    lane
	request edgev1.SyncRequest
	bytes   int
	lookups []*Lookup
	entries []table.ID // One for each batch.
	// generation and news are the proxy's when the call was made.
	generation, news uint32
}

func (x *exchange) full() bool {
	return len(x.entries) >= fullBatches || x.bytes >= fullBytes || x.lane == loneLane && len(x.entries) > 0
}

func (x *exchange) empty() bool { return len(x.entries)+len(x.lookups) == 0 }

func (x *exchange) add(id table.ID, batch *edgev1.Batch) {
	x.request.Batches, x.entries = append(x.request.Batches, batch), append(x.entries, id)
	x.bytes += batch.SizeVT()
}

// HasUrgentWork reports whether a request waits for something that is yet to be sent.
func (u *Uplink) HasUrgentWork() bool { return !u.schedule.urgent.empty() || len(u.lookups.queue) > 0 }

// CanSend reports whether the link has room for an urgent call.
func (u *Uplink) CanSend(now time.Duration) bool { return u.link.open(urgentLane, now) }

// Send starts the calls that are wanted and that the link has room for.
func (u *Uplink) Send(now time.Duration) {
	if !u.policy.Ready() {
		return
	}
	for u.link.open(urgentLane, now) && (u.HasUrgentWork() || u.link.down()) {
		x := u.newExchange(urgentLane)
		u.gather(x, urgentLane, now)
		u.lookups.take(x)
		if u.link.failures > 0 {
			u.gather(x, reportLane, now) // While calls fail there is only one, so it carries both.
		}
		if x.empty() && !u.link.down() {
			break
		}
		u.start(x, now)
	}
	for u.link.open(reportLane, now) && u.schedule.inRound() && u.sendOne(reportLane, now) {
		continue
	}
	if u.keyUses.overdue(now) && u.link.open(reportLane, now) {
		u.start(u.newExchange(reportLane), now)
	}
	if u.link.open(loneLane, now) && !u.schedule.lone.empty() {
		u.sendOne(loneLane, now)
	}
}

// sendOne starts a call of batches alone, and reports whether it found any.
func (u *Uplink) sendOne(which lane, now time.Duration) bool {
	x := u.newExchange(which)
	if u.gather(x, which, now); x.empty() {
		return false
	}
	u.start(x, now)
	return true
}

func (u *Uplink) newExchange(which lane) *exchange {
	return &exchange{lane: which, generation: u.policy.Generation, news: u.news()}
}

func (u *Uplink) start(x *exchange, now time.Duration) {
	x.request.Proxy, x.request.PolicyVersion, x.request.UsedKeys = u.proxy(), u.policy.Version, u.keyUses.waiting
	body, _ := x.request.MarshalVT() // It fails only for a buffer of the wrong size.
	u.keyUses.waiting = u.keyUses.waiting[:0]
	u.link.calls[x.lane]++
	u.calls.start(&call{path: syncPath, body: body, afterFailure: u.link.failures > 0, done: func(a answer) {
		u.link.calls[x.lane]--
		u.receive(x, a)
	}}, now)
}

// gather fills a call from the buckets that are due in a lane.
func (u *Uplink) gather(x *exchange, which lane, now time.Duration) {
	for visits := 0; !x.full() && visits < maxVisits; visits++ {
		bucket, ok := u.schedule.nextFor(which)
		if !ok {
			return
		}
		before := *x
		for !u.store.Visit(bucket, now, func(id table.ID, e *entry.Entry) bool { return u.offer(x, which, id, e, now) }) {
			*x = before
		}
	}
}

// offer adds an entry's batch to a call, if it needs one, and reports whether it did.
// A batch that does not belong in this call is queued for another.
func (u *Uplink) offer(x *exchange, which lane, id table.ID, e *entry.Entry, now time.Duration) bool {
	handBack := u.leaving || u.control.Drain || e.Generation < u.policy.Generation
	if !wantsBatch(e, now, which, handBack) && !u.leavesBehind(e) {
		return false
	}
	if x.full() || e.TravelsAlone() != (x.lane == loneLane) {
		u.schedule.queueOf(e).push(u.store.Bucket(id))
		return false
	}
	x.add(id, e.Send(now, handBack))
	return true
}

func wantsBatch(e *entry.Entry, now time.Duration, which lane, handBack bool) bool {
	switch {
	case e.Open:
		return !e.Sending(now)
	case e.Urgent(now):
		return true
	case which != reportLane:
		return false
	case handBack && e.HoldsLease():
		return true
	}
	return now >= e.Due() && now >= e.SealedAt+justReported
}

func (u *Uplink) receive(x *exchange, a answer) {
	var response edgev1.SyncResponse
	switch {
	case isRefusal(a.status, a.body) && len(x.entries) > 0:
		u.linkWorked()
		u.isolate(x, a)
	case a.status != statusOK || response.UnmarshalVT(a.body) != nil || !answers(&response, &x.request):
		u.linkFailed(a)
		u.resend(x, a, func(*entry.Entry, uint64) {})
	default:
		u.linkWorked()
		u.learn(x, &response, a)
	}
}

// resend queues all that a call carried, and has mark change each entry as well.
func (u *Uplink) resend(x *exchange, a answer, mark func(e *entry.Entry, sequence uint64)) {
	u.lookups.giveBack(x)
	for i, id := range x.entries {
		sequence := x.request.Batches[i].Sequence
		u.store.Update(id, a.now, func(e *entry.Entry) {
			e.Unsent(sequence, a.sentAt)
			mark(e, sequence)
		})
		u.Hurry(u.store.Bucket(id))
	}
}

// isolate handles a call that the control plane refused. Its batches go again one at a
// time, which finds the one at fault. That one is kept, and is tried every few seconds.
func (u *Uplink) isolate(x *exchange, a answer) {
	if x.lane != loneLane {
		u.resend(x, a, (*entry.Entry).Suspect)
		return
	}
	batch, first := x.request.Batches[0], false
	u.stats.Add(stats.RefusedBatches)
	u.store.Update(x.entries[0], a.now, func(e *entry.Entry) { first = e.Refuse(batch.Sequence) })
	if first {
		u.host.Log(true, "the control plane refuses the usage of account "+strconv.Quote(batch.Account)+
			", which is kept and gets the outage rule: status "+strconv.Itoa(a.status))
	}
}

func (u *Uplink) learn(x *exchange, response *edgev1.SyncResponse, a answer) {
	u.observeClock(response.NowUs, a)
	u.observeFeed(response.FeedHead, a.now)
	for i, id := range x.entries {
		batch, receipt := x.request.Batches[i], response.Receipts[i]
		u.store.Update(id, a.now, func(e *entry.Entry) { e.Acknowledge(batch.Sequence, receipt, a.sentAt, a.now) })
		if receipt.Account != nil {
			u.learnAccount(receipt.Account, x.generation, a.now)
		}
	}
	for i, asked := range x.lookups {
		u.lookups.close(asked, u.learnCaller(asked, response.Callers[i], x, a.now))
	}
}

// answers reports whether a response has the shape that its request calls for.
func answers(response *edgev1.SyncResponse, request *edgev1.SyncRequest) bool {
	if len(response.Callers) != len(request.Lookups) || len(response.Receipts) != len(request.Batches) {
		return false
	}
	for i, receipt := range response.Receipts {
		if len(receipt.Leases) != len(request.Batches[i].Reports) {
			return false
		}
	}
	return true
}

// learnAccount passes news of an account to its entry, if the proxy has one.
func (u *Uplink) learnAccount(account *edgev1.Account, generation uint32, now time.Duration) {
	u.store.Update(entry.AccountID(account.Id), now, func(e *entry.Entry) { e.LearnAccount(account, generation) })
}
