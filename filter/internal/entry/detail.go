package entry

import (
	"slices"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/period"
	"github.com/allotproxy/allot/shared/render"
)

// Detail is what callers are shown of a quota beyond its counter. It comes with
// the counter's use, and is zero for most counters.
type Detail struct {
	// Granted is what grants add to the maximum. The counter's use is net of it.
	Granted amount.Amount
	// Period is set when a change of anchor or cycle has made the control plane's
	// period differ from the one that names the counter.
	Period       period.Period
	CeilingShift amount.Amount
	Uncovered    amount.Amount
	Credits      render.Credits
}

// counterDetail is stored only for a counter whose Detail is not zero.
type counterDetail struct {
	Limit   uint64
	StartUS int64
	Detail
}

func (d *counterDetail) isOf(c *Counter) bool {
	return d.Limit == c.limit && d.StartUS == c.startUS && c.kind() == edgev1.Kind_KIND_QUOTA
}

// detail returns what the last receipt said of a counter.
func (e *Entry) detail(c *Counter) Detail {
	for i := range e.details {
		if d := &e.details[i]; d.isOf(c) {
			return d.Detail
		}
	}
	return Detail{}
}

func (e *Entry) learnDetail(c *Counter, lease *edgev1.Lease) {
	if lease.Unavailable || c.kind() != edgev1.Kind_KIND_QUOTA {
		return
	}
	e.forgetDetail(c)
	detail := Detail{
		Granted: amount.Amount(lease.Granted), CeilingShift: amount.Amount(lease.CeilingShift), Uncovered: amount.Amount(lease.Uncovered),
		Period: period.Period{StartUS: lease.PeriodStartUs, EndUS: lease.PeriodEndUs},
	}
	if given := lease.Credits; given != nil {
		detail.Credits = render.Credits{
			Bought: amount.Amount(given.Bought), Expired: amount.Amount(given.Expired), Left: amount.Amount(given.Left), Debt: amount.Amount(given.Debt),
		}
	}
	if detail != (Detail{}) {
		e.details = append(e.details, counterDetail{c.limit, c.startUS, detail})
	}
}

func (e *Entry) forgetDetail(c *Counter) {
	e.details = slices.DeleteFunc(e.details, func(d counterDetail) bool { return d.isOf(c) })
}
