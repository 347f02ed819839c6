package entry

import (
	"time"

	"github.com/allotproxy/allot/shared/amount"
)

// A VM that crashes leaves its running requests' reservations in shared data. To find
// them, an entry runs one liveness check after another. A check begins by marking every
// pin and reservation as unconfirmed. Workers confirm those of their requests several
// times in a check, so whatever is still unconfirmed at its end is a dead VM's, and is freed.

// LivenessInterval is how long a liveness check lasts.
const LivenessInterval = 25 * time.Second

// Pin notes that a request has to come back and settle here.
func (e *Entry) Pin(now time.Duration) {
	if e.pins == 0 {
		e.LivenessCheckAt = now
	}
	e.pins++
}

// Unpin notes that a request has settled here.
func (e *Entry) Unpin() { e.pins = max(e.pins-1, 0) }

// ConfirmPin says that a request is alive. It is called once in each liveness check.
func (e *Entry) ConfirmPin() { e.unconfirmedPins = max(e.unconfirmedPins-1, 0) }

// Confirm is ConfirmPin for one of the request's reservations.
func (c *Counter) Confirm(reserved amount.Amount) { c.unconfirmed = max(c.unconfirmed-reserved, 0) }

// ConfirmHolds is ConfirmPin for the room that the request has for changes to gauges.
func (e *Entry) ConfirmHolds(count int) { e.unconfirmedHolds = max(e.unconfirmedHolds-int32(count), 0) }

// endLivenessCheck frees what is unconfirmed and begins the next check, if the present one is over.
func (e *Entry) endLivenessCheck(now time.Duration) {
	if e.pins == 0 || now < e.LivenessCheckAt+LivenessInterval {
		return
	}
	e.pins = max(e.pins-e.unconfirmedPins, 0)
	e.unconfirmedPins, e.LivenessCheckAt = e.pins, now
	e.ReleaseHolds(int(e.unconfirmedHolds))
	e.unconfirmedHolds = e.reservedHolds
	for i := range e.Counters {
		c := &e.Counters[i]
		c.Release(c.unconfirmed)
		c.unconfirmed = c.reserved
	}
}
