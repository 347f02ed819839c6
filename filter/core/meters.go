package core

import (
	"slices"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/period"
	"github.com/allotproxy/allot/shared/render"
	"github.com/allotproxy/allot/shared/terms"
)

// readMeters turns the claims into what responses show. Of a limit's two caps, the nearer shows.
func (r *Request) readMeters() {
	for i := range r.claims {
		c := &r.claims[i]
		meter, shown := r.meterOf(c), &r.meters[c.index]
		if c.posting != edgev1.Posting_POSTING_KEY || shown.Max == terms.Unlimited || meter.Remaining < shown.Remaining {
			*shown = meter
		}
	}
}

// meterOf adds grants to both the maximum and the level, which is kept net of them.
func (r *Request) meterOf(c *claim) render.Meter {
	used, capacity := c.level.Plus(c.detail.Granted), c.withGrants(c.cap.Capacity)
	meter := render.Meter{
		Known: c.known, Max: c.withGrants(c.cap.Max), Capacity: capacity, Soft: c.cap.Soft,
		Used: max(used, 0), Remaining: max(capacity.Plus(-used), 0),
		Charged: c.charge != uncharged || r.faulted && r.charges(c.index),
	}
	switch {
	case c.resets():
		shown := c.shownPeriod(r.nowUS)
		meter.StartUS, meter.ResetUS = shown.StartUS, shown.EndUS
	case isRate(c.limit):
		meter.ResetUS = r.nowUS + ceilMicros(c.resetIn)
	}
	return meter
}

// withGrants raises one of the cap's figures. The grant may have been read under
// earlier terms, and adds nothing to a limit that is now unlimited or not in the plan.
func (c *claim) withGrants(figure amount.Amount) amount.Amount {
	if !c.hasAllowance() {
		return figure
	}
	return figure.Plus(c.detail.Granted)
}

// shownPeriod is the control plane's period, if it sent one and that has not ended.
func (c *claim) shownPeriod(nowUS int64) period.Period {
	if c.detail.Period.EndUS > nowUS {
		return c.detail.Period
	}
	return c.period
}

func (r *Request) charges(index int) bool {
	return slices.ContainsFunc(r.call.Route().Charges, func(c *edgev1.Charge) bool { return int(c.Limit) == index })
}

func ceilMicros(d time.Duration) int64 { return int64((d + time.Microsecond - 1) / time.Microsecond) }
