package uplink

import (
	"slices"
	"time"

	"github.com/allotproxy/allot/filter/internal/stats"
)

const (
	statusOK = 200
	// statusFailed is a call that ended without a response.
	statusFailed = 0
	// statusCancelled is no sign of trouble at the control plane.
	statusCancelled = -1
)

// answer is how a call to the control plane ended.
type answer struct {
	status int
	// body lasts only while the answer is being handled.
	body        []byte
	sentAt, now time.Duration
}

type call struct {
	id               uint64
	sentAt, deadline time.Duration
	done             func(answer)
}

// calls are those that have yet to be answered.
type calls struct {
	host   Host
	stats  *stats.Counts
	open   []call
	lastID uint64
}

// start makes a call. done runs exactly once, and at once if the call cannot begin.
func (c *calls) start(path string, body []byte, timeout, now time.Duration, done func(answer)) {
	c.lastID++
	c.stats.Add(stats.Calls)
	if !c.host.Call(c.lastID, path, body, timeout) {
		done(answer{statusFailed, nil, now, now})
		return
	}
	// The host should answer by the timeout. The deadline is for a host that does not.
	c.open = append(c.open, call{c.lastID, now, now + timeout + timeout/4, done})
}

func (c *calls) end(id uint64, status int, body []byte, now time.Duration) {
	if i := slices.IndexFunc(c.open, func(open call) bool { return open.id == id }); i >= 0 {
		ended := c.open[i]
		c.open = slices.Delete(c.open, i, i+1)
		ended.done(answer{status, body, ended.sentAt, now})
	}
}

func (c *calls) expire(now time.Duration) {
	for i := len(c.open) - 1; i >= 0; i-- {
		if now >= c.open[i].deadline {
			c.end(c.open[i].id, statusFailed, nil, now)
		}
	}
}
