package table

import (
	"bytes"
	"slices"
	"testing"

	"github.com/allotproxy/allot/filter/internal/sharedtest"
)

func TestTwoWorkersCannotBothCreateARecord(t *testing.T) {
	shared := &sharedtest.Memory{}
	one, other := New(shared, "t", 4), New(shared, "t", 4)
	var first, second Bucket
	one.Load(1, &first)
	other.Load(1, &second)
	first.Put(ID{1, 1}, []byte("first"))
	second.Put(ID{1, 1}, []byte("second"))
	if !one.Store(&first) || other.Store(&second) {
		t.Fatal("the first store should win, and the second lose")
	}
	other.Load(1, &second)
	if record, _ := second.Find(ID{1, 1}); string(record.Value) != "first" {
		t.Errorf("the record is %q", record.Value)
	}
}

func TestRecordsKeepTheirValuesAsNeighboursGrowAndShrink(t *testing.T) {
	var bucket Bucket
	want := map[ID][]byte{}
	for step := range 200 {
		id := ID{uint64(step * 7 % 5), 0}
		want[id] = bytes.Repeat([]byte{byte(step)}, step*13%4)
		bucket.Put(id, want[id])
		if records := bucket.Records(nil); len(records) != len(want) {
			t.Fatalf("step %d: %d records, want %d", step, len(records), len(want))
		}
		for id, value := range want {
			if record, ok := bucket.Find(id); !ok || !bytes.Equal(record.Value, value) {
				t.Fatalf("step %d: %v is %v, want %v", step, id, record.Value, value)
			}
		}
	}
}

func TestAFullBucketEvictsTheLeastThatMayGo(t *testing.T) {
	var bucket Bucket
	for i := range Ways {
		bucket.Put(ID{uint64(i)}, []byte{byte(i)})
	}
	if bucket.MakeRoom(func(Record) (int64, bool) { return 0, false }) {
		t.Fatal("made room though nothing may go")
	}
	if !bucket.MakeRoom(func(r Record) (int64, bool) { return int64(r.Value[0]), r.Value[0] >= 3 }) {
		t.Fatal("made no room")
	}
	if _, kept := bucket.Find(ID{3}); kept || len(bucket.Records(nil)) != Ways-1 {
		t.Errorf("record 3 alone should have gone; %d are left", len(bucket.Records(nil)))
	}
}

func TestEveryBucketHasItsOwnKey(t *testing.T) {
	table, seen := New(nil, "t", MaxBuckets), map[string]bool{}
	for index := range uint32(MaxBuckets) {
		seen[string([]byte(table.keyOf(index)))] = true
	}
	if len(seen) != MaxBuckets {
		t.Errorf("%d keys for %d buckets", len(seen), MaxBuckets)
	}
}

func TestAListThatIsCutShortIsRefused(t *testing.T) {
	whole := AppendList(nil, []int64{1, -2, 3})
	var got []int64
	if rest := CutList(whole, &got); rest == nil || !slices.Equal(got, []int64{1, -2, 3}) {
		t.Fatalf("got %v, rest %v", got, rest)
	}
	for size := range whole {
		if CutList(whole[:size], &got) != nil || len(got) != 0 {
			t.Errorf("%d of %d bytes gave %v", size, len(whole), got)
		}
	}
}
