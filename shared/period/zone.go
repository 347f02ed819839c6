package period

import (
	"sort"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// zone converts between moments and local times. A local time is written as the
// moment at which a UTC clock reads the same. Offset i holds until change i, and
// none is as large as a day. The zero zone is UTC.
type zone struct {
	changes []int64
	offsets []int32
}

// zoneOf takes a table that lacks an offset for UTC. A proxy refuses such a policy.
func zoneOf(limit *edgev1.Limit) zone {
	table := limit.GetZone()
	if len(table.GetOffsets()) <= len(table.GetChanges()) {
		return zone{}
	}
	return zone{table.Changes, table.Offsets}
}

func (z zone) changeUS(i int) int64 { return z.changes[i] * secondUS }

func (z zone) offsetUS(i int) int64 {
	if z.offsets == nil {
		return 0
	}
	return int64(z.offsets[i]) * secondUS
}

// index finds the offset that is in force at a moment.
func (z zone) index(atUS int64) int {
	return sort.Search(len(z.changes), func(i int) bool { return z.changeUS(i) > atUS })
}

func (z zone) local(atUS int64) int64 { return atUS + z.offsetUS(z.index(atUS)) }

// reached gives the latest time that the clock has shown, which after it is set back is not the time that it shows.
func (z zone) reached(atUS int64) int64 {
	i := z.index(atUS)
	localUS := atUS + z.offsetUS(i)
	for i--; i >= 0 && z.changeUS(i)+dayUS > localUS; i-- {
		localUS = max(localUS, z.changeUS(i)-1+z.offsetUS(i))
	}
	return localUS
}

// first gives the first moment at which the clock shows a time, or has jumped past it.
func (z zone) first(localUS int64) int64 {
	i := z.index(localUS - dayUS)
	atUS := localUS - z.offsetUS(i)
	for ; i < len(z.changes) && atUS >= z.changeUS(i); i++ {
		atUS = max(localUS-z.offsetUS(i+1), z.changeUS(i))
	}
	return atUS
}

// moments converts a period from local time.
func (z zone) moments(local Period) Period {
	return Period{z.first(local.StartUS), z.first(local.EndUS)}
}

// hour takes it that the clocks change at most once in an hour.
func (z zone) hour(atUS int64) Period {
	i := z.index(atUS)
	found := z.hourUnder(i, atUS)
	if i > 0 && found.StartUS < z.changeUS(i-1) {
		if found.StartUS = z.changeUS(i - 1); !z.startsHour(i - 1) {
			found.StartUS = z.hourUnder(i-1, found.StartUS-1).StartUS
		}
	}
	if i < len(z.changes) && found.EndUS >= z.changeUS(i) {
		if found.EndUS = z.changeUS(i); !z.startsHour(i) {
			found.EndUS = z.hourUnder(i+1, found.EndUS).EndUS
		}
	}
	return found
}

// hourUnder gives the hour that would hold a moment if one offset were always in force.
func (z zone) hourUnder(i int, atUS int64) Period { return every(hourUS, -z.offsetUS(i), atUS) }

// startsHour reports whether a change sets the clock to a whole hour, or forward past one.
func (z zone) startsHour(change int) bool {
	fromUS, toUS := z.changeUS(change)+z.offsetUS(change), z.changeUS(change)+z.offsetUS(change+1)
	return every(hourUS, 0, toUS).StartUS >= min(fromUS, toUS)
}
