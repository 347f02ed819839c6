package admission

import (
	"slices"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/period"
	"github.com/allotproxy/allot/shared/render"
	"github.com/allotproxy/allot/shared/terms"
)

// ReadMeters turns the checks' readings into the meters of ReadFacts. Of a limit's two caps, the nearer shows.
func (r *Request) ReadMeters() {
	for i := range r.Checks {
		c := &r.Checks[i]
		meter, shown := r.meterOf(c), &r.meters[c.LimitIndex]
		if c.Posting != edgev1.Posting_POSTING_KEY || shown.Max == terms.Unlimited || meter.Remaining < shown.Remaining {
			*shown = meter
		}
	}
}

// meterOf adds grants to both the maximum and the level, which is kept without them.
func (r *Request) meterOf(c *Check) render.Meter {
	used, capacity := c.Level.Plus(c.Granted), c.withGrants(c.Cap.Capacity)
	meter := render.Meter{
		Known: c.Known, Max: c.withGrants(c.Cap.Max), Capacity: capacity, Soft: c.Cap.Soft,
		Used: max(used, 0), Remaining: max(capacity.Plus(-used), 0),
		Charged: c.Charge != nil || r.faulted && r.routeCharges(c.LimitIndex),
		Cost:    c.Cost, Settled: c.Charge != nil && !c.Open && (!c.Deferred || c.Scope != Uncounted),
	}
	if c.Cap.HasAllowance() {
		meter.Max, meter.Capacity = meter.Max-c.Uncovered, meter.Capacity-c.Uncovered
	}
	if c.TooManyValues {
		meter.Remaining = 0
	}
	if meter.Prepaid = c.Cap.Prepaid; c.Cap.Ceiling > 0 {
		meter.Ceiling = c.withGrants(c.stop())
	}
	if meter.Credits = c.Credits; c.Cap.HasAllowance() && c.Credits.Left > 0 {
		meter.Credits.Left = min(c.Credits.Left, meter.Remaining)
	}
	switch {
	case c.resets():
		shown := c.shownPeriod(r.NowUS)
		meter.StartUS, meter.ResetUS, meter.Moved = shown.StartUS, shown.EndUS, shown != c.Period
	case isRate(c.Limit):
		meter.ResetUS = r.NowUS + ceilMicros(c.ResetIn)
	}
	return meter
}

// withGrants raises one of the cap's figures. The grant may have been read under
// earlier terms, and adds nothing to a limit that is now unlimited or not in the plan.
func (c *Check) withGrants(figure amount.Amount) amount.Amount {
	if !c.Cap.HasAllowance() {
		return figure
	}
	return figure.Plus(c.Granted)
}

// shownPeriod is the control plane's period, if it sent one and that has not ended.
func (c *Check) shownPeriod(nowUS int64) period.Period {
	if c.MovedPeriod.EndUS > nowUS {
		return c.MovedPeriod
	}
	return c.Period
}

func (r *Request) routeCharges(index int) bool {
	return slices.ContainsFunc(r.Call.Route().Charges, func(c *edgev1.Charge) bool { return int(c.Limit) == index })
}

func ceilMicros(d time.Duration) int64 { return int64((d + time.Microsecond - 1) / time.Microsecond) }
