package uplink

import (
	"slices"
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/stats"
)

const (
	statusOK = 200
	// statusFailed is a call that ended without a response.
	statusFailed = 0
	// statusCancelled is no sign of trouble at the control plane.
	statusCancelled = -1

	// A filter cannot choose a replica. But of two copies that are sent together, round
	// robin gives each to another, so a call that is slow is sent again as a pair.
	copiesInPair = 2
	maxCopies    = 5
	// A call is slow after three times the usual latency, within these bounds. So a
	// control plane that is slow as a whole gets few copies on top of its load.
	leastPatience = 250 * time.Millisecond
	mostPatience  = time.Second
)

// answer is how a call to the control plane ended.
type answer struct {
	status int
	// body lasts only while the answer is being handled.
	body []byte
	// sentAt is when the first copy left.
	sentAt, now time.Duration
}

// call is one question to the control plane. Every call is safe to repeat, and the first copy to be answered ends it.
type call struct {
	path string
	body []byte
	// wait is how long the control plane may hold the call, for a long poll. Such a call is never slow.
	wait time.Duration
	// afterFailure has the call start as a pair.
	afterFailure bool
	done         func(answer)

	sentAt, repeatAt time.Duration
	// sent counts its copies, and open those that have yet to end.
	sent, open int
}

func (c *call) deadline() time.Duration { return c.sentAt + c.wait + entry.CallTimeout }

type sentCopy struct {
	id     uint64
	of     *call
	sentAt time.Duration
}

// calls are those that have yet to be answered.
type calls struct {
	host   Host
	stats  *stats.Counts
	open   []*call
	copies []sentCopy
	lastID uint64
	// latency is a moving average over the copies that were answered first.
	latency time.Duration
}

func (c *calls) patience() time.Duration { return min(max(3*c.latency, leastPatience), mostPatience) }

// start makes a call. Its done runs exactly once, and at once if the call cannot begin.
func (c *calls) start(next *call, now time.Duration) {
	next.sentAt, next.repeatAt = now, now+c.patience()
	c.open = append(c.open, next)
	if c.send(next, now); next.afterFailure {
		c.send(next, now)
	}
	if next.open == 0 {
		c.finish(next, statusFailed, nil, now)
	}
}

func (c *calls) send(of *call, now time.Duration) {
	c.lastID++
	c.stats.Add(stats.Calls)
	if of.sent++; c.host.Call(c.lastID, of.path, of.body, of.deadline()-now) {
		of.open++
		c.copies = append(c.copies, sentCopy{c.lastID, of, now})
	}
}

// end takes the answer to one copy. A failure ends the call only if no other copy can still succeed.
func (c *calls) end(id uint64, status int, body []byte, now time.Duration) {
	i := slices.IndexFunc(c.copies, func(sent sentCopy) bool { return sent.id == id })
	if i < 0 {
		return
	}
	ended := c.copies[i]
	c.copies = slices.Delete(c.copies, i, i+1)
	if status == statusOK && ended.of.wait == 0 {
		c.latency += (now - ended.sentAt - c.latency) / 8
	}
	if ended.of.open--; ended.of.open == 0 || status == statusOK || isRefusal(status, body) {
		c.finish(ended.of, status, body, now)
	}
}

func (c *calls) finish(ended *call, status int, body []byte, now time.Duration) {
	c.open = slices.DeleteFunc(c.open, func(other *call) bool { return other == ended })
	c.copies = slices.DeleteFunc(c.copies, func(sent sentCopy) bool { return sent.of == ended })
	ended.done(answer{status, body, ended.sentAt, now})
}

// tend repeats the calls that are slow, and ends those that the host should have timed out.
func (c *calls) tend(now time.Duration) {
	for i := len(c.open) - 1; i >= 0; i-- {
		switch open := c.open[i]; {
		case now >= open.deadline()+entry.CallTimeout/4:
			c.finish(open, statusFailed, nil, now)
		case open.wait == 0 && now >= open.repeatAt && now+leastPatience <= open.deadline() && open.sent+copiesInPair <= maxCopies:
			c.stats.Add(stats.SlowCalls)
			open.repeatAt = now + 2*c.patience()
			for range copiesInPair {
				c.send(open, now)
			}
		}
	}
}
