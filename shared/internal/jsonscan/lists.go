package jsonscan

import "github.com/allotproxy/allot/shared/internal/field"

// Visitor hears of the lists that were added with Plan.AddList. It may hear of one in a document that turns out bad.
type Visitor interface {
	BeginList(id int)
	// Element follows each element, whose fields are in the scanner.
	Element(id int, element *Scanner)
}

// listReader is handed the document from the start of its list, and finds the list's end by itself.
type listReader struct {
	id       int
	begun    bool
	sequence Sequence
	scanner  Scanner
}

func (l *listReader) EndDocument(element *Scanner) { l.scanner.Visitor.Element(l.id, element) }

func (s *Scanner) startLists() {
	for i := range s.plan.lists {
		if i == len(s.lists) {
			s.lists = append(s.lists, new(listReader))
		}
		s.lists[i].begun = false
	}
}

// beginLists takes the rest of a piece, from the first byte of a field.
func (s *Scanner) beginLists(f Field, rest []byte) {
	for i, planned := range s.plan.lists {
		if planned.field != f || s.values[f].Kind == field.Null {
			continue
		}
		l := s.lists[i]
		l.id, l.begun, l.scanner.Visitor = planned.id, true, s.Visitor
		l.sequence.Start(&l.scanner, planned.elements, oneValue, l)
		s.Visitor.BeginList(l.id)
		l.sequence.Write(rest)
	}
}

func (s *Scanner) continueLists(piece []byte) {
	for _, l := range s.lists[:len(s.plan.lists)] {
		if l.begun {
			l.sequence.Write(piece)
		}
	}
}

// checkLists fails a document of good syntax in which an element was ambiguous.
func (s *Scanner) checkLists() {
	for _, l := range s.lists[:len(s.plan.lists)] {
		if l.begun && l.sequence.failed {
			s.fail(l.scanner.Err())
		}
	}
}
