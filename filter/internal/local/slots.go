package local

import (
	"slices"
	"time"

	"github.com/allotproxy/allot/shared/amount"
)

// An in-flight limit keeps its slots by the round in which they were taken or last
// confirmed. Workers confirm their running requests' slots several times a round. So
// slots from before the previous round belong to a VM that has died, and are freed.

const slotRound = 25 * time.Second

func (c *counter) expireSlots(now time.Duration) {
	c.marks = slices.DeleteFunc(c.marks, func(m mark) bool { return m.At+2*slotRound <= now || m.Amount == 0 })
	c.Level = 0
	for _, m := range c.marks {
		c.Level += m.Amount
	}
}

// changeSlots takes slots in the present round, or frees them in the one in which they were confirmed.
func (c *counter) changeSlots(use Use, delta amount.Amount, now time.Duration) {
	round := now.Truncate(slotRound)
	if delta < 0 {
		round = use.ConfirmedAt.Truncate(slotRound)
	}
	if i := slices.IndexFunc(c.marks, func(m mark) bool { return m.At == round }); i >= 0 {
		c.marks[i].Amount = max(c.marks[i].Amount.Plus(delta), 0)
	} else if delta > 0 {
		c.marks = append(c.marks, mark{round, delta})
	}
	c.expireSlots(now)
}

// Confirm shows that a request which has slots of an in-flight limit is alive.
// Call it at least every 10 seconds, and pass now as ConfirmedAt from then on.
func (c *Counters) Confirm(use Use, slots amount.Amount, now time.Duration) {
	if use.ConfirmedAt.Truncate(slotRound) == now.Truncate(slotRound) {
		return
	}
	c.change(use, now, func() bool {
		c.counter.add(use, -slots, now)
		c.counter.add(use, slots, now)
		return true
	})
}
