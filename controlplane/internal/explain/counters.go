package explain

import (
	"time"

	"github.com/allotproxy/allot/internal/admission"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// counters has what the request has taken from each limit. They are otherwise
// unused, and the proxy holds all of each. It implements admission.Counters.
type counters []amount.Amount

func (taken counters) Leased(c *admission.Check, lease *admission.Lease) bool {
	c.Reading, *lease = taken.read(c), admission.Lease{Current: true, Covers: true}
	return true
}

func (taken counters) Local(c *admission.Check) bool {
	c.Reading = taken.read(c)
	return c.Need <= c.Cap.Capacity
}

func (taken counters) read(c *admission.Check) admission.Reading {
	reading := admission.Reading{Known: true, Level: taken[c.LimitIndex]}
	switch {
	case c.Limit.Kind == edgev1.Kind_KIND_BUCKET:
		reading.ResetIn = c.Cap.RefillTime(c.Limit, reading.Level)
	case c.Limit.Kind == edgev1.Kind_KIND_WINDOW && reading.Level > 0:
		reading.ResetIn = time.Duration(c.Limit.SpanUs) * time.Microsecond
	}
	return reading
}

// set makes a cost all that the request has taken from a check's counter.
func (taken counters) set(c *admission.Check, cost amount.Amount) {
	// A rate limit in shadow mode counts only what it would have admitted.
	if c.Scope == admission.Local && c.Verdict == admission.Shadowed {
		cost = 0
	}
	if taken[c.LimitIndex] = cost; c.Scope != admission.Uncounted {
		c.Reading = taken.read(c)
	}
}

func (taken counters) commit(checks []admission.Check) {
	for i := range checks {
		if c := &checks[i]; c.Charge != nil {
			taken.set(c, c.Cost)
		}
	}
}
