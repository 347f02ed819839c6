package sse

import (
	"bytes"
	"slices"
	"strings"
	"testing"
)

type recorder struct {
	data   string
	events []string
}

func (r *recorder) Data(piece []byte) { r.data += string(piece) }

func (r *recorder) Repeat(rest []byte) int {
	if bytes.HasPrefix(rest, []byte("a")) {
		r.data += "a"
		return 1
	}
	return 0
}

func (r *recorder) EndEvent() { r.events, r.data = append(r.events, r.data), "" }

// splitWhole is the plain way, with the whole stream in hand.
func splitWhole(stream string) (events []string) {
	stream = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimPrefix(stream, byteOrderMark))
	if strings.HasSuffix("\n"+stream, "\ndata") {
		stream = strings.TrimSuffix(stream, "data") // It may have been the start of another name.
	}
	var lines []string
	for line := range strings.SplitSeq(stream+"\n", "\n") {
		if name, value, _ := strings.Cut(line, ":"); name == "data" {
			lines = append(lines, strings.TrimPrefix(value, " "))
		}
		if line == "" && lines != nil {
			events, lines = append(events, strings.Join(lines, "\n")), nil
		}
	}
	return events
}

func FuzzSplitter(f *testing.F) {
	for _, seed := range []string{
		"data: a\n\ndata:b\r\ndata\r\ndata:  c\r\n\r\n", byteOrderMark + "data: a\r\r: data: b\n\ndat\nid: 1\ndata: c",
		"\ndata: a\n\ndata: a\n\nevent: x\ndata: a\n\ndata: ab\n\ndata: \n\ndata: a\ndata: a\n\n", "\xef\xbbdata: a\n\n", "\n\ndatas: a\n\ndata", "data: " + strings.Repeat("long ", 200) + "\r\n\n",
	} {
		for _, piece := range []uint16{0, 1, 6, 2000} {
			f.Add(seed, piece)
		}
	}
	f.Fuzz(func(t *testing.T, stream string, pieceBytes uint16) {
		var s Splitter
		var got recorder
		for piece := range slices.Chunk([]byte(stream), int(pieceBytes)+1) {
			s.Write(piece, &got)
		}
		s.End(&got)
		if want := splitWhole(stream); !slices.Equal(got.events, want) {
			t.Fatalf("got %q, want %q", got.events, want)
		}
	})
}
