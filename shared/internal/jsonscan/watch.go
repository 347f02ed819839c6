package jsonscan

import (
	"errors"
	"strconv"

	"github.com/allotproxy/allot/internal/spelling"
	"github.com/allotproxy/allot/shared/internal/field"
)

// maxKeyBytes bounds the keys of an object in which a wary plan names a field.
const maxKeyBytes = 1024

// frame is an open container that the plan reaches into.
type frame struct {
	field Field
	list  bool
}

// watch reads up to the next mark, and acts on it.
func (s *Scanner) watch(piece []byte) (count int) {
	count, s.state = toMark(piece, s.state)
	if s.state < firstMark {
		s.capture.write(piece[:count])
		return count
	}
	if s.capture.into != nil {
		s.capture.write(piece[:count-1])
		s.endCapture()
	}
	switch s.state {
	case openList:
		s.beginContainer(field.List)
	case openObject:
		s.beginContainer(field.Object)
	case closeEmptyList, closeList, closeObject:
		s.watched = s.watched[:len(s.watched)-1]
		s.nest()
	default:
		switch mark := grammar.marks[s.state]; {
		case mark.begins != field.Missing:
			s.beginScalar(mark.begins, piece[count-1:count])
		case mark.keyBegin:
			s.key.Reset(field.String)
			s.capture = capture{into: &s.key, limit: maxKeyBytes}
		case mark.keyEnd:
			s.matchKey()
		}
	}
	return count
}

// beginValue gives the field that the value now starting fills, if any.
func (s *Scanner) beginValue(kind field.Kind) Field {
	var found Field
	if s.depth > 0 {
		found = s.member
		if parent := s.watched[s.depth-1]; parent.list {
			found = s.countElement(parent.field)
		}
	}
	if found != none {
		s.values[found].Kind, s.begun = kind, found
	}
	return found
}

func (s *Scanner) countElement(list Field) Field {
	index := s.values[list].Size
	s.values[list].Size++
	for _, child := range s.plan.nodes[list].children {
		if n := &s.plan.nodes[child]; n.key == "" && n.index == index {
			return child
		}
	}
	return none
}

func (s *Scanner) beginContainer(kind field.Kind) {
	found := s.beginValue(kind)
	s.nest()
	s.skipped, s.commas = found, 0
	if found != none && (s.plan.nodes[found].wantsIDs || len(s.plan.nodes[found].children) > 0) {
		s.watched = append(s.watched, frame{field: found, list: kind == field.List})
	}
}

func (s *Scanner) beginScalar(kind field.Kind, first []byte) {
	found := s.beginValue(kind)
	switch {
	case kind != field.String && kind != field.Number:
		return
	case found != none && s.plan.nodes[found].wanted:
		s.capture = capture{into: &s.values[found], limit: field.MaxTextBytes}
	case s.idList() != nil:
		s.element.Reset(kind)
		s.capture = capture{into: &s.element, limit: field.MaxTextBytes}
	default:
		return
	}
	if kind == field.Number {
		s.capture.write(first)
	}
}

// idList gives the innermost open container, if it is a list whose elements are to be kept.
func (s *Scanner) idList() *field.Value {
	if s.depth == 0 {
		return nil
	}
	if parent := s.watched[s.depth-1]; parent.list && s.plan.nodes[parent.field].wantsIDs {
		return &s.values[parent.field]
	}
	return nil
}

func (s *Scanner) endCapture() {
	value := s.capture.end()
	if list := s.idList(); list != nil && value.IsID() && len(list.IDs) < field.MaxIDs {
		list.IDs = append(list.IDs, string(value.Text))
	}
}

func (s *Scanner) matchKey() {
	s.member = none
	children := s.plan.nodes[s.watched[s.depth-1].field].children
	for _, child := range children {
		if n := &s.plan.nodes[child]; n.key != "" && n.key == string(s.key.Text) {
			if s.values[child].Kind != field.Missing {
				s.fail(errors.New("has " + n.name + " more than once"))
				s.SawRepeat = true
			}
			s.member = child
			return
		}
	}
	if !s.plan.wary {
		return
	}
	if s.key.Cut {
		s.fail(errLongKey)
		return
	}
	for _, child := range children {
		// PHP, for one, reads {"0": x} as it reads [x].
		if n := &s.plan.nodes[child]; n.key != "" && spelling.Alike(s.key.Text, n.key) || n.key == "" && string(s.key.Text) == strconv.Itoa(n.index) {
			s.fail(errors.New("has " + n.name + " in another spelling"))
			return
		}
	}
}

// Has reports whether a finished document has a field, and it is not null.
func (s *Scanner) Has(f Field) bool { return s.values[f].IsPresent() }

// Read copies a field of a finished document.
func (s *Scanner) Read(f Field, into *field.Value) {
	into.Set(&s.values[f])
	if into.Kind != field.Missing {
		return
	}
	// A field gets no default when something else stands in the way to it, since a backend may unpack a string.
	for n := &s.plan.nodes[f]; n.parent != none; n = &s.plan.nodes[n.parent] {
		switch parent := &s.values[n.parent]; {
		case !parent.IsPresent():
		case n.key == "" && parent.Kind != field.List:
			into.SetUnreadable("cannot be read: " + s.plan.Name(n.parent) + " is not a list")
		case n.key != "" && parent.Kind != field.Object:
			into.SetUnreadable("cannot be read: " + s.plan.Name(n.parent) + " is not an object")
		}
	}
	into.Misshapen = into.Kind == field.Unreadable
}
