package inflate

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"io"
	"runtime"
	"slices"
	"testing"
)

type kept struct{ bytes []byte }

func (k *kept) Write(piece []byte) { k.bytes = append(k.bytes, piece...) }

func pack[W io.WriteCloser](open func(io.Writer) W, content []byte) []byte {
	var packed bytes.Buffer
	writer := open(&packed)
	_, _ = writer.Write(content) // A Buffer cannot fail.
	writer.Close()
	return packed.Bytes()
}

// FuzzStream wants a body in pieces to inflate as it does whole.
func FuzzStream(f *testing.F) {
	content := bytes.Repeat([]byte("some text "), 5000)
	f.Add(pack(gzip.NewWriter, content), true, uint8(0))
	f.Add(pack(gzip.NewWriter, content)[:60], true, uint8(6))
	f.Add(pack(zlib.NewWriter, content), false, uint8(0))
	f.Add([]byte{}, false, uint8(0))
	f.Fuzz(func(t *testing.T, body []byte, isGzip bool, size uint8) {
		encoding := map[bool]Encoding{true: Gzip, false: Deflate}[isGzip]
		var whole, streamed kept
		want := Copy(&whole, body, encoding, 1<<20)
		if errors.Is(want, ErrTooLarge) {
			return
		}
		stream := NewStream(&streamed, encoding)
		for piece := range slices.Chunk(bytes.Clone(body), int(size)+1) {
			stream.Write(piece)
			clear(piece)
		}
		if got := stream.End(); !errors.Is(got, want) || !bytes.Equal(streamed.bytes, whole.bytes) {
			t.Fatalf("got %d bytes and %v, want %d and %v", len(streamed.bytes), got, len(whole.bytes), want)
		}
	})
}

func TestAnAbandonedStreamLeavesNothingRunning(t *testing.T) {
	before := runtime.NumGoroutine()
	for range 100 {
		stream := NewStream(new(kept), Gzip)
		stream.Write([]byte{0x1f, 0x8b})
		if err := stream.End(); !errors.Is(err, ErrCorrupt) {
			t.Fatalf("got %v", err)
		}
	}
	if after := runtime.NumGoroutine(); after > before {
		t.Errorf("%d goroutines have become %d", before, after)
	}
}
