package uplink

import (
	"bytes"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/stats"
	"github.com/allotproxy/allot/internal/admission"
)

const (
	// One failure may be one replica's. This many in a row are an outage.
	failuresInOutage = 4
	firstBackOff     = 10 * time.Millisecond
	lastBackOff      = 2 * time.Second
)

// lane keeps different kinds of call from holding each other up.
type lane uint8

const (
	// urgentLane has the lookups and batches that requests wait for.
	urgentLane lane = iota
	// reportLane has the round of reports, hundreds to a call.
	reportLane
	// loneLane has one batch to a call: a large one, or one that the control plane may refuse.
	loneLane
	lanes
)

// callsInLane is how many calls a worker has under way at once. More would only
// spread the same work over smaller calls.
var callsInLane = [lanes]int{urgentLane: 2, reportLane: 2, loneLane: 1}

// link is how a worker's Sync calls are faring.
type link struct {
	backOff
	calls    [lanes]int
	failedAt time.Duration
}

func (l *link) down() bool { return l.failures >= failuresInOutage }

// open reports whether a call may begin. While calls fail, only one is tried at a time.
func (l *link) open(which lane, now time.Duration) bool {
	if l.failures > 0 {
		return l.idle() && now >= l.retryAt
	}
	return l.calls[which] < callsInLane[which]
}

func (l *link) idle() bool { return l.calls == [lanes]int{} }

type backOff struct {
	failures int
	retryAt  time.Duration
}

func (b *backOff) fail(now time.Duration, random *rand.Rand) {
	wait := min(firstBackOff<<min(b.failures, 16), lastBackOff)
	b.failures++
	b.retryAt = now + wait/2 + time.Duration(random.Int64N(int64(wait/2)))
}

// Conditions gives the circumstances of a request that has been parked for a while.
func (u *Uplink) Conditions(now, waited time.Duration) admission.Conditions {
	return admission.Conditions{Now: now, Waited: waited, Down: u.link.down(), FailedAt: u.link.failedAt}
}

// RetryNow ends the back-off, for a request that would otherwise be refused on old evidence.
func (u *Uplink) RetryNow(now time.Duration) { u.link.retryAt = now }

func (u *Uplink) linkFailed(a answer) {
	if a.status == statusCancelled {
		return
	}
	u.stats.Add(stats.CallFailures)
	wasDown := u.link.down()
	// Calls that were under way together fail together, and count as one.
	if a.sentAt >= u.link.failedAt {
		u.link.fail(a.now, u.random)
	}
	u.link.failedAt = a.now
	// Its copies have been to other replicas, and no request can wait for another call.
	if a.now-a.sentAt >= entry.CallTimeout {
		u.link.failures = max(u.link.failures, failuresInOutage)
	}
	if u.link.down() && !wasDown {
		u.host.Log(true, "the outage rule applies: "+explainStatus(a.status))
	}
}

func (u *Uplink) linkWorked() {
	if u.link.down() {
		u.host.Log(false, "the control plane is back")
	}
	u.link.backOff = backOff{}
}

// isRefusal reports whether a call was turned away for what it carried. Other
// proxies on the way answer 400 and 429 too, and those are failures like any other.
func isRefusal(status int, body []byte) bool {
	return status == 413 || status == 400 && bytes.Contains(body, []byte(`"invalid_argument"`)) ||
		status == 429 && bytes.Contains(body, []byte(`"resource_exhausted"`))
}

func explainStatus(status int) string {
	switch status {
	case statusFailed:
		return "the control plane cannot be reached"
	case statusOK:
		return "the control plane's answer cannot be read"
	case 401, 403:
		return "the control plane refuses this proxy's token"
	}
	return "calls to the control plane end with status " + strconv.Itoa(status)
}
