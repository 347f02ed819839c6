package grpcweb

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
)

func read(body []byte, text bool, size int) string {
	r := Reader{Text: text}
	for piece := range slices.Chunk(body, size) {
		r.Write(piece)
	}
	trailers, whole := r.Trailers()
	return fmt.Sprint(r.HasMessage(), whole, trailers)
}

// FuzzReader wants the trailers to be found behind any message, which may look like trailers itself.
func FuzzReader(f *testing.F) {
	f.Add(AppendTrailers(nil, [][2]string{{"grpc-status", "13"}}, false), uint8(0))
	f.Add([]byte{}, uint8(3))
	f.Fuzz(func(t *testing.T, message []byte, size uint8) {
		frame := append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...)
		for text, start := range map[bool][]byte{false: frame, true: base64.StdEncoding.AppendEncode(nil, frame)} {
			body := AppendTrailers(start, [][2]string{{"Grpc-Status", " 0"}, {"x-cost", "42"}}, text)
			if got := read(body, text, int(size)+1); got != "true true [[grpc-status 0] [x-cost 42]]" {
				t.Fatalf("got %s", got)
			}
			if got := read(body[:len(body)-1], text, int(size)+1); got != "true false []" {
				t.Fatalf("cut short, got %s", got)
			}
			if whole, cut := read(message, text, len(message)+1), read(message, text, int(size)+1); whole != cut {
				t.Fatalf("as a body, the message gives %s whole and %s in pieces", whole, cut)
			}
		}
	})
}
