package local

import (
	"math/rand/v2"
	"testing"
	"time"
	"unsafe"

	"github.com/allotproxy/allot/filter/internal/sharedtest"
	"github.com/allotproxy/allot/filter/internal/table"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

const start = time.Hour

func perMinute(kind edgev1.Kind, units amount.Amount) Use {
	return Use{
		Subject: table.ID{1, 4},
		Limit:   &edgev1.Limit{Id: 7, Kind: kind, SpanUs: time.Minute.Microseconds()},
		Cap:     terms.Cap{Max: units * amount.One, Capacity: units * amount.One},
		Left:    time.Minute, ConfirmedAt: start,
	}
}

func admitted(counters *Counters, use Use, calls int, now time.Duration) (passed int) {
	for range calls {
		if reading := counters.Take(use, amount.One, now); !reading.Short && !reading.TableFull {
			passed++
		}
	}
	return passed
}

func TestAClientThatWaitsAsToldPassesAndNoSooner(t *testing.T) {
	for _, kind := range []edgev1.Kind{edgev1.Kind_KIND_BUCKET, edgev1.Kind_KIND_WINDOW} {
		counters, use := New(&sharedtest.Memory{}, "t", 4, 1), perMinute(kind, 7)
		if got := admitted(counters, use, 10, start); got != 7 {
			t.Fatalf("%v: a burst admitted %d, want 7", kind, got)
		}
		wait := counters.Peek(use, amount.One, start).RetryIn
		if admitted(counters, use, 1, start+wait-time.Millisecond) != 0 || admitted(counters, use, 1, start+wait) != 1 {
			t.Errorf("%v: %v is not the true wait", kind, wait)
		}
	}
}

func TestAWindowNeverAdmitsMoreThanItsLimit(t *testing.T) {
	for _, limit := range []int{3, maxMarks, 3 * maxMarks} {
		random := rand.New(rand.NewPCG(1, uint64(limit)))
		counters, use := New(&sharedtest.Memory{}, "t", 4, 1), perMinute(edgev1.Kind_KIND_WINDOW, amount.Amount(limit))
		var passes []time.Duration
		for now := start; now < start+5*time.Minute; now += time.Duration(random.Int64N(int64(time.Minute) / int64(limit))) {
			room := len(passes) < limit || passes[len(passes)-limit]+time.Minute <= now
			passed := admitted(counters, use, 1, now) == 1
			if passed && !room || room && !passed && limit <= maxMarks {
				t.Fatalf("limit %d, call %d: passed is %v, and room %v", limit, len(passes), passed, room)
			}
			if passed {
				passes = append(passes, now)
			}
		}
		if len(passes) < 5*limit*9/10 {
			t.Errorf("limit %d: only %d passed in five windows", limit, len(passes))
		}
	}
}

func TestARefundRestoresTheRoom(t *testing.T) {
	for kind := edgev1.Kind_KIND_QUOTA; kind <= edgev1.Kind_KIND_IN_FLIGHT; kind++ {
		counters, use := New(&sharedtest.Memory{}, "t", 4, 1), perMinute(kind, 2)
		admitted(counters, use, 2, start)
		counters.Adjust(use, -amount.One, start)
		if got := admitted(counters, use, 5, start); got != 1 {
			t.Errorf("%v: %d passed after one refund", kind, got)
		}
	}
}

func TestALostRaceDoesNotShareTheLastUnit(t *testing.T) {
	shared, use := &sharedtest.Memory{}, perMinute(edgev1.Kind_KIND_BUCKET, 1)
	passed := 0
	shared.BeforeStore = func() { passed += admitted(New(shared, "t", 4, 1), use, 1, start) }
	if mine := admitted(New(shared, "t", 4, 1), use, 1, start); passed != 1 || mine != 0 {
		t.Errorf("the rival took %d and this worker %d", passed, mine)
	}
}

func TestAFloodOfAddressesFreesNoneThatIsLimited(t *testing.T) {
	shared := &sharedtest.Memory{}
	counters, limited := New(shared, "t", 2, 1), perMinute(edgev1.Kind_KIND_BUCKET, 5)
	admitted(counters, limited, 5, start)
	flood := func(first uint64) int {
		for address := range uint64(1000) {
			stranger := limited
			stranger.Subject[0] = first + address
			if admitted(counters, stranger, 1, start) != 1 {
				t.Fatalf("address %d was turned away", first+address)
			}
		}
		return shared.Size()
	}
	if before, after := flood(100), flood(5000); after != before {
		t.Errorf("the table grew from %d to %d bytes", before, after)
	}
	if admitted(counters, limited, 1, start) != 0 {
		t.Error("the flood freed the limited address")
	}
}

func TestATableOfLimitedAddressesTurnsNewcomersAwayUntilTheyRecover(t *testing.T) {
	counters, use := New(&sharedtest.Memory{}, "t", 1, 1), perMinute(edgev1.Kind_KIND_WINDOW, 1)
	for range table.Ways {
		admitted(counters, use, 1, start)
		use.Subject[0]++
	}
	if !counters.Take(use, amount.One, start).TableFull || admitted(counters, use, 1, start+time.Minute) != 1 {
		t.Error("want a full table now, and room a window later")
	}
}

// If this fails, records have changed shape: raise core's sharedFormat.
func TestLayoutOfFormat1(t *testing.T) {
	if got := [2]uintptr{unsafe.Sizeof(head{}), unsafe.Sizeof(mark{})}; got != [2]uintptr{40, 16} {
		t.Errorf("sizes are %v", got)
	}
}
