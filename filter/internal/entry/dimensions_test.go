package entry

import (
	"fmt"
	"maps"
	"testing"
	"time"

	"github.com/allotproxy/allot/internal/admission/admissiontest"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// recordModel counts a request and passes the entry through shared data. An empty model is no dimension.
func recordModel(t *testing.T, e *Entry, model string) {
	t.Helper()
	var text []byte
	if model != "" {
		text = []byte("model\x00" + model + "\x00")
	}
	e.Record(e.Counter(admissiontest.Limit("units", edgev1.Kind_KIND_QUOTA, 1), 0), Tally{Requests: 1}, Versions{}, text)
	if !e.Decode(e.Append(nil)) {
		t.Fatal("the record is not whole")
	}
}

func requestsByModel(batch *edgev1.Batch) map[string]int64 {
	requests := map[string]int64{}
	for _, tally := range batch.Reports[0].Tallies {
		var model string
		for _, label := range tally.Dimensions {
			model += label.Value
		}
		requests[model] += tally.Requests
	}
	return requests
}

func TestDimensionsStayWithTheirTalliesAcrossBatches(t *testing.T) {
	var e Entry
	for _, model := range []string{"", "a", "b", "a"} {
		recordModel(t, &e, model)
	}
	first := e.Send(time.Hour, false)
	for _, model := range []string{"c", "", "b", "c"} {
		recordModel(t, &e, model)
	}
	e.Acknowledge(first.Sequence, &edgev1.Receipt{Leases: []*edgev1.Lease{{}}}, time.Hour, time.Hour)
	second := e.Send(2*time.Hour, false)
	for batch, want := range map[*edgev1.Batch]map[string]int64{first: {"": 1, "a": 2, "b": 1}, second: {"": 1, "b": 1, "c": 2}} {
		if got := requestsByModel(batch); !maps.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}

func TestInventedValuesAreBoundedAndStillCounted(t *testing.T) {
	var e Entry
	const invented = 3000
	for i := range invented {
		recordModel(t, &e, fmt.Sprintf("%090d", i))
	}
	requests := requestsByModel(e.Send(time.Hour, false))
	if size := len(e.Append(nil)); size > 4*maxDimensionBytes || requests["other"] != invented-int64(len(requests)-1) {
		t.Errorf("the record has %d bytes, and %d values with %d requests under other", size, len(requests), requests["other"])
	}
}
