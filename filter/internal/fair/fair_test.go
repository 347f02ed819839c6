package fair

import (
	"slices"
	"testing"

	"github.com/allotproxy/allot/filter/internal/table"
)

func TestEachFloodGetsHalfOfWhatIsLeft(t *testing.T) {
	places := New(64)
	flood := func(caller uint64) (taken int) {
		for places.Take(table.ID{caller}) {
			taken++
		}
		return taken
	}
	if got := []int{flood(1), flood(2), flood(3), flood(1)}; !slices.Equal(got, []int{32, 16, 8, 0}) {
		t.Errorf("the floods got %v", got)
	}
	for range 32 {
		places.Return(table.ID{1})
	}
	if got := flood(4); got != 20 || len(places.taken) != 3 {
		t.Errorf("after the first had left, another got %d, and %d callers are remembered", got, len(places.taken))
	}
}
