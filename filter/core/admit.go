package core

import (
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// demand remembers which of a request's claims are in an entry's next batch.
type demand struct {
	sequence uint64
	limits   uint64 // One bit for each of the policy's limits.
}

// admit reserves from every limit or from none, then forwards, refuses or parks
// the request. With loaded set, the caller's entries are already in the slots.
func (r *Request) admit(now time.Duration, loaded bool) {
	public := r.call.Route().Access == edgev1.Access_ACCESS_PUBLIC
	// Another pass follows only a lost race, which another worker has won.
	for ; r.stage == admitting; loaded = false {
		if !loaded && !public && !r.resolve(now) {
			return
		}
		r.nowUS = r.w.wall(now)
		r.listClaims()
		switch overall := r.judge(now); {
		case overall == short || overall == uninformed:
			if r.ask(now) {
				r.hold(now, outageMessage)
				return
			}
		case r.faulted:
			r.readMeters()
			r.refuse(&r.fault, now)
		case overall == refused:
			r.refuseClaims(now)
		case overall == unavailable:
			r.readMeters()
			r.unavailable(now, outageMessage)
		default:
			r.commit(overall, now)
		}
	}
}

// ask adds what the request lacks to its entries' next batches. It reports
// false if another worker wrote one of them first.
func (r *Request) ask(now time.Duration) bool {
	for _, where := range [...]place{onKey, onAccount} {
		if !r.waitsOn(where) {
			continue
		}
		s, asked := r.w.slotAt(where), r.asked[where]
		if asked.sequence != s.Sequence {
			asked = demand{sequence: s.Sequence}
		}
		changed := false
		for i := range r.claims {
			c := &r.claims[i]
			// It asks for what it has too, which a batch that hands back leases would otherwise take away.
			if c.place != where || !c.waits() && c.verdict != passed {
				continue
			}
			counter, bit := s.Counter(c.limit, c.period.StartUS), uint64(1)<<c.index
			if c.verdict == uninformed && !counter.Queried {
				counter.Query()
				changed = true
			}
			if need := r.need(c); r.enforced(c) && need > 0 && asked.limits&bit == 0 {
				counter.Await(need, c.verdict == passed)
				asked.limits, changed = asked.limits|bit, true
			}
		}
		if s.UsedAt = now; changed && !r.w.store(s, now) {
			return false
		}
		if index := r.w.entries.Index(s.id); !s.Sending(now) && (s.Open || s.Urgent(now)) {
			r.w.schedule.hurry(index)
		}
		r.asked[where] = asked
		r.awaitEntry(s)
	}
	return true
}

func (c *claim) waits() bool { return c.verdict == short || c.verdict == uninformed }

func (r *Request) waitsOn(where place) bool {
	for i := range r.claims {
		if c := &r.claims[i]; c.place == where && c.waits() {
			return true
		}
	}
	return false
}

// commit takes what every claim was judged to have room for, and forwards the
// request. If another worker got in between, it takes nothing.
func (r *Request) commit(overall verdict, now time.Duration) {
	switch r.takeLocal(now) {
	case unavailable:
		r.unavailable(now, tableFullMessage)
		return
	case refused:
		return
	default:
	}
	// Only the last write may charge: a charge can be reported, and so be past
	// undoing, before the next write fails.
	usesKey, usesAccount := r.uses(onKey), r.uses(onAccount)
	if usesKey && !r.take(onKey, !usesAccount, now) {
		r.untakeLocal(len(r.claims), now)
		return
	}
	overtaken := usesKey && usesAccount && !r.w.follow(&r.w.account, &r.w.key)
	if overtaken || usesAccount && !r.take(onAccount, true, now) {
		if usesKey {
			r.untakeKey(now)
		}
		r.untakeLocal(len(r.claims), now)
		return
	}
	if usesKey && usesAccount {
		r.chargeKey(now)
	}
	r.opened(now)
	r.readMeters()
	if r.call.Route().Access == edgev1.Access_ACCESS_USAGE {
		r.answerUsage(now)
		return
	}
	r.forward(r.admission(overall))
}

// uses reports whether admission writes the entry at a place.
func (r *Request) uses(where place) bool {
	for i := range r.claims {
		c := &r.claims[i]
		if c.place == where && (c.charge != uncharged || c.release != nil) || where == onAccount && r.shadowsRate(c) {
			return true
		}
	}
	return false
}

// shadowsRate reports whether a claim outside the entries has a shadow refusal for the account to report.
func (r *Request) shadowsRate(c *claim) bool {
	return c.verdict == shadowed && c.place >= onProxy && c.limit.Base.Per != edgev1.Per_PER_IP
}

// take reserves in one entry. With charging set, it also charges what does not wait for the response.
func (r *Request) take(where place, charging bool, now time.Duration) bool {
	s := r.w.slotAt(where)
	s.UsedAt = now
	for i := range r.claims {
		c := &r.claims[i]
		if where == onAccount && r.shadowsRate(c) {
			r.record(&s.Entry, s.Counter(c.limit, 0), c, 0, 0)
		}
		if c.place != where || c.charge == uncharged {
			continue
		}
		counter := s.Counter(c.limit, c.period.StartUS)
		if asked := r.asked[where]; asked.sequence == s.Sequence && asked.limits&(1<<c.index) != 0 {
			counter.Withdraw(r.need(c))
		}
		if r.enforced(c) && r.need(c) > 0 {
			counter.Step = r.need(c)
		}
		if !charging {
			counter.Tentative += c.cost
		}
		if counter.Reserve(c.cost); charging && !r.settlesLater(c) {
			r.convert(&s.Entry, c, c.cost, now)
		}
		c.read(&s.Entry, counter, now)
	}
	if r.pins(where) || !charging {
		s.Pin(now)
		r.rollCalls[where] = s.RollCallAt
	}
	return r.w.store(s, now)
}

// pins reports whether the request has to come back to the entry at a place.
func (r *Request) pins(where place) bool {
	for i := range r.claims {
		if c := &r.claims[i]; c.place == where && r.settlesLater(c) {
			return true
		}
	}
	return false
}

func (r *Request) untakeKey(now time.Duration) {
	r.revisit(onKey, now, func(e *entry.Entry) {
		r.endTentative(e)
		for i := range r.claims {
			if c := &r.claims[i]; c.place == onKey && c.charge != uncharged {
				r.refund(e, c)
			}
		}
		e.Unpin()
	})
}

func (r *Request) chargeKey(now time.Duration) {
	r.revisit(onKey, now, func(e *entry.Entry) {
		r.endTentative(e)
		for i := range r.claims {
			if c := &r.claims[i]; c.place == onKey && c.charge != uncharged && !r.settlesLater(c) {
				r.convert(e, c, c.cost, now)
			}
		}
		if !r.pins(onKey) {
			e.Unpin()
		}
	})
}

func (r *Request) endTentative(key *entry.Entry) {
	for i := range r.claims {
		if c := &r.claims[i]; c.place == onKey && c.charge != uncharged {
			counter := key.Counter(c.limit, c.period.StartUS)
			counter.Tentative = max(counter.Tentative-c.cost, 0)
		}
	}
}

// takeLocal charges the local counters, all or none. A refusal means that
// another worker took the room since they were judged.
func (r *Request) takeLocal(now time.Duration) verdict {
	for i := r.guarded; i < len(r.claims); i++ {
		c := &r.claims[i]
		if !c.takesLocal() {
			continue
		}
		counters, use := r.localCounters(c)
		reading := counters.Take(use, c.cost, now)
		if !r.enforced(c) && (reading.TableFull || reading.Short) {
			c.cost = 0
			continue
		}
		if reading.TableFull || reading.Short {
			r.untakeLocal(i, now)
			if reading.Short {
				return refused
			}
			r.w.stats.add(statTableFull)
			return unavailable
		}
		c.level, c.resetIn = reading.Level, reading.ResetIn
	}
	return passed
}

func (c *claim) takesLocal() bool { return c.place == onProxy && c.charge != uncharged && c.cost > 0 }

// untakeLocal undoes takeLocal for the claims before end.
func (r *Request) untakeLocal(end int, now time.Duration) {
	for i := r.guarded; i < end; i++ {
		if c := &r.claims[i]; c.takesLocal() {
			counters, use := r.localCounters(c)
			counters.Adjust(use, -c.cost, now)
		}
	}
}
