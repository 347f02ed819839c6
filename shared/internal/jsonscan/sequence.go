package jsonscan

import "bytes"

// Layout says which documents a Sequence finds.
type Layout uint8

const (
	// Documents follow one another, with or without whitespace between. Reading stops at a bad one.
	Documents Layout = iota
	// Unwrapped is Documents, but a list at the top stands for its elements.
	Unwrapped
	// Lines is Documents, but after a bad one reading goes on at the next line.
	Lines
	// oneValue is Unwrapped, and stops at the end of the first value.
	oneValue
)

type position uint8

const (
	between position = iota
	// inDelimited is inside a list, an object or a string, whose last byte ends it.
	inDelimited
	// inBare is inside a number, true, false or null, which only the next delimiter ends.
	inBare
	inBadLine
	stopped
)

// Receiver hears of each whole document of a Sequence, whose fields are then in the scanner.
type Receiver interface{ EndDocument(*Scanner) }

// Sequence reads a stream of JSON documents that arrives in pieces, such as JSON Lines or a long list.
type Sequence struct {
	scanner  *Scanner
	plan     *Plan
	receiver Receiver
	layout   Layout

	position position
	// inList is true between the brackets of a list that stands for its elements.
	inList bool
	// whole counts the good documents. plain is true while they are neither lines nor elements.
	whole int
	plain bool
	// failed is true once a bad document has stopped the reading.
	failed bool
}

// Start begins a stream.
func (q *Sequence) Start(scanner *Scanner, plan *Plan, layout Layout, receiver Receiver) {
	*q = Sequence{scanner: scanner, plan: plan, layout: layout, receiver: receiver, plain: layout != Lines}
}

// Write reads the next piece. It keeps no reference to it.
func (q *Sequence) Write(piece []byte) {
	for len(piece) > 0 && q.position != stopped {
		piece = piece[q.read(piece):]
	}
}

// End ends the stream. It reports whether that was one ordinary document, which is then still in the scanner.
func (q *Sequence) End() (single bool) {
	if q.position == inBare && !q.inList {
		q.endDocument()
	}
	return q.position == between && q.plain && q.whole == 1
}

func (q *Sequence) read(piece []byte) (count int) {
	switch q.position {
	case between:
		return q.begin(piece[0])
	case inDelimited:
		count = q.scanner.write(piece, true)
		if q.scanner.state == failed || q.scanner.whole() {
			// A string that is cut short fails at the end of its line, so the next line starts here.
			if q.endDocument(); q.position == inBadLine && piece[count-1] == '\n' {
				q.position = between
			}
		}
	case inBare:
		if count = bytes.IndexAny(piece, whitespace+",]}"); count < 0 {
			count = len(piece)
		}
		if q.scanner.Write(piece[:count]); count < len(piece) {
			q.endDocument()
		}
	default:
		if count = bytes.IndexByte(piece, '\n'); count < 0 {
			return len(piece)
		}
		q.position = between
	}
	return count
}

// begin looks at a byte between documents, and gives 1 if it is no part of the next.
func (q *Sequence) begin(b byte) (count int) {
	const recordSeparator = 0x1e // RFC 7464 puts one before each document.
	switch {
	case b == ' ' || b == '\t' || b == '\r' || b == '\n' || b == recordSeparator || q.inList && b == ',':
		return 1
	case q.whole == 0 && (b == 0xef || b == 0xbb || b == 0xbf): // A byte order mark.
		return 1
	case q.inList && b == ']':
		if q.inList = false; q.layout == oneValue {
			q.position = stopped
		}
		return 1
	case !q.inList && b == '[' && (q.layout == Unwrapped || q.layout == oneValue):
		q.inList, q.plain = true, false
		return 1
	}
	q.scanner.Start(q.plan)
	if q.position = inBare; b == '{' || b == '[' || b == '"' {
		q.position = inDelimited
	}
	return 0
}

func (q *Sequence) endDocument() {
	switch good := q.scanner.End(); {
	case good:
		q.whole++
		q.receiver.EndDocument(q.scanner)
		if q.position = between; q.layout == oneValue && !q.inList {
			q.position = stopped
		}
	case q.layout == Lines:
		q.position = inBadLine
	default:
		q.position, q.failed = stopped, true
	}
}
