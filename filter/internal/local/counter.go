package local

import (
	"slices"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

const (
	// A window is exact up to this many uses. Beyond, neighbours merge and count
	// from the later one's time, which can only refuse early.
	maxMarks = 128
	// longest keeps waits and deadlines clear of overflow.
	longest = 100 * 365 * 24 * time.Hour
)

type counter struct {
	head
	// marks are a window's uses, oldest first, or the slots of an in-flight limit by round.
	marks []mark
}

type head struct {
	Level amount.Amount
	At    time.Duration
	// What eviction needs, since it cannot know the counter's limit.
	EmptyAt  time.Duration
	Permille int64
	Limiting bool
}

type mark struct {
	At     time.Duration
	Amount amount.Amount
}

func span(use Use) time.Duration { return time.Duration(use.Limit.SpanUs) * time.Microsecond }

// age brings the counter up to now.
func (c *counter) age(use Use, now time.Duration) {
	switch use.Limit.Kind {
	case edgev1.Kind_KIND_BUCKET:
		regained := amount.MulDivFloor(int64(use.Cap.Max), int64(max(now-c.At, 0)), int64(span(use)))
		c.Level = max(c.Level-amount.Amount(regained), 0)
	case edgev1.Kind_KIND_WINDOW:
		gone := 0
		for ; gone < len(c.marks) && c.marks[gone].At+span(use) <= now; gone++ {
			c.Level -= c.marks[gone].Amount
		}
		c.marks = slices.Delete(c.marks, 0, gone)
	case edgev1.Kind_KIND_IN_FLIGHT:
		c.expireSlots(now)
	default:
		if now >= c.EmptyAt {
			c.Level = 0
		}
	}
	// Another worker may have read the clock after this one, and written first.
	c.At = max(c.At, now)
}

func (c *counter) read(use Use, cost amount.Amount, now time.Duration) Reading {
	excess := c.Level.Plus(cost) - use.Cap.Capacity
	reading := Reading{Level: c.Level, Short: cost > 0 && excess > 0}
	switch {
	case use.Limit.Kind == edgev1.Kind_KIND_BUCKET:
		reading.ResetIn, reading.RetryIn = use.Cap.RefillTime(use.Limit, c.Level), use.Cap.RefillTime(use.Limit, excess)
	case use.Limit.Kind == edgev1.Kind_KIND_WINDOW && len(c.marks) > 0:
		reading.ResetIn = c.marks[0].At + span(use) - now
		for i := 0; excess > 0 && i < len(c.marks); i++ {
			excess -= c.marks[i].Amount
			reading.RetryIn = c.marks[i].At + span(use) - now
		}
	}
	return reading
}

func (c *counter) add(use Use, delta amount.Amount, now time.Duration) {
	c.Level = max(c.Level.Plus(delta), 0)
	switch use.Limit.Kind {
	case edgev1.Kind_KIND_BUCKET:
		c.EmptyAt = now + use.Cap.RefillTime(use.Limit, c.Level)
	case edgev1.Kind_KIND_WINDOW:
		c.mark(delta)
		c.EmptyAt = now + span(use)
	case edgev1.Kind_KIND_IN_FLIGHT:
		c.changeSlots(use, delta, now)
		c.EmptyAt = now + 2*slotRound
	default:
		c.EmptyAt = now + min(use.Left, longest)
	}
	if c.Level == 0 {
		c.EmptyAt = now
	}
	c.Permille = amount.MulDivFloor(int64(c.Level), 1000, int64(max(use.Cap.Capacity, 1)))
	// Half is where a subject that is throttled now and then starts to matter.
	c.Limiting = c.Permille > 500
}

func (c *counter) mark(delta amount.Amount) {
	for delta < 0 && len(c.marks) > 0 {
		last := &c.marks[len(c.marks)-1]
		refunded := min(last.Amount, -delta)
		if last.Amount, delta = last.Amount-refunded, delta+refunded; last.Amount == 0 {
			c.marks = c.marks[:len(c.marks)-1]
		}
	}
	if delta <= 0 {
		return
	}
	if len(c.marks) == maxMarks {
		c.mergeClosest()
	}
	c.marks = append(c.marks, mark{c.At, delta})
}

// mergeClosest joins the two neighbours whose merging holds the least back.
func (c *counter) mergeClosest() {
	delay := func(i int) int64 {
		return amount.MulDivFloor(int64(c.marks[i].Amount), int64(c.marks[i+1].At-c.marks[i].At), int64(amount.One))
	}
	best := 0
	for i := range len(c.marks) - 1 {
		if delay(i) < delay(best) {
			best = i
		}
	}
	c.marks[best+1].Amount += c.marks[best].Amount
	c.marks = slices.Delete(c.marks, best, best+1)
}
