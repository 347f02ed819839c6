// Package grpcweb reads and writes the trailers of gRPC-Web, which are the last frame of the body.
package grpcweb

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"encoding/binary"
	"io"
	"strings"
)

const (
	// A frame starts with a byte of flags, and four bytes of length.
	prefixBytes                  = 5
	trailersFlag, compressedFlag = 0x80, 0x01
	// maxTrailerBytes bounds what is kept of the trailers.
	maxTrailerBytes = 16 << 10
)

// Reader finds the trailers in a body that arrives in pieces. The zero value reads the binary format.
type Reader struct {
	// Text is true for application/grpc-web-text, which is in base64.
	Text bool

	// quantum is the start of a group of four characters of base64.
	quantum     [4]byte
	quantumSize int

	prefix     [prefixBytes]byte
	prefixSize int
	left       int // Of the frame's content.

	trailers       []byte
	ended, corrupt bool
	// messages counts the frames before the trailers.
	messages int
}

// Write reads the next piece, and keeps no reference to it.
func (r *Reader) Write(piece []byte) {
	if !r.Text {
		r.frames(piece)
		return
	}
	// Each write of the server's is padded by itself, so groups are decoded one at a time.
	for i := 0; i < len(piece) && !r.ended && !r.corrupt; i++ {
		r.quantum[r.quantumSize] = piece[i]
		if r.quantumSize++; r.quantumSize < len(r.quantum) {
			continue
		}
		var plain [3]byte
		size, err := base64.StdEncoding.Decode(plain[:], r.quantum[:])
		r.quantumSize, r.corrupt = 0, err != nil
		r.frames(plain[:size])
	}
}

func (r *Reader) frames(piece []byte) {
	for len(piece) > 0 && !r.ended {
		var count int
		if r.prefixSize < prefixBytes {
			count = copy(r.prefix[r.prefixSize:], piece)
			r.prefixSize += count
			r.left = int(binary.BigEndian.Uint32(r.prefix[1:]))
		} else {
			count = min(r.left, len(piece))
			if r.left -= count; r.inTrailers() {
				r.trailers = append(r.trailers, piece[:min(count, maxTrailerBytes-len(r.trailers))]...)
			}
		}
		if piece = piece[count:]; r.prefixSize == prefixBytes && r.left == 0 {
			if r.ended, r.prefixSize = r.inTrailers(), 0; !r.ended {
				r.messages++
			}
		}
	}
}

func (r *Reader) inTrailers() bool { return r.prefix[0]&trailersFlag != 0 }

// HasMessage reports whether a whole message has passed.
func (r *Reader) HasMessage() bool { return r.messages > 0 }

// Trailers gives the trailers, with lower-case names, once they are whole. Of compressed ones, it reads only gzip.
func (r *Reader) Trailers() (trailers [][2]string, whole bool) {
	if !r.ended {
		return nil, false
	}
	text := r.trailers
	if r.prefix[0]&compressedFlag != 0 {
		plain, err := gzip.NewReader(bytes.NewReader(text))
		if err != nil {
			return nil, false
		}
		text, _ = io.ReadAll(io.LimitReader(plain, maxTrailerBytes)) // What was read before a fault counts.
	}
	for line := range strings.Lines(string(text)) {
		if name, value, found := strings.Cut(line, ":"); found {
			trailers = append(trailers, [2]string{strings.ToLower(strings.TrimSpace(name)), strings.TrimSpace(value)})
		}
	}
	return trailers, true
}

// AppendTrailers appends a body that has only trailers.
func AppendTrailers(dst []byte, trailers [][2]string, text bool) []byte {
	frame := []byte{trailersFlag, 0, 0, 0, 0}
	for _, trailer := range trailers {
		frame = append(frame, trailer[0]+":"+trailer[1]+"\r\n"...)
	}
	binary.BigEndian.PutUint32(frame[1:], uint32(len(frame)-prefixBytes))
	if text {
		return base64.StdEncoding.AppendEncode(dst, frame)
	}
	return append(dst, frame...)
}
