package sim

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// The times that the promises and their exceptions allow. They are written
// again here so that a change to one in the product fails a trial.
const (
	atOnce = time.Second
	// reportLag is a report interval, the tenth of one by which a report may be put off, and the way there.
	reportLag = 1200 * time.Millisecond
	// backOff is how long a worker may take to find that an outage is over.
	backOff     = 2*time.Second + 100*time.Millisecond
	parkTimeout = 3 * time.Second
	// A proxy is released after silence, counted from a sign of life that may be sightingLag old.
	silence, sightingLag = 30 * time.Second, 2 * time.Second
	rateLeaseTTL         = 10 * time.Second
	idleTimeout          = 140 * time.Second
	// strandedTimeout is how long what a dead VM had reserved stays so.
	strandedTimeout = time.Minute + 2*reportLag
)

// audit checks every decision, and every figure that the ledger gave, against the promises.
func (t *trial) audit() {
	visits := slices.DeleteFunc(slices.Clone(t.visits), func(v *visit) bool { return !v.decided() })
	slices.SortStableFunc(visits, func(a, b *visit) int { return int(a.decidedAt - b.decidedAt) })
	for _, v := range visits {
		t.establish(v)
	}
	var served []*visit
	for _, v := range visits {
		if v.served {
			served = append(served, v)
		}
	}
	for i, v := range served {
		t.auditTerms(v)
		t.auditCaps(v, served[:i])
		t.auditHop(v, served[:i])
	}
	for _, v := range visits {
		t.auditWait(v)
		if !v.served {
			t.auditRefusal(v, served)
		}
	}
	t.auditReadings(served)
	t.auditRates(served)
	for _, a := range t.everybody() {
		t.auditHistory(a, served)
	}
	for _, a := range t.accounts {
		t.auditCounters(a, served)
		t.auditHolds(a, served)
		t.auditPrices(a, served)
		t.auditWallet(a, served)
	}
	t.auditUntallied(served)
	t.auditAbuser()
	t.auditMemory()
}

func (t *trial) auditTerms(v *visit) {
	if !slices.ContainsFunc(v.standings, func(s *standing) bool { return !s.suspended && v.worksUntil(s) > v.decidingAt-v.slip() }) {
		t.fail("at once: %v came at %v and was served, though suspended, revoked or expired under the terms of %v", v, v.arrivedAt, v.standings[0].from)
	}
	if v.trusted() && (!v.outOfTouch() || !slices.ContainsFunc(v.editions, func(e *edition) bool { return !e.deny })) {
		t.fail("exact: %v was served without a lease at %v, and not in an outage under `allow`", v, v.decidedAt)
	}
}

// auditHop requires an answer from memory for the account that is far from its caps.
//
// The promise is of an account; the product keeps it for each counter. A proxy
// asks when it first meets a limit or a period, and again after a change.
func (t *trial) auditHop(v *visit, earlier []*visit) {
	p := v.thread.proxy
	drainedAt, drained := t.drainedAt[p]
	if v.account != t.steady || v.route == takeSeat || v.route == leaveSeat || t.buckets == 1 || drained && drainedAt <= v.decidedAt {
		return
	}
	// Exception: a global limit that is near its cap is recalled, and a recall takes the leases of all global limits.
	if v.prices[budget]+v.prices[everyone] > 0 && t.nearGlobalCap(v) {
		return
	}
	seen := slices.ContainsFunc(earlier, func(x *visit) bool {
		return x.account == v.account && x.key == v.key && x.thread.proxy == p && x.route == v.route && x.decidedAt < v.arrivedAt &&
			v.arrivedAt-x.arrivedAt < time.Minute && !p.troubled(x.arrivedAt-backOff, v.decidedAt) &&
			len(inForce(t.editions, x.horizon, v.decidedAt)) == 1 &&
			!slices.ContainsFunc(limits, func(l *limit) bool {
				return v.prices[l] > 0 && (!surelyTogether(x, v, l) || x.value(l) != v.value(l))
			})
	})
	if seen {
		t.counts["requests owed no hop"]++
	}
	if seen && v.parked {
		t.fail("no hop: %v waited for the control plane at %v", v, v.arrivedAt)
	}
}

// nearGlobalCap reports whether the trial's traffic has, by a visit, been charged to a global limit with a low cap.
func (t *trial) nearGlobalCap(v *visit) bool {
	return slices.ContainsFunc(t.visits, func(x *visit) bool {
		return x.arrivedAt <= v.decidedAt && slices.ContainsFunc(limits, func(l *limit) bool {
			return l.global && t.editions[0].prices(x.route)[l] > 0 && latest(v.editions).maximums[setIn("", l)] != vastMax
		})
	})
}

func surelyTogether(a, b *visit, l *limit) bool {
	return len(a.periods[l]) == 1 && slices.Equal(a.periods[l], b.periods[l])
}

func (t *trial) auditWait(v *visit) {
	if waited := v.decidedAt - v.arrivedAt; waited > parkTimeout+100*time.Millisecond {
		t.fail("bounded: %v was parked for %v", v, waited)
	}
}

func (t *trial) auditRefusal(v *visit, served []*visit) {
	switch v.gotStatus {
	case http.StatusUnauthorized:
		if !slices.ContainsFunc(v.standings, func(s *standing) bool { return v.knownTo(s) && v.worksUntil(s) <= v.decidedAt+v.slip() }) {
			t.fail("%v has a good key and got 401", v)
		}
		if strings.Contains(v.gotBody, "expired") {
			t.counts["calls with an expired secret"]++
		}
	case http.StatusForbidden:
		if !slices.ContainsFunc(v.standings, func(s *standing) bool { return s.suspended }) {
			t.fail("at once: %v came at %v and got 403, though not suspended", v, v.arrivedAt)
		}
	case http.StatusTooManyRequests, http.StatusPaymentRequired:
		for _, l := range limits {
			if l.kind == edgev1.Kind_KIND_QUOTA && strings.Contains(v.gotBody, strconv.Quote(l.name)) && !t.explainsReserved(v, l, served) {
				t.auditSpent(v, l, served)
			}
		}
		if strings.Contains(v.gotBody, strconv.Quote(sockets.name)) {
			t.auditSockets(v)
		}
	case http.StatusServiceUnavailable:
		if !t.explainsUnavailable(v, served) {
			t.fail("isolated: %v got 503 at %v from a sound fleet: %s", v, v.decidedAt, v.gotBody)
		}
	default:
		t.fail("%v got %d %s", v, v.gotStatus, v.gotBody)
	}
}

// explainsReserved reports whether a refusal stands in for a 503. Exception: on a quota
// that a route reserves, a lease that a recall does not bring back is taken to be reserved.
func (t *trial) explainsReserved(v *visit, l *limit, served []*visit) bool {
	const recallTimeout = 2 * time.Second
	return (l.onSuccess || l.afterwards) && strings.Contains(v.gotBody, "reserved") &&
		v.decidedAt-v.arrivedAt >= recallTimeout-drifted(recallTimeout) && t.explainsUnavailable(v, served)
}

// explainsUnavailable reports whether the design gives a reason for a 503: an
// outage, a full table, or a recall of units that their holder cannot give back.
func (t *trial) explainsUnavailable(v *visit, served []*visit) bool {
	if v.outOfTouch() || v.tableWasFull() && t.buckets == 1 {
		return true
	}
	unreachable := slices.ContainsFunc(t.proxies, func(p *proxy) bool {
		return p.killedAt <= v.decidedAt || p.troubled(v.arrivedAt-backOff, v.decidedAt)
	})
	return unreachable || slices.ContainsFunc(served, func(x *visit) bool {
		related := x.account == v.account || x.prices[budget] > 0 && v.prices[budget] > 0
		return related && x.decidedAt <= v.decidedAt && (x.stranded() || x.endedAt >= v.decidedAt-reportLag && x.endedAt-x.decidedAt > time.Second)
	})
}

// auditMemory requires shared data to keep to its fixed set of keys, and its records to stay small.
func (t *trial) auditMemory() {
	tables := int(t.buckets + 2*max(t.buckets/4, 1))
	for _, p := range t.proxies {
		most := 64 << 10
		if t.abuser != nil && !p.alive() {
			most += maxUnreportedHolds * holdRecordBytes // It died before it had reported them.
		}
		// Beside the tables are the control record, the watcher's and the policy.
		if len(p.shared) > tables+3 || p.sharedBytes() > most {
			t.fail("bounded: %s has %d bytes of shared data under %d keys", p.name, p.sharedBytes(), len(p.shared))
		}
	}
}
