// Package inflate undoes a body's Content-Encoding.
package inflate

import (
	"bufio"
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"io"
	"strings"
	"sync"
)

// Encoding is how a body is compressed.
type Encoding uint8

// The encodings.
const (
	Identity Encoding = iota
	Gzip
	Deflate
	// Unsupported is any other, or more than one.
	Unsupported
)

// Why Copy fails.
var (
	ErrTooLarge = errors.New("too large")
	ErrCorrupt  = errors.New("corrupt")
)

// EncodingOf reads the Content-Encoding among headers whose names are in lower case.
func EncodingOf(headers [][2]string) Encoding {
	found := Identity
	for _, header := range headers {
		if header[0] != "content-encoding" {
			continue
		}
		for name := range strings.SplitSeq(header[1], ",") {
			switch next := Named(name); {
			case next == Identity:
			case found == Identity:
				found = next
			default:
				return Unsupported
			}
		}
	}
	return found
}

// Named gives the encoding that HTTP calls name.
func Named(name string) Encoding {
	switch name = strings.TrimSpace(name); {
	case name == "" || strings.EqualFold(name, "identity"):
		return Identity
	case strings.EqualFold(name, "gzip") || strings.EqualFold(name, "x-gzip"):
		return Gzip
	case strings.EqualFold(name, "deflate"):
		return Deflate
	}
	return Unsupported
}

// Sink receives a body in pieces, which it must not keep.
type Sink interface{ Write(piece []byte) }

// inflater holds some 60 KB. The pool lets the collector have it back once compressed bodies stop coming.
type inflater struct {
	source *bufio.Reader
	gzip   gzip.Reader
	zlib   io.ReadCloser
	flate  io.ReadCloser
	piece  [8 << 10]byte
}

var inflaters = sync.Pool{New: func() any { return &inflater{source: bufio.NewReader(nil)} }}

// Copy inflates a whole Gzip or Deflate body into sink. Before ErrCorrupt, sink has had all that could be read.
func Copy(sink Sink, body []byte, encoding Encoding, maxBytes int) error {
	return inflate(sink, bytes.NewReader(body), encoding, maxBytes)
}

func inflate(sink Sink, source io.Reader, encoding Encoding, maxBytes int) error {
	f := inflaters.Get().(*inflater)
	defer func() {
		f.source.Reset(nil)
		inflaters.Put(f)
	}()
	f.source.Reset(source)
	plain, err := f.open(encoding)
	for err == nil {
		var count int
		count, err = plain.Read(f.piece[:])
		if maxBytes -= count; maxBytes < 0 {
			return ErrTooLarge
		}
		sink.Write(f.piece[:count])
	}
	if plain == nil || !errors.Is(err, io.EOF) {
		return ErrCorrupt
	}
	if rest, _ := f.source.Peek(1); len(rest) > 0 {
		return ErrCorrupt
	}
	return nil
}

func (f *inflater) open(encoding Encoding) (io.Reader, error) {
	start, _ := f.source.Peek(2) // A shorter body fails below.
	var err error
	switch {
	case encoding == Gzip:
		if err = f.gzip.Reset(f.source); err == nil {
			return &f.gzip, nil
		}
	case !hasZlibHeader(start):
		// HTTP's deflate is zlib, but some clients send the bare stream.
		if f.flate == nil {
			f.flate = flate.NewReader(nil)
		}
		return f.flate, f.flate.(flate.Resetter).Reset(f.source, nil)
	case f.zlib == nil:
		f.zlib, err = zlib.NewReader(f.source)
		return f.zlib, err
	default:
		return f.zlib, f.zlib.(zlib.Resetter).Reset(f.source, nil)
	}
	return nil, err
}

func hasZlibHeader(body []byte) bool {
	return len(body) >= 2 && body[0]&0x0f == 8 && (int(body[0])<<8|int(body[1]))%31 == 0
}
