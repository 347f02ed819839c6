package sse

import (
	"slices"
	"strings"
	"testing"
)

// censor rejects the events whose data is "no", and notes the data of the others.
type censor struct {
	data     strings.Builder
	kept     []string
	rejected bool
}

func (*censor) Repeat([]byte) int { return 0 }

func (c *censor) Data(piece []byte) { c.data.Write(piece) }

func (c *censor) EndEvent() {
	if c.rejected = c.data.String() == "no"; !c.rejected {
		c.kept = append(c.kept, c.data.String())
	}
	c.data.Reset()
}

func (c *censor) Rejects() bool {
	rejected := c.rejected
	c.rejected = false
	return rejected
}

func pass(stream string, size int) (passed []byte, judge *censor) {
	var g Gate
	judge = new(censor)
	for piece := range slices.Chunk([]byte(stream), size) {
		passed = g.Write(passed, piece, judge)
	}
	return g.End(passed, judge), judge
}

func TestGate(t *testing.T) {
	for stream, want := range map[string]string{
		"data: a\n\nevent: x\ndata: no\nid: 1\n\ndata: b\n\n": "data: a\n\ndata: b\n\n",
		"data: a\r\n\r\ndata: no\r\n\r\ndata: b\r\n\r\n":      "data: a\r\n\r\ndata: b\r\n\r\n",
		"data: no\r\r: ping\n\ndata: b":                       ": ping\n\ndata: b",
	} {
		for size := 1; size <= len(stream); size++ {
			if got, _ := pass(stream, size); string(got) != want {
				t.Fatalf("%q in pieces of %d: got %q", stream, size, got)
			}
		}
	}
}

func TestGateHoldsOnlyAnUnfinishedEvent(t *testing.T) {
	var g Gate
	long := "data: " + strings.Repeat("x", MaxWithheldBytes)
	for _, step := range [][2]string{
		{"data: a\r\n\r", "data: a\r\n\r"}, {"\ndata: b\n", "\n"}, {"\n", "data: b\n\n"}, {": ping\n", ": ping\n"}, {long, long}, {"y", "y"},
	} {
		if got := g.Write(nil, []byte(step[0]), new(censor)); string(got) != step[1] {
			t.Fatalf("after %.20q: got %.20q, want %.20q", step[0], got, step[1])
		}
	}
}

// FuzzGate wants a client to find in what is passed exactly the events that were not rejected.
func FuzzGate(f *testing.F) {
	f.Add("data: a\r\n\r\n: c\nevent: x\ndata: no\n\ndata: b\ndata\n\n", uint8(2))
	f.Fuzz(func(t *testing.T, stream string, size uint8) {
		if strings.Contains(stream, byteOrderMark) {
			return // Leaving out the first event can move one to the start, where it means something else.
		}
		passed, judge := pass(stream+"\n\n\n", int(size)+1)
		var client Splitter
		var got []string
		client.Write(passed, &everything{events: &got})
		if !slices.Equal(got, judge.kept) {
			t.Fatalf("passed %q, which has %q and not %q", passed, got, judge.kept)
		}
	})
}

type everything struct {
	data   strings.Builder
	events *[]string
}

func (*everything) Repeat([]byte) int { return 0 }

func (e *everything) Data(piece []byte) { e.data.Write(piece) }

func (e *everything) EndEvent() {
	*e.events = append(*e.events, e.data.String())
	e.data.Reset()
}
