package uplink

import (
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/stats"
	"github.com/allotproxy/allot/filter/internal/table"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	watchPath = "/allot.edge.v1.EdgeService/Watch"
	watchWait = 10 * time.Second

	// One worker, the leader, watches for the proxy. If its VM dies, another takes over after leaderTTL.
	leaderTTL = 750 * time.Millisecond
	// Back-off from a failed Watch stays short, since it delays every push.
	lastWatchBackOff = 500 * time.Millisecond
)

type watcher struct {
	backOff
	key     string
	token   uint64
	leading bool
	checkAt time.Duration
	// poll is the open Watch, if any.
	poll *call
}

// leader is the record in shared data that says which worker watches.
type leader struct {
	Token uint64
	Until time.Duration
}

// lead makes or keeps this worker the leader, unless another is.
func (w *watcher) lead(shared table.Shared, now time.Duration) bool {
	var current leader
	data, version := shared.Load(w.key)
	table.CutFlat(data, &current)
	if current.Token != w.token && now < current.Until {
		return false
	}
	return shared.Store(w.key, table.AppendFlat(nil, &leader{w.token, now + leaderTTL}), version)
}

// Watch keeps the proxy's long poll open, if this worker is the leader.
func (u *Uplink) Watch(now time.Duration) {
	w := &u.watcher
	if now >= w.checkAt {
		w.checkAt = now + leaderTTL/4
		w.leading = !u.leaving && w.lead(u.host, now)
	}
	if !w.leading {
		return
	}
	behind := u.isBehind(now)
	if behind && w.poll != nil && w.poll.wait > 0 {
		u.calls.finish(w.poll, statusCancelled, nil, now)
	}
	if w.poll != nil || now < w.retryAt {
		return
	}
	// A Watch that does not wait is repeated if it is slow, so a sick replica cannot hold it up.
	wait := watchWait
	if behind || w.failures > 0 || len(u.control.epoch) == 0 {
		wait = 0
	}
	request := &edgev1.WatchRequest{
		Proxy: u.proxy(), Epoch: string(u.control.epoch), Cursor: u.control.Cursor, PolicyVersion: u.control.PolicyVersion,
		WaitUs: wait.Microseconds(),
	}
	body, _ := request.MarshalVT() // It fails only for a buffer of the wrong size.
	w.poll = &call{path: watchPath, body: body, wait: wait, done: func(a answer) {
		w.poll = nil
		u.receiveNews(request, a)
	}}
	u.calls.start(w.poll, now)
}

// observeFeed notes that the answer to a Sync knows of changes that the Watch has yet to bring.
func (u *Uplink) observeFeed(head int64, now time.Duration) {
	if head > u.control.Cursor && u.control.behindSince == 0 {
		u.updateControl(now, func(c *control) {
			if head > c.Cursor && c.behindSince == 0 {
				c.behindSince = now
			}
		})
	}
}

// isBehind reports whether those changes are so late that the Watch must be stuck on a sick replica, or lost.
func (u *Uplink) isBehind(now time.Duration) bool {
	return u.control.behindSince != 0 && now >= u.control.behindSince+leastPatience
}

func (u *Uplink) receiveNews(request *edgev1.WatchRequest, a answer) {
	var news edgev1.WatchResponse
	if a.status == statusCancelled {
		return
	}
	if a.status != statusOK || news.UnmarshalVT(a.body) != nil {
		u.stats.Add(stats.CallFailures)
		u.watchFailed("no changes are arriving: "+explainStatus(a.status), a.now)
		u.watcher.retryAt = min(u.watcher.retryAt, a.now+lastWatchBackOff)
		return
	}
	if u.Refresh(a.now); u.control.Cursor != request.Cursor || string(u.control.epoch) != request.Epoch {
		return // Another worker took over, and has moved on.
	}
	newPolicy := false
	// Without the wait, the reading could be any time in it, and an idle proxy's fast clock would never be corrected.
	a.sentAt = min(a.sentAt+time.Duration(news.WaitedUs)*time.Microsecond, a.now)
	u.observeClock(news.NowUs, a)
	if len(news.Policy) == 0 {
		u.watcher.backOff = backOff{}
	} else if err := u.sharePolicy(news.Policy, news.PolicyVersion); err != nil {
		u.watchFailed("keeping the last good policy: "+err.Error(), a.now)
	} else {
		u.watcher.backOff, newPolicy = backOff{}, true
	}
	distrust, added := newPolicy || news.Missed || news.Epoch != request.Epoch, false
	for _, change := range news.Changes {
		u.apply(change, a.now)
		distrust, added = distrust || change.Everything, added || change.CredentialsAdded
	}
	u.updateControl(a.now, func(c *control) {
		c.epoch, c.Cursor, c.Drain = append(c.epoch[:0], news.Epoch...), news.Cursor, news.Drain
		c.behindSince = 0
		if newPolicy {
			c.PolicyVersion = news.PolicyVersion
		}
		if distrust {
			c.Generation++
		}
		if added {
			c.Additions++
		}
	})
}

// watchFailed logs a failure that persists, once.
func (u *Uplink) watchFailed(message string, now time.Duration) {
	if u.watcher.fail(now, u.random); u.watcher.failures == failuresInOutage {
		u.host.Log(true, message)
	}
}

func (u *Uplink) apply(change *edgev1.Change, now time.Duration) {
	if change.RevokedKey != 0 {
		u.store.Update(entry.KeyID(owner.ID(change.RevokedKey)), now, (*entry.Entry).Revoke)
	}
	if change.Account != nil {
		u.learnAccount(change.Account, u.policy.Generation, now)
	}
	for _, r := range change.Restrictions {
		u.store.Update(entry.KeyID(owner.ID(r.Secret)), now, func(e *entry.Entry) { e.Restrict(r, change.Account.GetVersion()) })
	}
	for _, holder := range change.Recalls {
		u.store.Update(u.entryOf(holder), now, (*entry.Entry).Recall)
	}
	for _, holder := range change.Refreshes {
		u.store.Update(u.entryOf(holder), now, (*entry.Entry).Refresh)
	}
}

func (u *Uplink) entryOf(holder *edgev1.Holder) table.ID {
	return u.store.EntryOf(owner.Owner{Account: holder.Account, ID: owner.ID(holder.Key), IsValue: holder.IsValue})
}
