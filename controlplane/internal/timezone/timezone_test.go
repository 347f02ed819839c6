package timezone_test

import (
	"archive/zip"
	"io/fs"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/timezone"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/period"
)

const day = 24 * time.Hour

// The ten years have changes that the database lists, and later ones that it gives by a rule.
var from, until = date(2021, 1, 1, 0, 0), date(2031, 1, 1, 0, 0)

func date(year, month, day, hour, minute int) time.Time {
	return time.Date(year, time.Month(month), day, hour, minute, 0, 0, time.UTC)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// clock is the naive twin: it finds a turn by watching Go's local time. Local times are written as UTC.
type clock struct {
	location *time.Location
	// daily has the offset at the start of each UTC day, from a year before the walk.
	daily []time.Duration
}

var firstDay = from.AddDate(-1, 0, -7)

func newClock(location *time.Location) clock {
	c := clock{location: location}
	for at, last := firstDay, until.AddDate(1, 0, 7); at.Before(last); at = at.Add(day) {
		c.daily = append(c.daily, c.shows(at).Sub(at))
	}
	return c
}

func (c clock) shows(at time.Time) time.Time {
	_, offset := at.In(c.location).Zone()
	return at.Add(time.Duration(offset) * time.Second)
}

func (c clock) reaches(local time.Time) time.Time {
	i := (local.Unix() - firstDay.Unix()) / 86400
	before, after := c.daily[i-1], c.daily[i+2]
	at := local.Add(-max(before, after))
	for before != after && c.shows(at).Before(local) {
		at = at.Add(time.Minute)
	}
	return at
}

//nolint:thelper // It runs millions of times, and t.Helper would take most of that time.
func wantPeriod(t *testing.T, limit *edgev1.Limit, anchor, start, end time.Time) {
	want := period.Period{StartUS: start.UnixMicro(), EndUS: end.UnixMicro()}
	// An hour in, a clock that was set back may show a time before the turn.
	for _, atUS := range [...]int64{want.StartUS, min(want.StartUS+time.Hour.Microseconds(), want.EndUS-1), want.EndUS - 1} {
		if got := period.At(limit, anchor.UnixMicro(), 0, atUS); got != want {
			t.Helper()
			t.Fatalf("%s, %v of %d months or %d us, at %v: got %v to %v, want %v to %v", limit.Zone.GetName(), limit.Cycle, limit.Months, limit.SpanUs,
				time.UnixMicro(atUS).UTC(), time.UnixMicro(got.StartUS).UTC(), time.UnixMicro(got.EndUS).UTC(), start, end)
		}
	}
}

// walk checks every period of the ten years. The origin is a local time at which one starts.
func (c clock) walk(t *testing.T, limit *edgev1.Limit, origin time.Time, months, days int) {
	t.Helper()
	anchor := c.reaches(origin)
	origin = c.shows(anchor)
	for n, start := 1, anchor; start.Before(until); n++ {
		turn := origin.Add(time.Duration(n*days) * day)
		if months > 0 {
			if turn = origin.AddDate(0, n*months, 0); turn.Day() != origin.Day() {
				turn = turn.AddDate(0, 0, -turn.Day())
			}
		}
		end := c.reaches(turn)
		wantPeriod(t, limit, anchor, start, end)
		start = end
	}
}

// walkHours checks every hour of each day on which the clocks change, and of one day in a hundred besides.
func (c clock) walkHours(t *testing.T, limit *edgev1.Limit) {
	t.Helper()
	for i := range len(c.daily) - 1 {
		step := 15 * time.Minute
		if c.daily[i] != c.daily[i+1] {
			step = time.Minute // Antarctica/Casey changes at 00:01.
		} else if i%100 != 0 {
			continue
		}
		var start time.Time
		midnight := firstDay.Add(time.Duration(i) * day)
		at, last := midnight.Add(-2*time.Hour), midnight.Add(day+2*time.Hour)
		for shown := c.shows(at); at.Before(last); {
			before := shown
			at = at.Add(step)
			if shown = c.shows(at); shown.Minute() != 0 && !shown.Truncate(time.Hour).After(before) {
				continue
			}
			if !start.IsZero() {
				wantPeriod(t, limit, from, start, at)
			}
			start = at
		}
	}
}

// If a new release of Go has other rules, `go generate` in this folder takes them in.
func TestPeriodsAgreeWithGoInEveryZone(t *testing.T) {
	root := must(exec.CommandContext(t.Context(), "go", "env", "GOROOT").Output())
	files := must(zip.OpenReader(filepath.Join(strings.TrimSpace(string(root)), "lib/time/zoneinfo.zip")))
	defer files.Close()
	for _, file := range files.File {
		zone := must(timezone.Load(file.Name))
		c := newClock(must(time.LoadLocationFromTZData(file.Name, must(fs.ReadFile(files, file.Name)))))
		c.walkHours(t, &edgev1.Limit{Cycle: edgev1.Cycle_CYCLE_HOUR, Zone: zone})
		c.walk(t, &edgev1.Limit{Cycle: edgev1.Cycle_CYCLE_DAY, Zone: zone}, from, 0, 1)
		c.walk(t, &edgev1.Limit{Cycle: edgev1.Cycle_CYCLE_WEEK, Zone: zone}, date(2020, 12, 28, 0, 0), 0, 7)
		for _, months := range []int{1, 3, 12} {
			c.walk(t, &edgev1.Limit{Cycle: edgev1.Cycle_CYCLE_MONTH, Months: uint32(months), Zone: zone}, from, months, 0)
		}
		// Many zones skip or repeat 02:30, and most do so on a Sunday such as 27 December.
		for _, months := range []int{1, 5, 12} {
			c.walk(t, &edgev1.Limit{Cycle: edgev1.Cycle_CYCLE_ANCHORED_MONTH, Months: uint32(months), Zone: zone}, date(2020, 10, 31, 2, 30), months, 0)
		}
		for _, days := range []int{1, 7, 30} {
			span := time.Duration(days) * day
			c.walk(t, &edgev1.Limit{Cycle: edgev1.Cycle_CYCLE_ANCHORED_SPAN, SpanUs: span.Microseconds(), Zone: zone}, date(2020, 12, 27, 2, 30), 0, days)
		}
	}
	if t.Logf("%d zones", len(files.File)); len(files.File) < 500 {
		t.Error("too few zones were found")
	}
}

func TestAwkwardPeriods(t *testing.T) {
	const hourly, daily, monthly = edgev1.Cycle_CYCLE_HOUR, edgev1.Cycle_CYCLE_DAY, edgev1.Cycle_CYCLE_ANCHORED_MONTH
	parse := func(text string) time.Time { return must(time.Parse("2006-01-02 15:04 -07:00", text)) }
	for name, c := range map[string]struct {
		zone       string
		cycle      edgev1.Cycle
		start, end string
	}{
		"the anchor's local day":        {"Asia/Shanghai", monthly, "2026-12-01 00:00 +08:00", "2026-12-31 16:00 +00:00"},
		"the anchor's UTC day":          {"UTC", monthly, "2026-12-01 00:00 +08:00", "2026-12-30 16:00 +00:00"},
		"a skipped midnight":            {"America/Sao_Paulo", daily, "2018-11-04 01:00 -02:00", "2018-11-05 00:00 -02:00"},
		"a repeated midnight":           {"America/Havana", daily, "2026-11-01 00:00 -04:00", "2026-11-02 00:00 -05:00"},
		"a clock set back to yesterday": {"America/St_Johns", daily, "2010-11-07 00:00 -02:30", "2010-11-08 00:00 -03:30"},
		"before a skipped day":          {"Pacific/Apia", daily, "2011-12-29 00:00 -10:00", "2011-12-31 00:00 +14:00"},
		"after a skipped day":           {"Pacific/Apia", daily, "2011-12-31 00:00 +14:00", "2012-01-01 00:00 +14:00"},
		"a repeated hour":               {"Europe/Berlin", hourly, "2026-10-25 02:00 +02:00", "2026-10-25 02:00 +01:00"},
		"its repeat":                    {"Europe/Berlin", hourly, "2026-10-25 02:00 +01:00", "2026-10-25 03:00 +01:00"},
		"an offset of 45 minutes":       {"Asia/Kathmandu", hourly, "2026-10-25 02:00 +05:45", "2026-10-25 03:00 +05:45"},
		"a repeated half hour":          {"Australia/Lord_Howe", hourly, "2026-04-05 01:00 +11:00", "2026-04-05 02:00 +10:30"},
		"the table's last summer":       {"Europe/Berlin", daily, "2099-07-01 00:00 +02:00", "2099-07-02 00:00 +02:00"},
		"a summer after the table":      {"Europe/Berlin", daily, "2100-07-01 00:00 +01:00", "2100-07-02 00:00 +01:00"},
		"a summer before the table":     {"America/New_York", daily, "1969-07-01 00:00 -05:00", "1969-07-02 00:00 -05:00"},
	} {
		t.Run(name, func(t *testing.T) {
			wantPeriod(t, &edgev1.Limit{Cycle: c.cycle, Zone: must(timezone.Load(c.zone))}, parse(c.start), parse(c.start), parse(c.end))
		})
	}
}
