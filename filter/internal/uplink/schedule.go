package uplink

import (
	"math"
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
)

const (
	reportInterval = time.Second
	// The watching worker also sweeps the whole table, this many buckets a tick. That
	// finds usage which was known only to a VM that died and was not replaced.
	sweepBuckets = 32

	notDue = math.MaxUint32
)

// schedule remembers which buckets of the entry table need a batch, and when.
// It holds no pointers, so the collector never looks inside.
type schedule struct {
	// due is the round, counted in report intervals, in which to visit each bucket.
	due   []uint32
	round uint32
	// next is where this round has got to. It is len(due) once the round is over.
	next  int
	sweep int

	// These buckets have a batch that is wanted at once, in the urgent lane or in the lone one.
	urgent, lone queue
}

// queue has each bucket at most once.
type queue struct {
	buckets []uint32
	has     []bool
}

func (q *queue) push(bucket uint32) {
	if !q.has[bucket] {
		q.has[bucket], q.buckets = true, append(q.buckets, bucket)
	}
}

// pop returns the bucket that has waited longest.
func (q *queue) pop() (bucket uint32, ok bool) {
	if q.empty() {
		return 0, false
	}
	bucket, q.buckets = q.buckets[0], q.buckets[1:]
	q.has[bucket] = false
	return bucket, true
}

func (q *queue) empty() bool { return len(q.buckets) == 0 }

func newSchedule(buckets uint32) schedule {
	s := schedule{due: make([]uint32, buckets), next: int(buckets)}
	s.urgent.has, s.lone.has = make([]bool, buckets), make([]bool, buckets)
	for i := range s.due {
		s.due[i] = notDue
	}
	return s
}

func roundAt(at time.Duration) uint32 { return uint32(min(at/reportInterval, notDue-1)) }

// Plan notes when an entry next needs a batch. It implements state.Reporter.
func (u *Uplink) Plan(bucket uint32, e *entry.Entry, now time.Duration) {
	if e.Urgent(now) || u.leavesBehind(e) {
		u.schedule.queueOf(e).push(bucket)
	}
	if due := e.Due(); due != entry.Never {
		u.schedule.visitBy(bucket, due)
	}
	// A receipt, or a request's end, can bring a lease after a drain has begun.
	if u.control.Drain && e.HoldsLease() {
		u.schedule.visitBy(bucket, now)
	}
}

// Hurry implements state.Reporter.
func (u *Uplink) Hurry(bucket uint32) { u.schedule.urgent.push(bucket) }

func (u *Uplink) leavesBehind(e *entry.Entry) bool {
	return u.leaving && !e.Open && (e.HoldsLease() || len(e.Tallies) > 0)
}

// visitBy has a bucket visited no later than the first round after a time.
func (s *schedule) visitBy(bucket uint32, at time.Duration) {
	s.due[bucket] = min(s.due[bucket], max(roundAt(at), s.round)+1)
}

func (s *schedule) queueOf(e *entry.Entry) *queue {
	if e.TravelsAlone() {
		return &s.lone
	}
	return &s.urgent
}

// nextFor returns the next bucket to visit for a lane.
func (s *schedule) nextFor(which lane) (bucket uint32, ok bool) {
	switch which {
	case urgentLane:
		return s.urgent.pop()
	case loneLane:
		return s.lone.pop()
	default:
		return s.takeDue()
	}
}

// hurryAll makes every bucket that has something planned due now.
func (s *schedule) hurryAll() {
	for i, due := range s.due {
		if due != notDue {
			s.due[i] = 0
		}
	}
	s.next = 0
}

func (s *schedule) visitAll(now time.Duration) {
	clear(s.due)
	s.round, s.next = roundAt(now), 0
}

// advance starts a round of reports when the last is over and its time is up.
// All workers start theirs together, so that one batch serves them all.
func (s *schedule) advance(now time.Duration, sweeping bool) {
	if !s.inRound() && roundAt(now) > s.round {
		s.round, s.next = roundAt(now), 0
	}
	for i := 0; sweeping && i < min(sweepBuckets, len(s.due)/1024+1); i++ {
		s.sweep = (s.sweep + 1) % len(s.due)
		s.due[s.sweep] = 0
	}
}

func (s *schedule) inRound() bool { return s.next < len(s.due) }

// takeDue returns this round's next bucket. Whoever visits it plans it anew.
func (s *schedule) takeDue() (bucket uint32, ok bool) {
	for i, due := range s.due[s.next:] {
		if due <= s.round {
			bucket = uint32(s.next + i)
			s.due[bucket], s.next = notDue, s.next+i+1
			return bucket, true
		}
	}
	s.next = len(s.due)
	return 0, false
}
