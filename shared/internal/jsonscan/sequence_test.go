package jsonscan

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"testing"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/internal/field"
)

// collector notes the field n of each document or element.
type collector struct {
	plan  *Plan
	n     Field
	found []string
}

func newCollector(wary bool) *collector {
	c := &collector{plan: NewPlan("element", wary)}
	c.n = c.plan.Add([]*edgev1.Step{{Key: "n"}}, false)
	return c
}

func (c *collector) EndDocument(s *Scanner) {
	var value field.Value
	s.Read(c.n, &value)
	c.found = append(c.found, string(value.Text))
}

func (c *collector) BeginList(int)             { c.found = nil }
func (c *collector) Element(_ int, s *Scanner) { c.EndDocument(s) }

func TestSequence(t *testing.T) {
	for _, test := range []struct {
		layout       Layout
		stream, want string
		single       bool
	}{
		{Unwrapped, "\xef\xbb\xbf" + ` {"n":1} `, "1", true},
		{Unwrapped, `{"n":1}{"n":2}` + "\n" + `{"n":3`, "1,2", false},
		{Unwrapped, `[{"n":1},` + "\r\n" + `7, "]", [{"n":9}], {"n":2}]`, "1,,,,2", false},
		{Unwrapped, `[{"n":1}]`, "1", false},
		{Unwrapped, `{"n":1} oops {"n":2}`, "1", false},
		{Documents, `[{"n":1}]`, "", true},
		{Documents, `12`, "", true},
		{Lines, `{"n":1}`, "1", false},
		{Lines, "{\"n\":1}\nnot JSON\n{\"n\":\"cut\n{\"n\":2,\"n\":3}\n\x1e{\"n\":4}\n", "1,4", false},
	} {
		for size := 1; size <= len(test.stream); size++ {
			c := newCollector(false)
			var q Sequence
			q.Start(new(Scanner), c.plan, test.layout, c)
			for piece := range slices.Chunk([]byte(test.stream), size) {
				q.Write(piece)
			}
			if single, got := q.End(), strings.Join(c.found, ","); got != test.want || single != test.single {
				t.Fatalf("%q in pieces of %d: got %q, and single is %v", test.stream, size, got, single)
			}
		}
	}
}

// FuzzSequence wants the documents that encoding/json finds, however the stream is cut up.
func FuzzSequence(f *testing.F) {
	f.Add([]byte(`{"n":1} {"n":"a"}[1]"x" 12 true{"n":2`), uint8(3))
	f.Fuzz(func(t *testing.T, stream []byte, size uint8) {
		read := func(layout Layout, size int) []string {
			c := newCollector(false)
			var q Sequence
			q.Start(new(Scanner), c.plan, layout, c)
			for piece := range slices.Chunk(stream, size) {
				q.Write(piece)
			}
			q.End()
			return c.found
		}
		for _, layout := range []Layout{Documents, Unwrapped, Lines} {
			if whole, cut := read(layout, len(stream)+1), read(layout, int(size)+1); !slices.Equal(whole, cut) {
				t.Fatalf("layout %d gives %q whole, and %q in pieces", layout, whole, cut)
			}
		}
		count := 0
		for decoder := json.NewDecoder(bytes.NewReader(stream)); decoder.Decode(new(json.RawMessage)) == nil; {
			count++
		}
		// A record separator and the bytes of a byte order mark are skipped here and not there.
		if got := len(read(Documents, 1)); got > count && !slices.ContainsFunc(stream, func(b byte) bool { return b == 0x1e || b >= 0xbb }) {
			t.Fatalf("found %d documents, and encoding/json %d", got, count)
		}
	})
}

func elementsOf(document []byte, size int) (found []string, err error) {
	c, plan := newCollector(true), NewPlan("body", true)
	plan.AddList(plan.Add([]*edgev1.Step{{Key: "list"}}, false), 0, c.plan)
	s := Scanner{Visitor: c}
	s.Start(plan)
	for piece := range slices.Chunk(document, size) {
		s.Write(piece)
	}
	s.End()
	return c.found, s.Err()
}

func TestLists(t *testing.T) {
	for document, want := range map[string]string{
		`{"n": 9, "list": [{"n": 1, "list": [{"n": 8}]}, 5, {"n": 2}], "more": [{"n": 7}]}`: "1,,2",
		`{"list": {"n": 1}, "more": {"n": 7}}`:                                              "1",
		`{"list": 5}`:                                                                       "",
		`{"list": [{"n": 1, "n": 2}]}`:                                                      "has element.n more than once",
		`{"list": [{"N": 1}]}`:                                                              "has element.n in another spelling",
		`{"list": [{"n": 1} {"n": 2}]}`:                                                     "is not valid JSON at byte 20",
	} {
		for size := 1; size <= len(document); size++ {
			found, err := elementsOf([]byte(document), size)
			got := strings.Join(found, ",")
			if err != nil {
				got = err.Error()
			}
			if got != want {
				t.Fatalf("%s in pieces of %d: got %q, want %q", document, size, got, want)
			}
		}
	}
}

// FuzzLists wants a visit for each element that encoding/json finds.
func FuzzLists(f *testing.F) {
	f.Add([]byte(`{"list": [{"n": 1}, "],", [[2]], null, -1e3], "b": 1}`), uint8(2))
	f.Fuzz(func(t *testing.T, document []byte, size uint8) {
		found, err := elementsOf(document, int(size)+1)
		var decoded map[string]json.RawMessage
		if err != nil || json.Unmarshal(document, &decoded) != nil {
			return
		}
		var elements []json.RawMessage
		if list := decoded["list"]; list != nil && json.Unmarshal(list, &elements) != nil {
			elements = []json.RawMessage{list}
		}
		if len(found) != len(elements) {
			t.Fatalf("visited %d elements of %d", len(found), len(elements))
		}
	})
}
