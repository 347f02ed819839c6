package core

import (
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/shared/amount"
)

// upload prices more of a body whose length was not declared, as it streams
// through, and cuts it off when the balance runs out.
func (r *Request) upload(size int) {
	// What the host was holding at admission goes on without another event.
	r.uploaded, r.buffered = r.uploaded+int64(r.buffered)+int64(size), 0
	if r.unsettled == 0 {
		return
	}
	for i := range r.claims {
		c := &r.claims[i]
		if !c.open || c.charge == uncharged || !r.chargeOf(c).Upload {
			continue
		}
		r.call.Uploaded(r.uploaded)
		cost, _ := r.call.Final(c.charge)
		if cost <= c.cost {
			continue
		}
		if now := r.w.now(); !r.extend(c, cost-c.cost, now) {
			c.verdict = refused
			r.refuseClaims(now)
			return
		}
	}
}

// extend adds to a claim's reservation. It goes by what is left of the cap, not
// by the lease: to wait for one, the host would have to buffer the upload.
func (r *Request) extend(c *claim, extra amount.Amount, now time.Duration) (fits bool) {
	if c.place == onProxy {
		counters, use := r.localCounters(c)
		reading := counters.Take(use, extra, now)
		c.level, fits = reading.Level, !reading.Short || !r.enforced(c)
	} else {
		r.revisit(c.place, now, func(e *entry.Entry) {
			counter := e.Counter(c.limit, c.period.StartUS)
			if fits = counter != nil; !fits {
				return
			}
			c.read(e, counter, now)
			if fits = !r.enforced(c) || !c.full(extra); fits {
				counter.Reserve(extra)
				c.level, e.UsedAt = c.level.Plus(extra), now
			}
		})
	}
	if fits {
		c.cost += extra
	}
	return fits
}
