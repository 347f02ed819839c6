package sim

import (
	"math"
	"slices"
)

// billingPeriod is a period of a quota. Its end is exclusive.
type billingPeriod struct{ startUS, endUS int64 }

func (t *trial) lengthUS(l *limit) int64 { return t.editions[0].periods[l].Microseconds() }

func (t *trial) wallUS(s *standing) int64 { return t.wall(s.from).UnixMicro() }

func floorDivide(a, b int64) int64 { return (a - (a%b+b)%b) / b }

// turnBefore is the last moment, up to a time, at which the standing's anchor begins a period.
func (s *standing) turnBefore(atUS, lengthUS int64) int64 {
	return s.anchorUS + floorDivide(atUS-s.anchorUS, lengthUS)*lengthUS
}

// periodAt finds an account's period of a quota that resets, through all its renewals and new
// anchors. It follows docs/billing.md apart from package calendar, as a check on it.
func (t *trial) periodAt(a *account, l *limit, atUS int64) billingPeriod {
	lengthUS, current := t.lengthUS(l), a.standings[0]
	// moved is the period that was open at the latest change.
	moved := billingPeriod{math.MinInt64, math.MinInt64}
	holding := func(atUS int64) billingPeriod {
		if atUS < moved.endUS {
			return moved
		}
		turnUS := current.turnBefore(atUS, lengthUS)
		return billingPeriod{max(turnUS, moved.endUS), turnUS + lengthUS}
	}
	for _, next := range a.standings {
		if next.anchorUS == current.anchorUS {
			continue
		}
		changedUS := t.wallUS(next)
		open := holding(changedUS)
		if atUS < open.startUS {
			break
		}
		nearestUS := next.turnBefore(open.endUS+lengthUS/2, lengthUS)
		switch {
		case next.renewedUS != current.renewedUS:
			open.endUS = next.renewedUS
		case max(nearestUS-open.endUS, open.endUS-nearestUS) < lengthUS/10:
			open.endUS = max(nearestUS, changedUS)
		default:
			open.endUS = next.turnBefore(changedUS, lengthUS) + lengthUS
		}
		moved, current = open, next
	}
	return holding(atUS)
}

// namesBetween lists the starts by which a proxy that knows a standing names the periods between two times.
func (t *trial) namesBetween(s *standing, l *limit, fromUS, toUS int64) (names []int64) {
	lengthUS := t.lengthUS(l)
	for turnUS := s.turnBefore(fromUS, lengthUS); turnUS <= toUS; turnUS += lengthUS {
		renewed := turnUS < s.renewedUS && s.renewedUS < turnUS+lengthUS
		if !renewed || fromUS < s.renewedUS {
			names = append(names, turnUS)
		}
		if renewed && s.renewedUS <= toUS {
			names = append(names, s.renewedUS)
		}
	}
	return names
}

// startMeant is the start of the period that a proxy means by a name, if it knows a standing.
// A name from before that standing's anchor was set means the period that was then open.
func (t *trial) startMeant(a *account, s *standing, l *limit, nameUS int64) int64 {
	first := s.number
	for first > 0 && a.standings[first-1].anchorUS == s.anchorUS {
		first--
	}
	if first > 0 {
		nameUS = max(nameUS, t.wallUS(a.standings[first]))
	}
	return t.periodAt(a, l, nameUS).startUS
}

// startsMeant is startMeant for a name seen on the wire, under each standing that gives that name.
func (t *trial) startsMeant(r reading) (starts []int64) {
	if t.lengthUS(r.limit) == 0 {
		return []int64{0}
	}
	a := t.accountNamed(r.account)
	for _, s := range a.standings {
		if s.from <= r.at && slices.Contains(t.namesBetween(s, r.limit, r.startUS, r.startUS), r.startUS) {
			starts = append(starts, t.startMeant(a, s, r.limit, r.startUS))
		}
	}
	return starts
}

func overlap(starts, others []int64) bool {
	return slices.ContainsFunc(starts, func(startUS int64) bool { return slices.Contains(others, startUS) })
}
