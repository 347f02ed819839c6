package inflate

import (
	"io"
	"iter"
	"math"
)

// Stream inflates a body that arrives in pieces, in constant memory.
//
// The standard inflaters pull their input, and the filter cannot block. So one runs
// as a coroutine, which hands control back whenever it has used up a piece.
type Stream struct {
	resume func() (struct{}, bool)
	stop   func()
	piece  []byte
	err    error
}

// NewStream starts a Gzip or Deflate body. End must follow, to free the coroutine.
func NewStream(sink Sink, encoding Encoding) *Stream {
	s := &Stream{err: ErrCorrupt}
	s.resume, s.stop = iter.Pull(func(wait func(struct{}) bool) {
		s.err = inflate(sink, source{s, wait}, encoding, math.MaxInt)
	})
	return s
}

// Write takes the next piece, and keeps no reference to it. The sink may get its content only later.
func (s *Stream) Write(piece []byte) {
	s.piece = piece
	s.resume()
	s.piece = nil
}

// End gives the sink all that is left. It returns ErrCorrupt unless the body was whole.
func (s *Stream) End() error {
	s.stop()
	return s.err
}

type source struct {
	stream *Stream
	wait   func(struct{}) bool
}

func (s source) Read(into []byte) (count int, err error) {
	for len(s.stream.piece) == 0 {
		if !s.wait(struct{}{}) {
			return 0, io.EOF
		}
	}
	count = copy(into, s.stream.piece)
	s.stream.piece = s.stream.piece[count:]
	return count, nil
}
