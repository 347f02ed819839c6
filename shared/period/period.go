// Package period finds the period of a quota that holds a given moment. A
// period is a function of the time alone, so rollover needs no job.
package period

import (
	"math"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	secondUS = int64(time.Second / time.Microsecond)
	hourUS   = 3600 * secondUS
	dayUS    = 24 * hourUS
	weekUS   = 7 * dayUS
	// The epoch fell on a Thursday.
	firstMondayUS = 4 * dayUS
)

// Period is a stretch of time in microseconds since the Unix epoch. EndUS is
// the first moment of the next period.
type Period struct{ StartUS, EndUS int64 }

// At gives the period that holds nowUS, which may be before the anchor. A
// renewal (renewedUS > 0) inside that period, at or before now, becomes its
// start. A limit that never resets has the one period {0, math.MaxInt64}.
//
// In a time zone, a period starts at the first moment at which the local clock
// has reached its turn. An hour also starts when the clock repeats a turn.
func At(limit *edgev1.Limit, anchorUS, renewedUS, nowUS int64) Period {
	z, months := zoneOf(limit), max(int(limit.GetMonths()), 1)
	var period Period
	switch cycle := limit.GetCycle(); {
	case cycle == edgev1.Cycle_CYCLE_HOUR:
		period = z.hour(nowUS)
	case cycle == edgev1.Cycle_CYCLE_DAY:
		period = z.moments(every(dayUS, 0, z.reached(nowUS)))
	case cycle == edgev1.Cycle_CYCLE_WEEK:
		period = z.moments(every(weekUS, firstMondayUS, z.reached(nowUS)))
	case cycle == edgev1.Cycle_CYCLE_MONTH:
		period = z.moments(monthly(months, 0, z.reached(nowUS)))
	case cycle == edgev1.Cycle_CYCLE_ANCHORED_MONTH:
		period = z.moments(monthly(months, z.local(anchorUS), z.reached(nowUS)))
	case cycle != edgev1.Cycle_CYCLE_ANCHORED_SPAN || limit.SpanUs <= 0:
		return Period{EndUS: math.MaxInt64}
	case limit.SpanUs%dayUS == 0:
		period = z.moments(every(limit.SpanUs, z.local(anchorUS), z.reached(nowUS)))
	default:
		period = every(limit.SpanUs, anchorUS, nowUS)
	}
	if renewedUS > max(period.StartUS, 0) && renewedUS <= nowUS {
		period.StartUS = renewedUS
	}
	return period
}

func every(spanUS, originUS, nowUS int64) Period {
	elapsed := (nowUS - originUS) % spanUS
	if elapsed < 0 {
		elapsed += spanUS
	}
	return Period{nowUS - elapsed, nowUS - elapsed + spanUS}
}

func monthly(months int, originUS, nowUS int64) Period {
	origin := time.UnixMicro(originUS).UTC()
	year, month, _ := time.UnixMicro(nowUS).UTC().Date()
	length := time.Month(months)
	if months > 1 {
		elapsed := time.Month(12*(year-origin.Year())) + month - origin.Month()
		month -= (elapsed%length + length) % length
	}
	turn := turnOf(origin, year, month)
	if nowUS < turn {
		return Period{turnOf(origin, year, month-length), turn}
	}
	return Period{turn, turnOf(origin, year, month+length)}
}

// turnOf gives the moment in a month with the origin's day and time. A month
// too short for that day turns on its last.
func turnOf(origin time.Time, year int, month time.Month) int64 {
	lastDay := time.Date(year, month+1, 0, 0, 0, 0, 0, time.UTC).Day()
	hour, minute, second := origin.Clock()
	day := min(origin.Day(), lastDay)
	return time.Date(year, month, day, hour, minute, second, origin.Nanosecond(), time.UTC).UnixMicro()
}
