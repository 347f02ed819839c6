// Package calendar divides time into one account's periods of one quota. They
// never overlap, however the anchor and the quota's cycle have changed.
//
// A proxy knows only the present anchor and cycle, and names a period by the
// start that period.At gives for them. Calendar.Named finds the period that it means.
package calendar

import (
	"math"
	"slices"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/period"
)

const (
	neverUS = math.MaxInt64
	hourUS  = int64(time.Hour / time.Microsecond)
	dayUS   = 24 * hourUS

	// A change that shifts the turns by less than a period over this is an
	// adjustment of the same turns. Taken as new ones, a shift of seconds could
	// add or lose a whole allowance.
	smallShift = 10
)

// Anchor is where an account's periods were counted from, since a version of the account.
// It is stored as JSON.
type Anchor struct {
	SinceUS   int64 `json:"since"`
	Version   int64 `json:"version"`
	AnchorUS  int64 `json:"anchor"`
	RenewedUS int64 `json:"renewed"`
}

// rule is an anchor and a cycle that were in force together.
type rule struct {
	sinceUS int64
	anchor  Anchor
	cycle   Cycle
}

// at gives the period that a proxy would name at a time, were this rule the only one.
func (r rule) at(atUS int64) period.Period {
	zone := edgev1.Zone{Changes: r.cycle.Changes, Offsets: r.cycle.Offsets}
	limit := edgev1.Limit{Cycle: edgev1.Cycle(r.cycle.Kind), SpanUs: r.cycle.SpanUS, Months: r.cycle.Months, Zone: &zone}
	found := period.At(&limit, r.anchor.AnchorUS, r.anchor.RenewedUS, atUS)
	if found.EndUS != neverUS && atUS < r.anchor.RenewedUS {
		found.EndUS = min(found.EndUS, r.anchor.RenewedUS)
	}
	return found
}

// Calendar is the rules that have been in force, oldest first.
type Calendar []rule

// New makes a calendar. Each list is oldest first, and its first entry counts as having always held.
func New(anchors []Anchor, cycles []Cycle) Calendar {
	current := rule{math.MinInt64, anchors[0], cycles[0]}
	c := Calendar{current}
	for anchors, cycles = anchors[1:], cycles[1:]; len(anchors)+len(cycles) > 0; c = append(c, current) {
		if len(cycles) == 0 || len(anchors) > 0 && anchors[0].SinceUS <= cycles[0].SinceUS {
			current.sinceUS, current.anchor, anchors = max(current.sinceUS, anchors[0].SinceUS), anchors[0], anchors[1:]
		} else {
			current.sinceUS, current.cycle, cycles = max(current.sinceUS, cycles[0].SinceUS), cycles[0], cycles[1:]
		}
	}
	return c
}

// Current gives the open period. It takes the latest change as having happened,
// even if this replica's clock has not reached it.
func (c Calendar) Current(nowUS int64) period.Period {
	last := c[len(c)-1]
	return c.At(max(nowUS, last.sinceUS, last.anchor.RenewedUS))
}

// At gives the period that holds a time.
func (c Calendar) At(atUS int64) period.Period {
	found, _ := c.find(atUS)
	return found
}

// MovedEnd gives the end of the period with a start, if a change came while it was open.
func (c Calendar) MovedEnd(startUS int64) (endUS int64, moved bool) {
	found, changed := c.find(startUS)
	return found.EndUS, changed && found.StartUS == startUS
}

// BegunByChange reports whether a period began because a change ended the one before.
// By the anchor alone it would have begun sooner, in time that the other period has.
func (c Calendar) BegunByChange(startUS int64) bool {
	return slices.ContainsFunc(c[1:], func(r rule) bool { return r.sinceUS == startUS && r.at(startUS).StartUS < startUS })
}

// find also reports whether the period was open at a change.
func (c Calendar) find(atUS int64) (found period.Period, changed bool) {
	current := c[0]
	// carried is the period that was open at the latest change, with the end that this gave it.
	carried := period.Period{StartUS: math.MinInt64, EndUS: math.MinInt64}
	holding := func(atUS int64) period.Period {
		if atUS < carried.EndUS {
			return carried
		}
		regular := current.at(atUS)
		if regular.EndUS != neverUS {
			regular.StartUS = max(regular.StartUS, carried.EndUS)
		}
		return regular
	}
	for _, next := range c[1:] {
		open := holding(next.sinceUS)
		if atUS < open.StartUS || open.EndUS == neverUS && atUS < next.sinceUS {
			break
		}
		carried, current = period.Period{StartUS: open.StartUS, EndUS: newEnd(open, current, next)}, next
	}
	return holding(atUS), atUS < carried.EndUS
}

// newEnd gives the end of the open period after a change of rule.
func newEnd(open period.Period, old, next rule) int64 {
	oldShortest, _ := old.cycle.lengths()
	_, nextLongest := next.cycle.lengths()
	switch renewedUS := next.anchor.RenewedUS; {
	case oldShortest == neverUS, nextLongest == neverUS, nextLongest < oldShortest:
		return next.sinceUS
	case renewedUS > old.anchor.RenewedUS && renewedUS > open.StartUS:
		return min(renewedUS, open.EndUS)
	}
	next.anchor.RenewedUS = 0
	around := next.at(open.EndUS)
	for _, turnUS := range []int64{around.StartUS, around.EndUS} {
		if max(turnUS-open.EndUS, open.EndUS-turnUS) < oldShortest/smallShift {
			return max(turnUS, next.sinceUS)
		}
	}
	return next.at(next.sinceUS).EndUS
}

// Named gives the period that a proxy means by a start, when it knows these versions
// of the account and the policy. It reports false if no rule explains the name.
func (c Calendar) Named(startUS, accountVersion, policyVersion int64) (period.Period, bool) {
	known := slices.IndexFunc(c[1:], func(r rule) bool { return r.anchor.Version > accountVersion || r.cycle.Version > policyVersion })
	if known < 0 {
		known = len(c) - 1
	}
	// The name may be from an earlier rule, since a released filter gives only its latest versions.
	for i := known; i >= 0; i-- {
		named := c[i].at(startUS)
		if named.StartUS == startUS && named.EndUS > c[i].sinceUS {
			if named.EndUS == neverUS {
				return named, true
			}
			return c.At(max(startUS, c[i].sinceUS)), true
		}
	}
	if found := c.At(max(startUS, c[known].sinceUS)); known > 0 && found.EndUS != neverUS {
		return found, true
	}
	return period.Period{}, false
}
