package state

import (
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/internal/admission"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// Settlement is what a request's checks come to.
type Settlement struct {
	// Endings has one element for each check.
	Endings []admission.Ending
	Now     time.Duration
	// ReleasedUS is the control plane's time, if any ending releases holds.
	ReleasedUS int64
}

// Settle ends the open checks whose endings are ready. It reports false if an
// entry has gone from shared data, and its part of the usage with it.
func (r *Reservation) Settle(s *Settlement) (whole bool) {
	whole = true
	for i := range r.shares {
		whole = r.settleEntry(&r.shares[i], s) && whole
	}
	for i, ending := range s.Endings {
		c := &r.request.Checks[i]
		if !ending.Ready {
			continue
		}
		if c.Scope == admission.Local && ending.Cost != c.Cost {
			counters, use := r.localCounter(c)
			c.Level = counters.Adjust(use, ending.Cost-c.Cost, s.Now).Level
		}
		c.Open, c.Cost = false, ending.Cost
		r.open--
	}
	return whole
}

func (r *Reservation) settleEntry(sh *share, s *Settlement) (found bool) {
	ends, stays := false, false
	for i, ending := range s.Endings {
		if c := &r.request.Checks[i]; sh.carries(c) && c.Open {
			ends, stays = ends || ending.Ready, stays || !ending.Ready
		}
	}
	return !ends || r.revisit(sh, s.Now, func(e *entry.Entry) {
		for i := range s.Endings {
			if c := &r.request.Checks[i]; sh.carries(c) && s.Endings[i].Ready {
				r.end(e, c, &s.Endings[i], s)
			}
		}
		if e.UsedAt = s.Now; !stays {
			e.Unpin()
		}
	})
}

func (r *Reservation) end(e *entry.Entry, c *admission.Check, ending *admission.Ending, s *Settlement) {
	e.ReleaseHolds(c.HoldRoom)
	counter := e.Counter(c.Limit, c.Period.StartUS)
	if counter == nil {
		return
	}
	if ending.Charged {
		r.spend(e, c, ending.Cost, s.Now)
		r.changeHolds(e, counter, c, ending.Holds, s.ReleasedUS)
	} else {
		counter.Release(c.Cost)
	}
	counter.EndRequest()
	// The response shows an in-flight limit as it was while the request ran.
	if c.Limit.Kind != edgev1.Kind_KIND_IN_FLIGHT {
		e.Read(counter, c, s.Now)
	}
}

// changeHolds shares a check's cost out among its holds, or releases them.
func (r *Reservation) changeHolds(e *entry.Entry, counter *entry.Counter, c *admission.Check, ids []string, releasedUS int64) {
	left := c.Cost
	for i, id := range ids {
		change := entry.Hold{Key: r.request.Caller.Owner.Key(), AtUS: releasedUS}
		if c.Release == nil {
			change.Amount, change.AtUS = left/amount.Amount(len(ids)-i), r.request.NowUS
			if left -= change.Amount; change.Amount == 0 {
				continue
			}
		}
		e.ChangeHold(counter, id, change)
	}
}
