package entry

import (
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

const (
	// maxHolds bounds an entry's unreported changes to gauges, with those that running requests may yet add.
	maxHolds = 4096
	// holdsPerBatch bounds one batch's. The rest wait for the next.
	holdsPerBatch = 512
	// With more than this many, a batch takes long enough to settle that it should not keep others waiting.
	manyHolds = 128

	// MaxHoldID is the length in bytes of a hold's longest id.
	MaxHoldID = 128
)

// Hold is an unacknowledged change to a gauge. See edgev1.HoldChange.
type Hold struct {
	Limit, Key uint64
	Amount     amount.Amount
	AtUS       int64
	ID         [MaxHoldID]byte
	IDSize     uint8
	Sealed     bool
}

// HasRoomForHolds reports whether a request that may change some holds can be admitted. One request always can.
func (e *Entry) HasRoomForHolds(count int) bool {
	used := len(e.Holds) + int(e.reservedHolds)
	return used == 0 || used+count <= maxHolds
}

// ReserveHolds sets room aside for a running request's changes.
func (e *Entry) ReserveHolds(count int) { e.reservedHolds += int32(count) }

// ReleaseHolds undoes ReserveHolds.
func (e *Entry) ReleaseHolds(count int) { e.reservedHolds = max(e.reservedHolds-int32(count), 0) }

// ChangeHold adds the taking of a hold, or with an amount of zero its release,
// to a gauge's next report.
func (e *Entry) ChangeHold(c *Counter, id string, change Hold) {
	change.Limit = c.limit
	change.IDSize = uint8(copy(change.ID[:], id))
	e.Holds = append(e.Holds, change)
	c.pending = true
	if change.Amount == 0 {
		c.refresh()
	}
}

// sealHolds puts the oldest changes in the batch, so that they arrive in order.
func (e *Entry) sealHolds() {
	for i := range e.Holds[:min(len(e.Holds), holdsPerBatch)] {
		e.Holds[i].Sealed = true
	}
}

// unsealedHolds gives what a gauge's changes that are left for a later batch have taken, and whether it has any.
func (e *Entry) unsealedHolds(c *Counter) (taken amount.Amount, some bool) {
	for i := holdsPerBatch; i < len(e.Holds) && c.kind() == edgev1.Kind_KIND_GAUGE; i++ {
		if h := &e.Holds[i]; h.Limit == c.limit {
			taken, some = taken.Plus(h.Amount), true
		}
	}
	return taken, some
}
