package uplink

import (
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/table"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	syncPath = "/allot.edge.v1.EdgeService/Sync"

	// A call is full at either bound. With the bucket that crosses it, it stays
	// well within what the control plane accepts.
	fullBatches = 256
	fullBytes   = 256 << 10
	// Requests wait while a worker looks through buckets, so it looks through few at a time.
	maxVisits = 1024
	// An entry that another worker has just reported can wait for the next round.
	justReported = 100 * time.Millisecond
)

// exchange is one Sync call.
type exchange struct {
	request edgev1.SyncRequest
	bytes   int
	lookups []*Lookup
	entries []table.ID // One for each batch.
	// generation and news are the proxy's when the call was made.
	generation, news uint32
}

func (x *exchange) full() bool { return len(x.entries) >= fullBatches || x.bytes >= fullBytes }

func (x *exchange) empty() bool { return len(x.entries)+len(x.lookups) == 0 }

func (x *exchange) add(id table.ID, batch *edgev1.Batch) {
	x.request.Batches, x.entries = append(x.request.Batches, batch), append(x.entries, id)
	x.bytes += batch.SizeVT()
}

// HasUrgentWork reports whether a request waits for something that is yet to be sent.
func (u *Uplink) HasUrgentWork() bool { return len(u.schedule.urgent)+len(u.lookups.queue) > 0 }

// CanSend reports whether the link has room for an urgent call.
func (u *Uplink) CanSend(now time.Duration) bool { return u.link.open(urgentLane, now) }

// Send starts the calls that are wanted and that the link has room for.
func (u *Uplink) Send(now time.Duration) {
	if !u.policy.Ready() {
		return
	}
	for u.link.open(urgentLane, now) && (u.HasUrgentWork() || u.link.down()) {
		x := u.newExchange()
		u.gather(x, urgentLane, now)
		u.lookups.take(x)
		if u.link.failures > 0 {
			u.gather(x, reportLane, now) // While calls fail there is only one, so it carries both.
		}
		if x.empty() && !u.link.down() {
			break
		}
		u.start(x, urgentLane, now)
	}
	for u.link.open(reportLane, now) && u.schedule.inRound() {
		x := u.newExchange()
		if u.gather(x, reportLane, now); x.empty() {
			break
		}
		u.start(x, reportLane, now)
	}
}

func (u *Uplink) newExchange() *exchange {
	return &exchange{generation: u.policy.Generation, news: u.news()}
}

func (u *Uplink) start(x *exchange, which lane, now time.Duration) {
	x.request.Proxy, x.request.PolicyVersion = u.proxy(), u.policy.Version
	body, _ := x.request.MarshalVT() // It fails only for a buffer of the wrong size.
	u.link.calls[which]++
	u.calls.start(syncPath, body, entry.CallTimeout, now, func(a answer) {
		u.link.calls[which]--
		u.receive(x, a)
	})
}

// gather fills a call from the buckets that are due in a lane.
func (u *Uplink) gather(x *exchange, which lane, now time.Duration) {
	next := u.schedule.takeDue
	if which == urgentLane {
		next = u.schedule.takeUrgent
	}
	for visits := 0; !x.full() && visits < maxVisits; visits++ {
		bucket, ok := next()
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
func (u *Uplink) offer(x *exchange, which lane, id table.ID, e *entry.Entry, now time.Duration) bool {
	handBack := u.leaving || u.control.Drain || e.Generation < u.policy.Generation
	if !wantsBatch(e, now, which, handBack) && !u.leavesBehind(e) {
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
	case which == urgentLane:
		return false
	case handBack && e.HoldsLease():
		return true
	}
	return now >= e.Due() && now >= e.SealedAt+justReported
}

func (u *Uplink) receive(x *exchange, a answer) {
	var response edgev1.SyncResponse
	if a.status != statusOK || response.UnmarshalVT(a.body) != nil || !answers(&response, &x.request) {
		u.linkFailed(a)
		u.lookups.giveBack(x)
		for i, id := range x.entries {
			u.store.Update(id, a.now, func(e *entry.Entry) { e.Unsent(x.request.Batches[i].Sequence, a.sentAt) })
			u.schedule.hurry(u.store.Bucket(id))
		}
		return
	}
	u.linkWorked()
	u.observeClock(response.NowUs, a)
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
