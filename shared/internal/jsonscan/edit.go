package jsonscan

import (
	"bytes"
	"errors"
	"slices"

	"github.com/allotproxy/allot/shared/internal/field"
)

// Edit replaces the bytes of a document from Start up to End with Text.
type Edit struct {
	Start, End int
	Text       []byte
}

// Set gives the edit that makes a field of the finished document have a value, which is JSON. The
// field's keys must need no escaping. Objects that lead to it are added where they are missing or null.
func (s *Scanner) Set(document []byte, f Field, value []byte) (edit Edit, changes bool, err error) {
	text := value
	for ; s.values[f].Kind == field.Missing; f = s.plan.nodes[f].parent {
		n := &s.plan.nodes[f]
		text = slices.Concat([]byte(`"`+n.key+`":`), text)
		switch parent := &s.values[n.parent]; {
		case parent.Kind == field.Object:
			inside := s.starts[n.parent] + 1
			if bytes.TrimLeft(document[inside:], whitespace)[0] != '}' {
				text = append(text, ',')
			}
			return Edit{inside, inside, text}, true, nil
		case parent.IsPresent():
			return Edit{}, false, errors.New(s.plan.Name(n.parent) + " must be an object")
		}
		text = slices.Concat([]byte("{"), text, []byte("}"))
	}
	start := s.starts[f]
	end := start + valueLength(document[start:])
	return Edit{start, end, text}, !bytes.Equal(document[start:end], text), nil
}

var noFields = NewPlan("", false)

// valueLength measures the value at the start of some valid JSON.
func valueLength(text []byte) int {
	if text[0] == '{' || text[0] == '[' || text[0] == '"' {
		var s Scanner
		s.Start(noFields)
		return s.write(text, true)
	}
	if end := bytes.IndexAny(text, whitespace+",]}"); end >= 0 {
		return end
	}
	return len(text)
}
