// Package jsonscan checks a JSON document that arrives in pieces and takes a
// few named fields from it, in one pass and in constant memory.
package jsonscan

import (
	"errors"
	"strconv"

	"github.com/allotproxy/allot/shared/internal/field"
)

const (
	// MaxDepth bounds the nesting of lists and objects.
	MaxDepth = 256
	// stride is how many bytes the table reads before the scanner looks for a long string.
	stride = 128
)

var (
	errShort   = errors.New("is cut short")
	errDeep    = errors.New("is nested more than " + strconv.Itoa(MaxDepth) + " deep")
	errLongKey = errors.New("has a key of more than " + strconv.Itoa(maxKeyBytes) + " bytes")
)

// Scanner reads one document at a time. Start must be called first.
type Scanner struct {
	// Visitor is needed only for a plan that has lists.
	Visitor Visitor
	// SawRepeat is set when a document fails for having a planned field twice. Only the caller clears it.
	SawRepeat bool

	plan   *Plan
	values []field.Value
	// starts has the offset of each field that is there. begun is the field whose first byte was just read.
	starts []int
	begun  Field
	lists  []*listReader

	state  state
	depth  int
	offset int
	// The rest of a failed document is not read. Most failures among server-sent
	// events are never asked about, so bad syntax gets its message only in Err.
	problem error

	// watched holds the open containers that the plan reaches into. They are the outermost ones.
	watched []frame
	// skipped is the container just inside them, and commas counts its elements if it is a list.
	skipped Field
	commas  int
	// member is the field that the last key named.
	member  Field
	capture capture
	// element receives an element of a list of ids.
	element field.Value
	key     field.Value

	// open[d] is the container at depth d.
	open [MaxDepth + 1]container
}

// Start begins a document.
func (s *Scanner) Start(plan *Plan) {
	s.plan, s.state, s.depth, s.offset, s.problem = plan, grammar.start, 0, 0, nil
	s.watched, s.capture, s.begun = s.watched[:0], capture{}, none
	for len(s.values) < len(plan.nodes) {
		s.values, s.starts = append(s.values, field.Value{}), append(s.starts, 0)
	}
	for i := range plan.nodes {
		s.values[i].Reset(field.Missing)
	}
	s.startLists()
}

// Write reads the next piece. It keeps no reference to it.
func (s *Scanner) Write(piece []byte) { s.write(piece, false) }

// write gives how much it has read. With stopAtEnd, that is no further than the end of a list, object or string at the top.
func (s *Scanner) write(piece []byte, stopAtEnd bool) (read int) {
	s.continueLists(piece)
	for read < len(piece) && s.state != failed {
		var count int
		if s.depth > len(s.watched) {
			count = s.skip(piece[read:])
		} else {
			count = s.watch(piece[read:])
		}
		s.offset, read = s.offset+count, read+count
		if s.begun != none {
			s.starts[s.begun] = s.offset - 1
			s.beginLists(s.begun, piece[read-1:])
			s.begun = none
		}
		if stopAtEnd && s.whole() {
			break
		}
	}
	return read
}

func (s *Scanner) whole() bool {
	return s.state != failed && s.depth == 0 && grammar.next[' '][s.state] == grammar.afterValue[inDocument]
}

// End reports whether what was written is one whole, unambiguous document.
func (s *Scanner) End() bool {
	if s.state == failed {
		return false
	}
	s.Write([]byte{' '}) // Ends a document that is a bare number.
	if !s.whole() {
		s.fail(errShort)
		return false
	}
	s.checkLists()
	return s.state != failed
}

// Err says why the document is bad, in words that follow its name.
func (s *Scanner) Err() error {
	if s.state != failed || s.problem != nil {
		return s.problem
	}
	return errors.New("is not valid JSON at byte " + strconv.Itoa(s.offset))
}

func (s *Scanner) fail(problem error) { s.state, s.problem = failed, problem }

// skip reads to the end of a container that the plan does not reach into. Most
// of a large body passes here, so it follows nesting without leaving the loop.
func (s *Scanner) skip(piece []byte) (count int) {
	at, depth, top := s.state, s.depth, len(s.watched)+1
	for count < len(piece) {
		for i, b := range piece[count:min(count+stride, len(piece))] {
			switch at = grammar.next[b][at]; {
			case at < nextElement:
			case at == nextElement:
				if depth == top {
					s.commas++
				}
			case at <= openObject && depth < MaxDepth:
				depth++
				s.open[depth] = container(at-openList) + inList
				at = grammar.first[s.open[depth]]
			case at > openObject && at != failed && depth > top:
				depth--
				at = grammar.afterValue[s.open[depth]]
			default:
				if at == closeList && s.skipped != none {
					s.values[s.skipped].Size = s.commas + 1
				}
				s.state, s.depth = at, depth
				s.nest()
				return count + i + 1
			}
		}
		count = min(count+stride, len(piece))
		if grammar.inString[at] {
			count += plainPrefix(piece[count:])
		}
	}
	s.state, s.depth = at, depth
	return count
}

// nest acts on a bracket. The grammar takes a closing one only in its own kind of container.
func (s *Scanner) nest() {
	switch {
	case s.state == failed:
	case s.state > openObject:
		s.depth--
		s.state = grammar.afterValue[s.open[s.depth]]
	case s.depth == MaxDepth:
		s.fail(errDeep)
	default:
		s.depth++
		s.open[s.depth] = container(s.state-openList) + inList
		s.state = grammar.first[s.open[s.depth]]
	}
}

// toMark reads until it enters a state from firstMark on, or the piece ends.
func toMark(piece []byte, at state) (int, state) {
	count := 0
	for count < len(piece) {
		for i, b := range piece[count:min(count+stride, len(piece))] {
			if at = grammar.next[b][at]; at >= firstMark {
				return count + i + 1, at
			}
		}
		count = min(count+stride, len(piece))
		if grammar.inString[at] {
			count += plainPrefix(piece[count:])
		}
	}
	return count, at
}
