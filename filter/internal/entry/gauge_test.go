package entry

import (
	"testing"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

func TestAFullGaugeIsBelievedUnlessRoomWasMadeMeanwhile(t *testing.T) {
	gauge := &edgev1.Limit{Id: 8, Kind: edgev1.Kind_KIND_GAUGE}
	for _, test := range []struct {
		name      string
		meanwhile func(*Entry, *Counter)
		exhausted bool
	}{
		{"another request waits", func(_ *Entry, c *Counter) { c.Await(1, false) }, true},
		{"a hold is released", func(e *Entry, c *Counter) { e.ChangeHold(c, "job", Hold{}) }, false},
		{"a reservation is refunded", func(_ *Entry, c *Counter) { c.Release(1) }, false},
		{"a push says there is room", func(e *Entry, _ *Counter) { e.Refresh() }, false},
	} {
		e := leased(0)
		counter := e.Counter(gauge, 0)
		counter.Reserve(1)
		counter.Await(1, false)
		batch := e.Send(now, false)
		test.meanwhile(e, counter)
		refusal := &edgev1.Receipt{}
		for range batch.Reports {
			refusal.Leases = append(refusal.Leases, &edgev1.Lease{})
		}
		e.Acknowledge(batch.Sequence, refusal, now, now)
		if exhausted := counter.exhausted(1, now); exhausted != test.exhausted {
			t.Errorf("when %s: exhausted is %v", test.name, exhausted)
		}
	}
}
