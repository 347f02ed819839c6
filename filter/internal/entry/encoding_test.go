package entry

import (
	"bytes"
	"cmp"
	"fmt"
	"hash/crc32"
	"reflect"
	"strings"
	"testing"

	"github.com/allotproxy/allot/filter/internal/table"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// releasedEntry is the first release's record, with its own encoding. Do not update it.
type releasedEntry struct {
	Head
	Counters              []Counter
	Tallies               []Tally
	Holds                 []Hold
	Overrides             []Override
	Account, Plan, Labels []byte
}

func (e *releasedEntry) decode(data []byte) bool {
	data = table.CutFlat(data, &e.Head)
	data = table.CutList(data, &e.Counters)
	data = table.CutList(data, &e.Tallies)
	data = table.CutList(data, &e.Holds)
	data = table.CutList(data, &e.Overrides)
	data = table.CutList(data, &e.Account)
	data = table.CutList(data, &e.Plan)
	return table.CutList(data, &e.Labels) != nil
}

func (e *releasedEntry) encode() []byte {
	dst := table.AppendFlat(nil, &e.Head)
	dst = table.AppendList(dst, e.Counters)
	dst = table.AppendList(dst, e.Tallies)
	dst = table.AppendList(dst, e.Holds)
	dst = table.AppendList(dst, e.Overrides)
	dst = table.AppendList(dst, e.Account)
	dst = table.AppendList(dst, e.Plan)
	return table.AppendList(dst, e.Labels)
}

func releasedPart(e *Entry) *releasedEntry {
	return &releasedEntry{e.Head, e.Counters, e.Tallies, e.Holds, e.Overrides, e.Account, e.Plan, e.Labels}
}

// fullEntry has something in every list.
func fullEntry() *Entry {
	e := leased(100)
	answer(e, &edgev1.Lease{Granted: 10, PeriodStartUs: 5, PeriodEndUs: 6})
	spendUnder(e, 1, Line{Key: 3}, Versions{4, 2})
	spendUnder(e, 2, Line{Key: 3}, Versions{5, 2})
	e.ChangeHold(e.Counter(quota, 0), "job", Hold{Amount: 1})
	e.Labels = []byte("a\x00b\x00")
	return e
}

func TestEncoding(t *testing.T) {
	e := fullEntry()
	encoded, decoded := e.Append(nil), &Entry{}
	if !decoded.Decode(encoded) || !reflect.DeepEqual(decoded, e) {
		t.Fatalf("decoded %+v\nwant %+v", decoded, e)
	}
	releasedSize := len(releasedPart(e).encode())
	for size := range encoded {
		if whole := decoded.Decode(encoded[:size]); whole != (size == releasedSize) {
			t.Fatalf("%d of %d bytes, of which the first release writes %d: whole is %t", size, len(encoded), releasedSize, whole)
		}
	}
}

func TestTheFirstReleaseReadsOurRecords(t *testing.T) {
	e, old := fullEntry(), &releasedEntry{}
	if !old.decode(e.Append(nil)) || !reflect.DeepEqual(old, releasedPart(e)) {
		t.Errorf("it read %+v\nwant %+v", old, releasedPart(e))
	}
}

func TestARecordThatTheFirstReleaseRewroteHasNoVersionsOrDetails(t *testing.T) {
	// Decoding reuses e, so what it had must not show through.
	e, old := fullEntry(), &releasedEntry{}
	old.decode(e.Append(nil))
	old.Tallies[0].Amount += 4
	if !e.Decode(old.encode()) || !bytes.Equal(releasedPart(e).encode(), old.encode()) {
		t.Fatalf("decoded %+v\nwant %+v", e, old)
	}
	if detail := e.detail(e.Counter(quota, 0)); detail != (Detail{}) {
		t.Errorf("the counter has %+v", detail)
	}
	spendUnder(e, 8, Line{Key: 3}, Versions{5, 2})
	wantByVersions(t, e.Send(now, false), map[Versions]int64{{}: 7, {5, 2}: 8})
}

func TestARequestsWorkOnAnEntryAllocatesNothing(t *testing.T) {
	for name, record := range map[string][]byte{"ours": fullEntry().Append(nil), "released": releasedPart(fullEntry()).encode()} {
		var e Entry
		var encoded []byte
		allocations := testing.AllocsPerRun(10, func() {
			e.Decode(record)
			e.detail(e.Counter(quota, 0))
			spendUnder(&e, 1, Line{}, Versions{6, 2})
			encoded = e.Append(encoded[:0])
		})
		if allocations > 0 {
			t.Errorf("%s: %v allocations", name, allocations)
		}
	}
}

// If this fails, records have changed shape: raise state.sharedFormat.
func TestLayoutOfFormat1(t *testing.T) {
	wantLayout(t, 0x76730131, reflect.TypeFor[Head](), reflect.TypeFor[Counter](), reflect.TypeFor[sealedReport](),
		reflect.TypeFor[Tally](), reflect.TypeFor[Hold](), reflect.TypeFor[Override]())
	wantLayout(t, 0xa31df3d9, reflect.TypeFor[Versions](), reflect.TypeFor[counterDetail](),
		reflect.TypeOf(Detail{}.Period), reflect.TypeOf(Detail{}.Credits), reflect.TypeFor[tail]())
}

// releasedNames are the names that fields had when the checksums were taken.
var releasedNames = map[string]string{
	"Owner": "Key", "AccountEntry": "Owner", "unconfirmedPins": "DoubtedPins", "LivenessCheckAt": "RollCallAt",
	"termsUnchecked": "Unconfirmed", "unconfirmed": "Doubted", "exhaustedCost": "DryCost", "exhaustedUntil": "DryUntil",
}

func wantLayout(t *testing.T, checksum uint32, records ...reflect.Type) {
	t.Helper()
	var layout strings.Builder
	for _, record := range records {
		for _, field := range reflect.VisibleFields(record) {
			name := cmp.Or(releasedNames[field.Name], strings.ToUpper(field.Name[:1])+field.Name[1:])
			fmt.Fprintln(&layout, name, field.Offset, field.Type.Size())
		}
	}
	if sum := crc32.ChecksumIEEE([]byte(layout.String())); sum != checksum {
		t.Errorf("the layout's checksum is %#x:\n%s", sum, &layout)
	}
}
