// Package sse splits a stream of server-sent events, which may arrive in any pieces, without buffering it.
package sse

import "bytes"

// Sink receives the events.
type Sink interface {
	// Data is the next piece of an event's data. Its lines are joined by a newline.
	Data(piece []byte)
	// Repeat is offered the stream from the start of an event's data. It may take some of
	// that line in Data's place, and gives how much.
	Repeat(rest []byte) int
	// EndEvent follows the last piece of each event that has data.
	EndEvent()
}

type place uint8

const (
	inMark   place = iota // the byte order mark that may start the stream
	inName                // a line's field name, as long as it may be "data"
	atValue               // just after "data:"
	inValue               // the rest of a data line
	inOthers              // a comment, or a field that is not data
)

const (
	byteOrderMark = "\xef\xbb\xbf"
	dataField     = "data"
	usualStart    = dataField + ": "
)

var newline = []byte{'\n'}

// Splitter reads one stream. The zero value is ready.
type Splitter struct {
	place place
	// matched counts the bytes read of the byte order mark or the field name.
	matched          int
	afterCR, hasData bool
}

// Write reads the next piece of the stream.
func (s *Splitter) Write(piece []byte, sink Sink) {
	for len(piece) > 0 {
		read, _ := s.writeEvent(piece, sink)
		piece = piece[read:]
	}
}

// writeEvent reads no further than the next blank line, and reports whether it found one.
func (s *Splitter) writeEvent(piece []byte, sink Sink) (read int, ended bool) {
	// The usual event is one line of data, and takes few steps.
	if s.atUsualStart(piece) {
		read = len(usualStart) + sink.Repeat(piece[len(usualStart):])
		if s.afterCR = false; read > len(usualStart) && len(piece) >= read+2 && piece[read] == '\n' && piece[read+1] == '\n' {
			sink.EndEvent()
			return read + 2, true
		}
		s.place, s.hasData = inValue, true
	}
	for read < len(piece) && !ended {
		b := piece[read]
		if b != '\r' && b != '\n' {
			if s.afterCR = false; s.atUsualStart(piece[read:]) {
				return read, false // The next call begins with it.
			}
			read += s.readLine(piece[read:], sink)
			continue
		}
		if b == '\r' || !s.afterCR {
			ended = s.atLineStart()
			s.endLine(sink)
		}
		s.afterCR = b == '\r'
		read++
	}
	return read, ended
}

func (s *Splitter) atUsualStart(line []byte) bool {
	return !s.hasData && s.place == inName && s.matched == 0 && len(line) >= len(usualStart) && string(line[:len(usualStart)]) == usualStart
}

func (s *Splitter) atLineStart() bool { return s.place <= inName && s.matched == 0 }

// End ends an event whose blank line never came. The sink can tell whether its data is whole.
func (s *Splitter) End(sink Sink) {
	if s.hasData {
		s.hasData = false
		sink.EndEvent()
	}
}

// readLine reads on in a line, and returns how many bytes it took.
func (s *Splitter) readLine(piece []byte, sink Sink) int {
	switch b := piece[0]; s.place {
	case inMark:
		return s.readMark(b)
	case inName:
		switch {
		case s.matched < len(dataField) && b == dataField[s.matched]:
			s.matched++
		case s.matched == len(dataField) && b == ':':
			s.beginData(sink)
		default:
			s.place = inOthers
		}
		return 1
	case atValue:
		s.place = inValue
		if b == ' ' {
			return 1
		}
		return 0
	default:
		length := lineLength(piece)
		if s.place == inValue {
			sink.Data(piece[:length])
		}
		return length
	}
}

func (s *Splitter) readMark(b byte) int {
	switch {
	case b == byteOrderMark[s.matched]:
		if s.matched++; s.matched == len(byteOrderMark) {
			s.place, s.matched = inName, 0
		}
		return 1
	case s.matched == 0:
		s.place = inName
	default:
		s.place = inOthers
	}
	return 0
}

func (s *Splitter) beginData(sink Sink) {
	if s.hasData {
		sink.Data(newline)
	}
	s.place, s.hasData = atValue, true
}

func (s *Splitter) endLine(sink Sink) {
	switch {
	case s.atLineStart():
		s.End(sink)
	case s.place == inName && s.matched == len(dataField):
		s.beginData(sink)
	}
	s.place, s.matched = inName, 0
}

// lineLength looks only a little way ahead, or a stream with just one kind of
// line end would be searched to its end for the other, line after line.
func lineLength(piece []byte) int {
	piece = piece[:min(len(piece), 512)]
	for _, end := range [...]byte{'\n', '\r'} {
		if i := bytes.IndexByte(piece, end); i >= 0 {
			piece = piece[:i]
		}
	}
	return len(piece)
}
