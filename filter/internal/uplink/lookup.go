package uplink

import (
	"strings"
	"time"

	"github.com/allotproxy/allot/filter/internal/credential"
	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/fair"
	"github.com/allotproxy/allot/filter/internal/stats"
	"github.com/allotproxy/allot/filter/internal/table"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	lookupsPerCall = 256
	maxLookups     = 4096

	negativeCacheTTL = 30 * time.Second
)

// LookupState is how far a lookup has come.
type LookupState uint8

const (
	// LookupOpen has no answer yet.
	LookupOpen LookupState = iota
	// LookupDone has put the caller's entries in shared data.
	LookupDone
	// LookupUnknown found no such caller.
	LookupUnknown
	// LookupNoRoom found the caller, and no room for its entries.
	LookupNoRoom
)

// Lookup is one question to the control plane, shared by the requests that wait on it.
type Lookup struct {
	credential credential.Credential
	state      LookupState
	waiting    int
	client     table.ID // The network of the request that asked first.
}

// State says how far the lookup has come.
func (l *Lookup) State() LookupState { return l.state }

// Leave says that one request has stopped waiting.
func (l *Lookup) Leave() { l.waiting-- }

// lookups are a worker's open questions, and its memory of credentials that proved unknown.
type lookups struct {
	open  map[credential.Credential]*Lookup
	queue []*Lookup
	// places are shared by client address, so that a flood of invented keys leaves room for a real key's first call.
	places   *fair.Places
	negative []unknownCredential
}

type unknownCredential struct {
	id    table.ID
	until time.Duration
	// news is what Uplink.news gave when the question was sent.
	news uint32
}

func newLookups(buckets uint32) lookups {
	return lookups{open: map[credential.Credential]*Lookup{}, places: fair.New(maxLookups), negative: make([]unknownCredential, buckets/16+1)}
}

func (l *lookups) negativeSlot(id table.ID) *unknownCredential {
	return &l.negative[id[0]%uint64(len(l.negative))]
}

// news rises whenever an unknown credential may have become good.
func (u *Uplink) news() uint32 { return u.policy.Generation + u.control.Additions }

// InNegativeCache reports whether a credential proved unknown a short while ago.
func (u *Uplink) InNegativeCache(c *credential.Credential, now time.Duration) bool {
	slot := u.lookups.negativeSlot(c.ID())
	return slot.id == c.ID() && now < slot.until && slot.news == u.news()
}

// Look joins the open lookup of a credential, or starts one. It gives nil when too many are open.
func (u *Uplink) Look(c credential.Credential, client table.ID) *Lookup {
	l := &u.lookups
	asked := l.open[c]
	if asked == nil {
		if !l.places.Take(client) {
			return nil
		}
		c.Subject = strings.Clone(c.Subject)
		asked = &Lookup{credential: c, client: client}
		l.open[c], l.queue = asked, append(l.queue, asked)
	}
	asked.waiting++
	return asked
}

func (l *lookups) close(asked *Lookup, state LookupState) {
	asked.state = state
	delete(l.open, asked.credential)
	l.places.Return(asked.client)
}

// take moves questions into a call, and drops those that nobody waits for.
func (l *lookups) take(x *exchange) {
	for ; len(l.queue) > 0 && len(x.lookups) < lookupsPerCall; l.queue = l.queue[1:] {
		asked := l.queue[0]
		if l.queue[0] = nil; asked.waiting == 0 {
			l.close(asked, LookupDone)
			continue
		}
		question := &edgev1.Lookup{Subject: asked.credential.Subject}
		if question.Subject == "" {
			question.KeyHash = asked.credential.Hash[:]
		}
		x.lookups, x.request.Lookups = append(x.lookups, asked), append(x.request.Lookups, question)
	}
}

// giveBack queues the questions of a call that failed.
func (l *lookups) giveBack(x *exchange) { l.queue = append(l.queue, x.lookups...) }

// learnCaller files the answer to a lookup.
func (u *Uplink) learnCaller(asked *Lookup, caller *edgev1.Caller, x *exchange, now time.Duration) LookupState {
	u.stats.Add(stats.Lookups)
	c := &asked.credential
	isKey, keyEntry := c.Subject == "", entry.KeyID(c.Owner())
	if caller.Account == nil || isKey && caller.Key == nil {
		*u.lookups.negativeSlot(c.ID()) = unknownCredential{c.ID(), now + negativeCacheTTL, x.news}
		if isKey {
			if known := u.store.Peek(keyEntry); known != nil && known.Hash == c.Hash {
				u.store.Update(keyEntry, now, (*entry.Entry).Revoke)
			}
		}
		return LookupUnknown
	}
	filed := u.store.Upsert(entry.AccountID(caller.Account.Id), now, func(e *entry.Entry) {
		e.LearnAccount(caller.Account, x.generation)
		e.UsedAt = now
	}) && (!isKey || u.store.Upsert(keyEntry, now, func(e *entry.Entry) {
		e.LearnKey(caller, c.Hash, x.generation)
		e.UsedAt = now
	}))
	if !filed {
		return LookupNoRoom
	}
	return LookupDone
}
