// Package route finds every route that some backend would take a request for.
// Envoy forwards a path as it came, and backends disagree about what it means.
package route

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/allotproxy/allot/internal/spelling"
)

const (
	maxPatternSegments = 32
	maxPatternBytes    = 1024
)

// Pattern is a parsed route path.
type Pattern struct {
	// literals has one entry a segment, which is empty for a parameter or a `*`.
	literals []string
	// verbs runs beside literals, and has what follows a parameter, such as the :cancel of {id}:cancel.
	verbs []string
	// open is true when `**` follows the segments.
	open bool
	// Params are in the order in which they stand.
	Params []Param
}

// Param is a named segment.
type Param struct {
	Name    string
	Segment int
}

// Parse checks a pattern. A trailing slash means nothing.
func Parse(pattern string) (Pattern, error) {
	var p Pattern
	switch {
	case !strings.HasPrefix(pattern, "/"):
		return p, errors.New("a path must start with /")
	case len(pattern) > maxPatternBytes:
		return p, errors.New("a path may have at most " + strconv.Itoa(maxPatternBytes) + " bytes")
	case strings.ContainsAny(pattern, "?#"):
		return p, errors.New("a path cannot have a query or a fragment")
	case pattern == "/":
		return p, nil
	}
	for segment := range strings.SplitSeq(strings.TrimSuffix(pattern[1:], "/"), "/") {
		if err := p.add(segment); err != nil {
			return Pattern{}, err
		}
	}
	return p, nil
}

func (p *Pattern) add(segment string) error {
	switch {
	case p.open:
		return errors.New("** can stand only at the end of a path")
	case segment == "**":
		p.open = true
		return nil
	case len(p.literals) == maxPatternSegments:
		return errors.New("a path may have at most " + strconv.Itoa(maxPatternSegments) + " segments")
	case segment == "":
		return errors.New("a path cannot have a doubled slash")
	case segment == "*":
		p.literals, p.verbs = append(p.literals, ""), append(p.verbs, "")
		return nil
	case segment[0] == ':':
		return p.addParam(segment[1:], "")
	case segment[0] == '{' && (segment[len(segment)-1] == '}' || strings.Contains(segment, "}:")):
		name, verb, _ := strings.Cut(segment[1:], "}")
		return p.addParam(name, verb)
	case strings.ContainsAny(segment, "<>[]"):
		return errors.New(strconv.Quote(segment) + " is not a parameter; write one as {id}, or percent-encode a literal bracket")
	case strings.ContainsAny(segment, "*{}"):
		return errors.New("a wildcard or a parameter must be a whole segment, or be followed by a verb as in {id}:cancel, unlike " + strconv.Quote(segment))
	}
	literal := spelling.Unescape(segment)
	if literal == "." || literal == ".." || literal != strings.TrimSpace(literal) || !utf8.ValidString(literal) ||
		strings.ContainsAny(literal, `/\;%`) || strings.ContainsFunc(literal, isControl) {
		return errors.New("backends do not agree on what the segment " + strconv.Quote(segment) + " means")
	}
	p.literals, p.verbs = append(p.literals, literal), append(p.verbs, "")
	return nil
}

func (p *Pattern) addParam(name, verb string) error {
	if !isName(name) {
		return errors.New("a parameter's name must be letters, digits, _ and -, unlike " + strconv.Quote(name))
	}
	if verb != "" && (verb[0] != ':' || !isName(verb[1:])) {
		return errors.New("a verb after a parameter must be a colon and then letters, digits, _ and -, unlike " + strconv.Quote(verb))
	}
	if slices.ContainsFunc(p.Params, func(other Param) bool { return other.Name == name }) {
		return errors.New("the parameter " + strconv.Quote(name) + " is named twice")
	}
	p.Params = append(p.Params, Param{Name: name, Segment: len(p.literals)})
	p.literals, p.verbs = append(p.literals, ""), append(p.verbs, verb)
	return nil
}

func isName(name string) bool {
	return name != "" && !strings.ContainsFunc(name, func(r rune) bool { return !isAlphanumeric(r) && r != '_' && r != '-' })
}

// cutVerb splits a segment before its last colon. The verb is empty if nothing would be left before it.
func cutVerb(segment string) (rest, verb string) {
	if colon := strings.LastIndexByte(segment, ':'); colon > 0 {
		return segment[:colon], segment[colon:]
	}
	return segment, ""
}

// matches ignores case.
func (p *Pattern) matches(segments []string) bool {
	if len(segments) < len(p.literals) || len(segments) > len(p.literals) && !p.open {
		return false
	}
	for i, literal := range p.literals {
		if literal != "" && !spelling.EqualFold(segments[i], literal) {
			return false
		}
		if _, verb := cutVerb(segments[i]); p.verbs[i] != "" && !spelling.EqualFold(verb, p.verbs[i]) {
			return false
		}
	}
	return true
}

// spelt reports whether segments, which match when case is ignored, also match when it is not.
func (p *Pattern) spelt(segments []string) bool {
	for i, literal := range p.literals {
		if literal != "" && literal != segments[i] || p.verbs[i] != "" && !strings.HasSuffix(segments[i], p.verbs[i]) {
			return false
		}
	}
	return true
}

func (p *Pattern) endsInLiteral() bool {
	last := len(p.literals) - 1
	return !p.open && last >= 0 && (p.literals[last] != "" || p.verbs[last] != "")
}

func isControl(r rune) bool { return r < ' ' || r == 0x7f }

func isAlphanumeric(r rune) bool { return '0' <= r && r <= '9' || 'a' <= r|0x20 && r|0x20 <= 'z' }
