package calendar

import (
	"fmt"
	"slices"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// Cycle is how a quota reset, since a version of the policy. It is stored as JSON.
type Cycle struct {
	SinceUS int64 `json:"since"`
	Version int64 `json:"version"`
	// Kind is an edgev1.Cycle.
	Kind   int32  `json:"kind"`
	SpanUS int64  `json:"span"`
	Months uint32 `json:"months,omitempty"`
	// Changes and Offsets are those of an edgev1.Zone. Its name would not do,
	// since a later release may know other rules, which must not move past periods.
	Changes []int64 `json:"changes,omitempty"`
	Offsets []int32 `json:"offsets,omitempty"`
}

// CycleOf gives a quota's cycle, as if it had always had it.
func CycleOf(quota *edgev1.Limit) Cycle {
	return Cycle{
		Kind: int32(quota.Cycle), SpanUS: quota.SpanUs, Months: quota.Months,
		Changes: quota.Zone.GetChanges(), Offsets: quota.Zone.GetOffsets(),
	}
}

// Same reports whether two cycles give the same periods.
func (c Cycle) Same(other Cycle) bool {
	return c.Kind == other.Kind && c.SpanUS == other.SpanUS && c.Months == other.Months &&
		slices.Equal(c.Changes, other.Changes) && slices.Equal(c.Offsets, other.Offsets)
}

// lengths gives the shortest and the longest period of the cycle, to within a day for several months.
// It leaves out changes of the clocks, so that a day in one zone is no shorter than a day in another.
func (c Cycle) lengths() (shortestUS, longestUS int64) {
	switch edgev1.Cycle(c.Kind) {
	case edgev1.Cycle_CYCLE_HOUR:
		return hourUS, hourUS
	case edgev1.Cycle_CYCLE_DAY:
		return dayUS, dayUS
	case edgev1.Cycle_CYCLE_WEEK:
		return 7 * dayUS, 7 * dayUS
	case edgev1.Cycle_CYCLE_MONTH, edgev1.Cycle_CYCLE_ANCHORED_MONTH:
		return c.monthsUS() - 2*dayUS, c.monthsUS() + dayUS
	case edgev1.Cycle_CYCLE_ANCHORED_SPAN:
		return c.SpanUS, c.SpanUS
	default:
		return neverUS, neverUS
	}
}

func (c Cycle) monthsUS() int64 { return int64(max(c.Months, 1)) * 365 / 12 * dayUS }

// UsualLengthUS takes a month as 30 days, and a year as 365.
func (c Cycle) UsualLengthUS() int64 {
	shortestUS, longestUS := c.lengths()
	if shortestUS != longestUS {
		return c.monthsUS()
	}
	return shortestUS
}

// Unit gives a quota's period in a policy's words, such as "day" or "3 months".
// It is empty for an anchored span, and for a limit that never resets.
func Unit(quota *edgev1.Limit) string {
	switch cycle, months := quota.Cycle, quota.Months; {
	case cycle == edgev1.Cycle_CYCLE_HOUR:
		return "hour"
	case cycle == edgev1.Cycle_CYCLE_DAY:
		return "day"
	case cycle == edgev1.Cycle_CYCLE_WEEK:
		return "week"
	case cycle != edgev1.Cycle_CYCLE_MONTH && cycle != edgev1.Cycle_CYCLE_ANCHORED_MONTH:
		return ""
	case months <= 1:
		return "month"
	case months == 12:
		return "year"
	case months%12 == 0:
		return fmt.Sprintf("%d years", months/12)
	default:
		return fmt.Sprintf("%d months", months)
	}
}
