package calendar

import (
	"encoding/json"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/allotproxy/allot/controlplane/internal/timezone"
	"github.com/allotproxy/allot/internal/seeded"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/period"
)

func at(text string) int64 {
	parsed, err := time.Parse("2006 Jan 2 15:04:05", "2027 "+text)
	if err != nil {
		panic(err)
	}
	return parsed.UnixMicro()
}

func cycle(kind edgev1.Cycle) Cycle { return Cycle{Kind: int32(kind)} }

var (
	daily, monthly = cycle(edgev1.Cycle_CYCLE_DAY), cycle(edgev1.Cycle_CYCLE_MONTH)
	anchoredMonth  = cycle(edgev1.Cycle_CYCLE_ANCHORED_MONTH)
	never          = cycle(edgev1.Cycle_CYCLE_NEVER)
)

func (c Cycle) in(name string) Cycle {
	zone, err := timezone.Load(name)
	if err != nil {
		panic(err)
	}
	c.Changes, c.Offsets = zone.GetChanges(), zone.GetOffsets()
	return c
}

func (c Cycle) times(months uint32) Cycle {
	c.Months = months
	return c
}

func requireEnds(t *testing.T, c Calendar, wantEnd, wantNextEnd string) {
	t.Helper()
	open := c.At(at("Mar 1 00:00:00"))
	next := c.At(open.EndUS)
	if want := (period.Period{StartUS: at("Mar 1 00:00:00"), EndUS: at(wantEnd)}); open != want {
		t.Errorf("the open period ends at %v, want %s", time.UnixMicro(open.EndUS).UTC(), wantEnd)
	}
	if want := (period.Period{StartUS: at(wantEnd), EndUS: at(wantNextEnd)}); next != want {
		t.Errorf("the next period is from %v to %v, want it to end at %s", time.UnixMicro(next.StartUS).UTC(), time.UnixMicro(next.EndUS).UTC(), wantNextEnd)
	}
}

func TestANewAnchorMovesTheEnd(t *testing.T) {
	for name, c := range map[string]struct{ now, anchor, end, nextEnd string }{
		"to its next turn":               {"Mar 10 00:00:00", "Jan 20 00:00:00", "Mar 20 00:00:00", "Apr 20 00:00:00"},
		"whose turn has passed":          {"Mar 25 00:00:00", "Jan 20 00:00:00", "Apr 20 00:00:00", "May 20 00:00:00"},
		"to this moment":                 {"Mar 10 00:00:00", "Mar 10 00:00:00", "Apr 10 00:00:00", "May 10 00:00:00"},
		"a little later, and just ahead": {"Mar 1 00:00:02", "Mar 1 00:00:05", "Apr 1 00:00:05", "May 1 00:00:05"},
		"a little earlier":               {"Mar 10 00:00:00", "Jan 31 23:59:55", "Mar 31 23:59:55", "Apr 30 23:59:55"},
		"a little earlier, and just by":  {"Mar 31 23:59:58", "Jan 31 23:59:55", "Mar 31 23:59:58", "Apr 30 23:59:55"},
	} {
		t.Run(name, func(t *testing.T) {
			anchors := []Anchor{{AnchorUS: at("Jan 1 00:00:00")}, {SinceUS: at(c.now), Version: 2, AnchorUS: at(c.anchor)}}
			requireEnds(t, New(anchors, []Cycle{anchoredMonth}), c.end, c.nextEnd)
			requireEnds(t, New(anchors, []Cycle{monthly}), "Apr 1 00:00:00", "May 1 00:00:00")
		})
	}
}

func TestANewCycleMovesTheEnd(t *testing.T) {
	anchors := []Anchor{{AnchorUS: at("Jan 20 00:00:00")}}
	change := func(from, to Cycle) Calendar {
		to.SinceUS, to.Version = at("Mar 1 09:00:00"), 2
		return New(anchors, []Cycle{from, to})
	}
	requireEnds(t, change(daily, monthly), "Apr 1 00:00:00", "May 1 00:00:00")
	requireEnds(t, change(monthly, anchoredMonth), "Mar 20 00:00:00", "Apr 20 00:00:00")
	requireEnds(t, change(monthly, daily), "Mar 1 09:00:00", "Mar 2 00:00:00")
	requireEnds(t, change(monthly, monthly.in("Europe/Berlin")), "Mar 31 22:00:00", "Apr 30 22:00:00")
	requireEnds(t, change(daily, daily.in("Europe/Berlin")), "Mar 1 23:00:00", "Mar 2 23:00:00")
	requireEnds(t, change(daily, daily.in("Asia/Shanghai")), "Mar 1 16:00:00", "Mar 2 16:00:00")
	requireEnds(t, change(monthly, monthly.times(4)), "May 1 00:00:00", "Sep 1 00:00:00")
	requireEnds(t, change(monthly.times(2), monthly), "Mar 1 09:00:00", "Apr 1 00:00:00")
	if got := change(monthly, never).At(at("Mar 1 00:00:00")).EndUS; got != at("Mar 1 09:00:00") {
		t.Errorf("a quota that stops resetting is billed at %d", got)
	}
	// The month and its first day have one name, and only the versions tell them apart.
	for version, start := range map[int64]string{1: "Mar 1 00:00:00", 2: "Mar 1 09:00:00"} {
		if got, _ := change(monthly, daily).Named(at("Mar 1 00:00:00"), 1, version); got.StartUS != at(start) {
			t.Errorf("under policy %d the name means %v", version, got)
		}
	}
}

func TestStoredCycles(t *testing.T) {
	var stored Cycle
	if err := json.Unmarshal([]byte(`{"since":0,"version":0,"kind":5,"span":0}`), &stored); err != nil || !stored.Same(monthly) {
		t.Errorf("a cycle without months or a zone is read as %+v, %v", stored, err)
	}
	quarterly := monthly.times(3).in("Europe/Berlin")
	encoded, _ := json.Marshal(quarterly)
	if err := json.Unmarshal(encoded, &stored); err != nil || !stored.Same(quarterly) {
		t.Errorf("%s is read as %+v, %v", encoded, stored, err)
	}
	for _, other := range []Cycle{quarterly.times(6), quarterly.in("UTC"), quarterly.in("Europe/London")} {
		if quarterly.Same(other) {
			t.Errorf("%+v is taken for the same cycle", other)
		}
	}
}

// Whatever changes, the periods tile the time, an ended one stays as it was, and
// the name that an up-to-date proxy uses means the period that holds the moment.
func TestPeriodsNeverOverlap(t *testing.T) {
	cycles := []Cycle{daily, monthly, anchoredMonth, cycle(edgev1.Cycle_CYCLE_WEEK), {Kind: int32(edgev1.Cycle_CYCLE_ANCHORED_SPAN), SpanUS: 30 * dayUS}}
	cycles = append(cycles, monthly.times(3), monthly.times(12), anchoredMonth.times(5), Cycle{Kind: int32(edgev1.Cycle_CYCLE_ANCHORED_SPAN), SpanUS: dayUS})
	// Santiago skips a midnight, Lord Howe shifts by half an hour, and the last two are 25 hours apart.
	for _, plain := range cycles {
		for _, zone := range []string{"Europe/Berlin", "America/Santiago", "Australia/Lord_Howe", "Pacific/Kiritimati", "Pacific/Pago_Pago"} {
			cycles = append(cycles, plain.in(zone))
		}
	}
	seeded.Check(t, func(t *rapid.T) {
		type use struct {
			nameUS, accountVersion, policyVersion, atUS int64
			open                                        period.Period
		}
		firstUS := at("Jan 1 00:00:00")
		nowUS, anchors, history := firstUS, []Anchor{{AnchorUS: firstUS}}, []Cycle{rapid.SampledFrom(cycles).Draw(t, "cycle")}
		var uses []use
		length := rapid.OneOf(rapid.Int64Range(1, 10e6), rapid.Int64Range(1, 40*dayUS))
		for range rapid.IntRange(1, 12).Draw(t, "changes") {
			nowUS += length.Draw(t, "wait")
			c, anchor, cycle := New(anchors, history), anchors[len(anchors)-1], history[len(history)-1]
			uses = append(uses, use{c[len(c)-1].at(nowUS).StartUS, anchor.Version, cycle.Version, nowUS, c.Current(nowUS)})
			nowUS++
			anchor.SinceUS, anchor.Version = nowUS, anchor.Version+1
			switch rapid.SampledFrom([]string{"earlier", "later", "renewal", "cycle"}).Draw(t, "change") {
			case "earlier":
				anchor.AnchorUS -= length.Draw(t, "shift")
			case "later":
				anchor.AnchorUS += length.Draw(t, "shift")
			case "renewal":
				anchor.AnchorUS, anchor.RenewedUS = nowUS, nowUS
			default:
				next := rapid.SampledFrom(cycles).Draw(t, "cycle")
				next.SinceUS, next.Version = nowUS, cycle.Version+1
				history = append(history, next)
				continue
			}
			anchors = append(anchors, anchor)
		}
		c := New(anchors, history)
		for p := c.At(firstUS); p.StartUS < nowUS+400*dayUS; p = c.At(p.EndUS) {
			if next := c.At(p.EndUS); p.StartUS >= p.EndUS || next.StartUS != p.EndUS || c.At(p.EndUS-1) != p || c.At(p.StartUS) != p {
				t.Fatalf("%v is followed by %v", p, next)
			}
		}
		for _, u := range uses {
			named, ok := c.Named(u.nameUS, u.accountVersion, u.policyVersion)
			if !ok || named != c.At(u.atUS) || named.StartUS != u.open.StartUS {
				t.Fatalf("%+v is placed in %v, and its moment is in %v", u, named, c.At(u.atUS))
			}
		}
	})
}
