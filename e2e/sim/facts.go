package sim

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/allotproxy/allot/shared/amount"
)

// facts are what the audit works out about a visit.
type facts struct {
	// Every change made before horizon had to be in force for it.
	horizon   time.Duration
	editions  []*edition
	standings []*standing
	prices    prices
	// periods has, for each quota, the starts of the periods that it may have been counted in.
	periods map[*limit][]int64
}

func (t *trial) establish(v *visit) {
	v.horizon = v.thread.proxy.horizon(v.arrivedAt)
	v.editions, v.standings = inForce(t.editions, v.horizon, v.decidedAt), inForce(v.account.standings, v.horizon, v.decidedAt)
	priced := latest(v.editions)
	for _, header := range v.upstreamHeaders {
		if number, found := strings.CutPrefix(header[0], editionHeader); found {
			index, _ := strconv.Atoi(number) // The simulator wrote it.
			priced = t.editions[index]
		}
	}
	if !slices.Contains(v.editions, priced) {
		t.fail("at once: %v came at %v and was priced by edition %d", v, v.arrivedAt, priced.number)
	}
	v.prices, v.periods = priced.prices(v.route), map[*limit][]int64{}
	for _, l := range limits {
		if v.prices[l] > 0 {
			v.periods[l] = t.periodsOf(v, l)
		}
	}
	if v.route == leaveSeat && v.succeeded() {
		v.seat.unseatedAt = v.decidedAt
	}
}

// horizon is the start of the last whole second, by a time, in which the proxy
// could reach the control plane. A proxy that cannot learns of no change.
func (p *proxy) horizon(at time.Duration) time.Duration {
	horizon := at - atOnce
	for _, trouble := range slices.Backward(p.troubles) {
		if trouble.from <= horizon+atOnce && trouble.to >= horizon {
			horizon = trouble.from - atOnce
		}
	}
	return max(horizon, p.bornAt)
}

// reportedBy is when usage that was settled at a time is sure to be in the ledger.
func (p *proxy) reportedBy(settledAt time.Duration) time.Duration {
	by := settledAt + reportLag
	for _, trouble := range p.troubles {
		if trouble.from <= by && trouble.to+backOff >= by-reportLag {
			by = trouble.to + backOff + reportLag
		}
	}
	if by > p.killedAt {
		return forever
	}
	return by
}

// periodsOf goes by the response where it names the period, which must be one that held at the time.
func (t *trial) periodsOf(v *visit, l *limit) (starts []int64) {
	if t.lengthUS(l) == 0 {
		return []int64{0}
	}
	a, standings, slip := v.account, v.standings, v.slip()
	if l.global {
		a, standings = t.wholeAPI, t.wholeAPI.standings
	}
	fromUS, toUS := t.wall(v.horizon-slip).UnixMicro(), t.wall(v.decidedAt+slip).UnixMicro()
	shownMS, err := strconv.ParseInt(v.header("x-start-"+l.name), 10, 64)
	shown := func(startUS int64) bool { return err != nil || startUS/1000 == shownMS || startUS/1000+1 == shownMS }
	for _, s := range standings {
		for _, nameUS := range t.namesBetween(s, l, fromUS, toUS) {
			// A proxy shows its own name for a period until a current lease gives it the true start.
			if startUS := t.startMeant(a, s, l, nameUS); (shown(startUS) || shown(nameUS)) && !slices.Contains(starts, startUS) {
				starts = append(starts, startUS)
			}
		}
	}
	if len(starts) == 0 {
		t.fail("at once: %v came at %v and was counted in the period of %s from %v", v, v.arrivedAt, l.name, time.UnixMilli(shownMS).Sub(t.start))
	}
	return starts
}

// slip is how wrong a visit's proxy can be about the time. Its idea is good to a call's round trip, and drifts between calls.
func (v *visit) slip() time.Duration {
	return 2*(mostLatency+maxStall) + drifted(v.decidedAt-v.horizon+12*time.Second)
}

// drifted is the most by which a proxy's clock can be wrong about a length of time.
func drifted(length time.Duration) time.Duration { return length*maxDrift/1_000_000 + time.Microsecond }

// anyTerms reports whether something holds of the caps of some terms that a visit may have come under.
func (v *visit) anyTerms(l *limit, holds func([]ceiling) bool) bool {
	for _, e := range v.editions {
		for _, s := range v.standings {
			caps := ceilings(e, s, v, l)
			if caps[0].credited = v.account.creditedUnder(s, l, v.periods[l]); holds(caps) {
				return true
			}
		}
	}
	return false
}

// charged is what the upstream's own log says that a visit owes to a limit.
func (v *visit) charged(l *limit) amount.Amount {
	price := v.prices[l]
	switch {
	case price > 0 && v.route == abandoned && !v.completed && (v.succeeded() || !v.answered):
		if v.orphaned {
			return 0 // The end of its response died with the VM.
		}
		return leavingCost
	case price == 0, l.onSuccess && !v.succeeded():
		return 0
	case !l.afterwards:
		return price
	case v.orphaned && !v.answered:
		// Its response died with the VM, so nobody was served.
		return 0
	}
	if cost, err := amount.Parse(v.cost); err == nil && v.answered {
		return cost
	}
	return fallbackCost
}

func (v *visit) settledAt(l *limit) time.Duration {
	if v.route == abandoned && v.succeeded() {
		return v.endedAt
	}
	if l.onSuccess || l.afterwards {
		return min(v.answeredAt, v.endedAt)
	}
	return v.decidedAt
}

// trusted is true for a visit admitted under the outage rule.
func (v *visit) trusted() bool { return v.decision == "admitted_in_outage" }

// stranded is true if a VM died while it was running, in a proxy that lives on.
func (v *visit) stranded() bool { return v.served && v.orphaned && v.thread.proxy.killedAt > v.endedAt }

func (v *visit) tableWasFull() bool {
	return strings.Contains(v.gotBody, "no room for another account")
}

// outOfTouch reports whether a visit's proxy had reason to apply the outage rule.
func (v *visit) outOfTouch() bool { return v.thread.proxy.troubled(v.arrivedAt-backOff, v.decidedAt) }
