package jsonscan

import (
	"bytes"
	"slices"

	"github.com/allotproxy/allot/shared/internal/field"
)

// maxEchoBytes bounds the document that an Echo keeps.
const maxEchoBytes = 4 << 10

// Echo reads a series of documents through a Scanner. In a stream, most differ from an earlier one
// only in a few strings and numbers. Such a document has the same syntax and the same other
// fields, so Repeat compares it with the earlier one, and reads only those values.
type Echo struct {
	scanner *Scanner
	plan    *Plan
	begun   bool

	// model is the last document that the scanner read in full. It is complete if it can be compared with.
	model    []byte
	complete bool
	// holes are the values of the model in which some later document has differed, in order.
	holes []hole
	// changed is false if Repeat has read a document whose fields are those of the one before.
	changed bool
}

type hole struct {
	start, end int
	// field is the wanted field that the value fills, if any.
	field Field
}

// Start begins a series.
func (e *Echo) Start(scanner *Scanner, plan *Plan) {
	*e = Echo{scanner: scanner, plan: plan, model: e.model[:0], holes: e.holes[:0]}
}

// Write reads the next piece of a document.
func (e *Echo) Write(piece []byte) {
	if !e.begun {
		e.scanner.Start(e.plan)
		e.model, e.holes, e.begun = e.model[:0], e.holes[:0], true
	}
	if e.changed, e.complete = true, false; e.scanner.offset == len(e.model) && len(e.model)+len(piece) <= maxEchoBytes {
		e.model = append(e.model, piece...)
	} else {
		e.model = e.model[:0]
	}
	e.scanner.Write(piece)
}

// End reports whether the document was whole, and whether its fields may differ from those of the last whole one.
func (e *Echo) End() (whole, changed bool) {
	if e.begun && e.complete {
		e.begun = false
		return true, e.changed
	}
	e.Write(nil)
	e.begun = false
	last := len(e.model) - 1
	// A match must not run on into a longer number, or past the end of a line.
	canRepeat := last > 0 && (e.model[last] == '}' || e.model[last] == ']') && bytes.IndexByte(e.model, '\n') < 0
	whole = e.scanner.End()
	e.complete = whole && canRepeat && !e.scanner.hasLists()
	return whole, true
}

// hasLists reports whether the document has a list whose elements were passed on or kept.
func (s *Scanner) hasLists() bool {
	for i := range s.plan.nodes {
		if s.plan.nodes[i].wantsIDs && s.values[i].Kind == field.List {
			return true
		}
	}
	return slices.ContainsFunc(s.lists[:len(s.plan.lists)], func(l *listReader) bool { return l.begun })
}

// Repeat stands for Write(text[:count]), if text starts with a document like the model. Otherwise
// it gives 0. It is for a document's first piece, and what it takes has no line end in it.
func (e *Echo) Repeat(text []byte) (count int) {
	if !e.complete || e.begun {
		return 0
	}
	for {
		count, differsAt := e.match(text)
		if count > 0 {
			// With the model gone, any more of this document makes End check all of it.
			e.begun, e.scanner.offset = true, -1
			return count
		}
		if !e.addHole(differsAt) {
			e.complete = false // Its fields may be half overwritten.
			return 0
		}
	}
}

// match gives the length of the document. Failing that, it gives where in the model the text departs from it, or -1.
func (e *Echo) match(text []byte) (count, differsAt int) {
	e.changed = false
	from := 0
	for _, h := range e.holes {
		same := commonPrefix(e.model[from:h.start], text[count:])
		if count += same; from+same < h.start {
			return 0, from + same
		}
		length := scalarLength(text[count:])
		if length == 0 || (text[count] == '"') != (e.model[h.start] == '"') {
			return 0, -1
		}
		if h.field != none {
			e.scanner.refill(h.field, text[count:count+length])
			e.changed = true
		}
		count, from = count+length, h.end
	}
	same := commonPrefix(e.model[from:], text[count:])
	if from+same < len(e.model) {
		return 0, from + same
	}
	return count + same, 0
}

// refill gives a string or a number another value of the same kind.
func (s *Scanner) refill(f Field, token []byte) {
	value := &s.values[f]
	if value.Reset(value.Kind); value.Kind == field.String {
		token = token[1 : len(token)-1]
	}
	s.capture = capture{into: value, limit: field.MaxTextBytes}
	s.capture.write(token)
	s.capture.end()
}

// addHole makes a hole of the string or number at a place in the model, if there is one and it is no key.
func (e *Echo) addHole(at int) bool {
	for start := 0; start <= at; {
		end := start + scalarLength(e.model[start:])
		// A number also differs by going on for longer.
		if end == start || at > end || at == end && e.model[start] == '"' {
			start = max(end, start+1)
			continue
		}
		place, known := slices.BinarySearchFunc(e.holes, start, func(h hole, start int) int { return h.start - start })
		if known || bytes.HasPrefix(bytes.TrimLeft(e.model[end:], whitespace), []byte(":")) {
			return false
		}
		e.holes = slices.Insert(e.holes, place, hole{start, end, e.scanner.wantedAt(start)})
		return true
	}
	return false
}

func (s *Scanner) wantedAt(offset int) Field {
	for i := range s.plan.nodes {
		if s.plan.nodes[i].wanted && s.values[i].Kind != field.Missing && s.starts[i] == offset {
			return Field(i)
		}
	}
	return none
}

// scalarLength gives the length of the string or number with which text starts, or 0 if it has no whole and valid one.
func scalarLength(text []byte) int {
	if len(text) == 0 || text[0] != '"' && text[0] != '-' && text[0]-'0' > 9 {
		return 0
	}
	at := grammar.next[text[0]][nextElement]
	for i := 1; i < len(text); i++ {
		b := text[i]
		if text[0] == '"' {
			if at = grammar.next[b][at]; at == failed {
				return 0
			} else if at >= firstMark {
				return i + 1
			}
			continue
		}
		if b-'0' > 9 && b != '.' && b|0x20 != 'e' && b != '+' && b != '-' {
			b = ' '
		}
		if at = grammar.next[b][at]; at == failed {
			return 0
		} else if b == ' ' {
			return i
		}
	}
	return 0
}
