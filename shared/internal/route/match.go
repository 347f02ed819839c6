package route

import (
	"errors"
	"math/bits"
	"strconv"
	"strings"

	"github.com/allotproxy/allot/internal/spelling"
)

const (
	// MaxPathBytes bounds a path, without its query.
	MaxPathBytes = 8192
	// Each quirk doubles the number of readings.
	maxQuirks = 5
)

// Why Match fails, besides a malformed path.
var (
	ErrTooLong = errors.New("the path is longer than " + strconv.Itoa(MaxPathBytes) + " bytes")
	ErrMethod  = errors.New("the method, or what overrides it, is not one valid method")
)

// Candidate is a route that some backend would serve.
type Candidate struct {
	// Route may be None.
	Route int
	// Cause names what in the request leads to it. It is empty for the plainest reading.
	Cause string

	quirks quirks
}

// Matcher holds one request's candidates. The zero value is ready, and is reused.
type Matcher struct {
	// Candidates are distinct. The plainest reading comes first.
	Candidates []Candidate
	// Reshaped says that the readings differ in more than spelling, so that one
	// which matches no route may well reach an endpoint that the policy does not list.
	Reshaped bool
	// Overridden says that the request names a second method.
	Overridden bool
	// Host is set before Match, in its normal form, if the table has routes for hosts.
	Host string

	path     string
	present  quirks
	segments []string
}

// SplitTarget takes a request's target apart. The path is empty for `*` and for CONNECT.
func SplitTarget(target string) (path, query string, err error) {
	if strings.IndexByte(target, '#') >= 0 {
		return "", "", errors.New("the target has a fragment")
	}
	path, query, _ = strings.Cut(target, "?")
	if strings.HasPrefix(path, "/") {
		return path, query, nil
	}
	if path == "" || path == "*" {
		return "", query, nil
	}
	scheme, rest, _ := strings.Cut(path, "://")
	host, _, hasPath := strings.Cut(rest, "/")
	switch {
	case !strings.EqualFold(scheme, "http") && !strings.EqualFold(scheme, "https") || host == "" || strings.ContainsAny(host, `\%;`):
		return "", "", errors.New("the target is neither a path nor an http URL")
	case hasPath:
		return rest[len(host):], query, nil
	}
	return "/", query, nil
}

// Match finds the candidates for a path from SplitTarget. override is a method
// that the request asks to be served with instead of its own, or "".
func (m *Matcher) Match(t *Table, method, override, path string) error {
	m.Candidates, m.Reshaped, m.Overridden = m.Candidates[:0], false, false
	m.path, m.present = path, 0
	method = upperMethod(method)
	other := upperMethod(override)
	switch {
	case method == "" || other == "" && override != "":
		return ErrMethod
	case len(path) > MaxPathBytes:
		return ErrTooLong
	case path == "":
		m.add(Candidate{Route: None})
		return nil
	}
	m.Overridden = other != "" && other != method
	if !m.Overridden && m.splitPlain(path) {
		m.read(t, method, Candidate{})
		return nil
	}
	present, problem := quirksOf(path)
	if problem == "" && bits.OnesCount16(uint16(present)) > maxQuirks {
		problem = "the path mixes too many kinds of unusual spelling"
	}
	if problem != "" {
		return errors.New(problem)
	}
	m.present, m.Reshaped = present, m.Overridden || present&reshaping != 0
	for q := range present.subsets {
		m.split(q)
		reading := Candidate{quirks: q}
		if q != 0 {
			reading.Cause = causes[bits.TrailingZeros16(uint16(q))]
		}
		m.read(t, method, reading)
		if m.Overridden {
			m.read(t, other, Candidate{quirks: q, Cause: "method override"})
		}
	}
	return nil
}

// splitPlain is the usual way: one pass over a path to which no quirk applies.
func (m *Matcher) splitPlain(path string) bool {
	segments, start, odd := m.segments[:0], 1, uint8(0)
	for i := 1; i <= len(path); i++ {
		if i < len(path) && path[i] != '/' {
			odd |= oddBytes[path[i]]
			continue
		}
		segment := path[start:i]
		if segment == "" && i == len(path) {
			break
		}
		if segment == "" || segment == "." || segment == ".." || len(segments) > maxPatternSegments {
			return false
		}
		segments, start = append(segments, segment), i+1
	}
	m.segments = segments
	return odd == 0
}

func (m *Matcher) split(q quirks) { m.segments = q.split(m.segments[:0], m.path) }

// read adds the routes that the current segments may reach.
func (m *Matcher) read(t *Table, method string, reading Candidate) {
	s := search{table: t, method: method, segments: m.segments}
	if t.hosts != nil {
		s.ofHost = t.hosts[m.Host]
	}
	found := m.readCases(&s, reading)
	if len(m.segments) == 0 || found != None && t.patterns[found].endsInLiteral() {
		return
	}
	// Rails and older Spring serve /items.json as /items.
	last := &m.segments[len(m.segments)-1]
	whole := *last
	if dot := strings.LastIndexByte(whole, '.'); dot > 0 {
		*last = whole[:dot]
		s.keepCase = false
		if bare := s.find(); bare != None && t.patterns[bare].endsInLiteral() {
			m.Reshaped = true
			m.add(Candidate{Route: bare, Cause: "format suffix", quirks: reading.quirks})
		}
		*last = whole
	}
}

// readCases adds the routes for a backend that ignores case and for one that does not. It returns the latter.
func (m *Matcher) readCases(s *search, reading Candidate) int {
	reading.Route = s.find()
	m.add(reading)
	if reading.Route != None && !s.table.patterns[reading.Route].spelt(s.segments) {
		s.keepCase = true
		reading.Route, reading.Cause = s.find(), "letter case"
		m.add(reading)
	}
	return reading.Route
}

func (m *Matcher) add(candidate Candidate) {
	for _, known := range m.Candidates {
		if known.Route == candidate.Route {
			return
		}
	}
	m.Candidates = append(m.Candidates, candidate)
}

// Doubt is how far backends disagree about a path parameter.
type Doubt uint8

// The degrees of doubt.
const (
	Agreed Doubt = iota
	// Shortened says that some read only a part of it, such as the part before a semicolon.
	Shortened
	// Displaced says that some take another part of the path for it.
	Displaced
)

// Segment gives a parameter as it is read on the way to a candidate: decoded, in its own case, without its verb.
func (m *Matcher) Segment(t *Table, of Candidate, index int) (segment string, doubt Doubt) {
	if segment, doubt = m.wholeSegment(t, of, index); t.patterns[of.Route].verbs[index] != "" {
		segment, _ = cutVerb(segment)
	}
	return segment, doubt
}

func (m *Matcher) wholeSegment(t *Table, of Candidate, index int) (segment string, doubt Doubt) {
	if m.present == 0 {
		return m.segments[index], Agreed
	}
	m.split(of.quirks &^ matchesRaw)
	if !t.patterns[of.Route].matches(m.segments) {
		return "", Displaced
	}
	segment = m.segments[index]
	for q := range (m.present &^ matchesRaw).subsets {
		m.split(q)
		switch {
		case !t.patterns[of.Route].matches(m.segments) || m.segments[index] == segment:
		case strings.Contains(segment, m.segments[index]) || strings.Contains(spelling.Unescape(segment), m.segments[index]):
			doubt = Shortened
		default:
			return segment, Displaced
		}
	}
	return segment, doubt
}
