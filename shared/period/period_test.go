package period_test

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/allotproxy/allot/internal/seeded"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/period"
)

const day = 24 * time.Hour

func micros(t *testing.T, text string) int64 {
	t.Helper()
	if text == "" {
		return 0
	}
	moment, err := time.Parse(time.DateTime, text)
	if err != nil {
		t.Fatal(err)
	}
	return moment.UnixMicro()
}

func TestAt(t *testing.T) {
	const (
		month    = edgev1.Cycle_CYCLE_MONTH
		anchored = edgev1.Cycle_CYCLE_ANCHORED_MONTH
		span     = edgev1.Cycle_CYCLE_ANCHORED_SPAN
		last     = "2027-01-31 09:30:00"
	)
	for _, test := range []struct {
		name                             string
		cycle                            edgev1.Cycle
		anchor, renewed, now, start, end string
	}{
		{"hour", edgev1.Cycle_CYCLE_HOUR, last, "", "2027-03-01 10:59:59.999999", "2027-03-01 10:00:00", "2027-03-01 11:00:00"},
		{"day", edgev1.Cycle_CYCLE_DAY, last, "", "2027-03-01 00:00:00", "2027-03-01 00:00:00", "2027-03-02 00:00:00"},
		{"a Sunday ends its week", edgev1.Cycle_CYCLE_WEEK, last, "", "2027-01-03 23:00:00", "2026-12-28 00:00:00", "2027-01-04 00:00:00"},
		{"31 January at noon has 43,200 s left", month, last, "", "2027-01-31 12:00:00", "2027-01-01 00:00:00", "2027-02-01 00:00:00"},
		{"the 31st clamps", anchored, last, "", "2027-02-28 09:29:59.999999", last, "2027-02-28 09:30:00"},
		{"the boundary is in the new period", anchored, last, "", "2027-02-28 09:30:00", "2027-02-28 09:30:00", "2027-03-31 09:30:00"},
		{"the 31st comes back", anchored, last, "", "2027-04-01 00:00:00", "2027-03-31 09:30:00", "2027-04-30 09:30:00"},
		{"leap year", anchored, last, "", "2028-02-01 00:00:00", "2028-01-31 09:30:00", "2028-02-29 09:30:00"},
		{"a month before the anchor", anchored, last, "", "2026-12-01 00:00:00", "2026-11-30 09:30:00", "2026-12-31 09:30:00"},
		{"thirty days", span, last, "", "2027-03-02 09:30:00", "2027-03-02 09:30:00", "2027-04-01 09:30:00"},
		{"thirty days before the anchor", span, last, "", "2027-01-31 09:29:59", "2027-01-01 09:30:00", last},
		{"a renewal starts the period", month, "", "2027-03-10 08:00:00", "2027-03-10 08:00:00", "2027-03-10 08:00:00", "2027-04-01 00:00:00"},
		{"a renewal still to come", month, "", "2027-03-10 08:00:00", "2027-03-10 07:00:00", "2027-03-01 00:00:00", "2027-04-01 00:00:00"},
		{"a renewal in an earlier period", month, "", "2027-03-10 08:00:00", "2027-04-02 00:00:00", "2027-04-01 00:00:00", "2027-05-01 00:00:00"},
	} {
		t.Run(test.name, func(t *testing.T) {
			limit := &edgev1.Limit{Cycle: test.cycle, SpanUs: (30 * day).Microseconds()}
			got := period.At(limit, micros(t, test.anchor), micros(t, test.renewed), micros(t, test.now))
			if want := (period.Period{StartUS: micros(t, test.start), EndUS: micros(t, test.end)}); got != want {
				t.Errorf("got %v to %v", time.UnixMicro(got.StartUS).UTC(), time.UnixMicro(got.EndUS).UTC())
			}
		})
	}
}

func TestOnePeriodForEver(t *testing.T) {
	for name, limit := range map[string]*edgev1.Limit{
		"never":         {Cycle: edgev1.Cycle_CYCLE_NEVER},
		"no length":     {Cycle: edgev1.Cycle_CYCLE_ANCHORED_SPAN},
		"unknown cycle": {Cycle: 99},
	} {
		if got := period.At(limit, 5, 7, 9); got != (period.Period{EndUS: math.MaxInt64}) {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

// turnsAt is the naive twin: it says whether a period starts at a moment, by looking at the calendar.
func turnsAt(limit *edgev1.Limit, anchor, moment time.Time) bool {
	midnight := moment.Hour() == 0
	switch limit.Cycle {
	case edgev1.Cycle_CYCLE_DAY:
		return midnight
	case edgev1.Cycle_CYCLE_WEEK:
		return midnight && moment.Weekday() == time.Monday
	case edgev1.Cycle_CYCLE_MONTH:
		return midnight && moment.Day() == 1
	case edgev1.Cycle_CYCLE_ANCHORED_SPAN:
		return moment.Sub(anchor).Microseconds()%limit.SpanUs == 0
	case edgev1.Cycle_CYCLE_ANCHORED_MONTH:
		clamped := moment.Day() < anchor.Day() && moment.Add(day).Day() == 1
		return moment.Hour() == anchor.Hour() && (moment.Day() == anchor.Day() || clamped)
	default:
		return true
	}
}

func TestAtAgreesWithWalkingTheCalendar(t *testing.T) {
	hours := rapid.Custom(func(t *rapid.T) time.Time {
		// Late days, where clamping happens, are as likely as the others.
		day := rapid.OneOf(rapid.IntRange(1, 27), rapid.IntRange(28, 31)).Draw(t, "day")
		month := time.Month(rapid.IntRange(1, 12).Draw(t, "month"))
		return time.Date(rapid.IntRange(1968, 2101).Draw(t, "year"), month, day, rapid.IntRange(0, 23).Draw(t, "hour"), 0, 0, 0, time.UTC)
	})
	seeded.Check(t, func(t *rapid.T) {
		anchor, hour := hours.Draw(t, "anchor"), hours.Draw(t, "now")
		now := hour.UnixMicro() + rapid.Int64Range(0, time.Hour.Microseconds()-1).Draw(t, "within the hour")
		span := rapid.Int64Range(1, 1000).Draw(t, "span") * time.Hour.Microseconds()
		for cycle := edgev1.Cycle_CYCLE_HOUR; cycle <= edgev1.Cycle_CYCLE_ANCHORED_MONTH; cycle++ {
			limit := &edgev1.Limit{Cycle: cycle, SpanUs: span}
			start, end := hour, hour.Add(time.Hour)
			for !turnsAt(limit, anchor, start) {
				start = start.Add(-time.Hour)
			}
			for !turnsAt(limit, anchor, end) {
				end = end.Add(time.Hour)
			}
			want := period.Period{StartUS: start.UnixMicro(), EndUS: end.UnixMicro()}
			if got := period.At(limit, anchor.UnixMicro(), 0, now); got != want {
				t.Fatalf("%v: got %v, want %v", cycle, got, want)
			}
		}
	})
}

func TestSeveralMonths(t *testing.T) {
	const anchor = "2028-02-29 09:30:00"
	for _, test := range []struct {
		cycle           edgev1.Cycle
		months          uint32
		now, start, end string
	}{
		{edgev1.Cycle_CYCLE_MONTH, 3, "2027-06-30 23:59:59", "2027-04-01 00:00:00", "2027-07-01 00:00:00"},
		{edgev1.Cycle_CYCLE_MONTH, 12, "1969-12-31 00:00:00", "1969-01-01 00:00:00", "1970-01-01 00:00:00"},
		{edgev1.Cycle_CYCLE_ANCHORED_MONTH, 12, "2032-02-29 09:29:59", "2031-02-28 09:30:00", "2032-02-29 09:30:00"},
		{edgev1.Cycle_CYCLE_ANCHORED_MONTH, 5, "2027-05-01 00:00:00", "2027-04-29 09:30:00", "2027-09-29 09:30:00"},
	} {
		got := period.At(&edgev1.Limit{Cycle: test.cycle, Months: test.months}, micros(t, anchor), 0, micros(t, test.now))
		if want := (period.Period{StartUS: micros(t, test.start), EndUS: micros(t, test.end)}); got != want {
			t.Errorf("%+v: got %v to %v", test, time.UnixMicro(got.StartUS).UTC(), time.UnixMicro(got.EndUS).UTC())
		}
	}
}

// Real zones are tested in controlplane/internal/timezone, which has their tables.
func TestAtDoesNotAllocate(t *testing.T) {
	for _, zone := range []*edgev1.Zone{nil, {Changes: []int64{2e9}, Offsets: []int32{7200, 3600}}, {Changes: []int64{1}}} {
		for cycle := edgev1.Cycle_CYCLE_HOUR; cycle <= edgev1.Cycle_CYCLE_ANCHORED_MONTH; cycle++ {
			limit := &edgev1.Limit{Cycle: cycle, SpanUs: day.Microseconds(), Months: 3, Zone: zone}
			if count := testing.AllocsPerRun(10, func() { period.At(limit, 1e15, 0, 2e15) }); count != 0 {
				t.Errorf("%v: %v allocations", cycle, count)
			}
		}
	}
}
