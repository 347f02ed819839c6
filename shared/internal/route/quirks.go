package route

import (
	"strings"
	"unicode/utf8"

	"github.com/allotproxy/allot/internal/spelling"
)

// quirks is a set of things that some backends do to a path and others do not.
// With none, a path is split at its slashes and each segment is decoded once.
// Letter case and format suffixes are tried on every reading, so they are not here.
type quirks uint16

const (
	// A proxy decodes the path and passes it on, to be parsed afresh (nginx, with a rewritten URI).
	decodesTwice quirks = 1 << iota
	// //name/path starts with a host (WHATWG URL parsers).
	skipsHost
	// A segment ends at a semicolon (Tomcat, Jetty, Spring).
	dropsParams
	// The path is decoded before it is split (WSGI, ASGI, Gin).
	decodesSlashes
	// A backslash is a slash (IIS, WHATWG URL parsers).
	takesBackslashes
	// Empty segments and "." are dropped (nginx, Tomcat, Rails).
	mergesSlashes
	// Whitespace around a segment is dropped (older Spring; a final newline in Python's routers).
	trimsSpace
	// Literals are compared without decoding (Express, Rails).
	matchesRaw

	// reshaping quirks can turn an ordinary id into a way to another endpoint.
	reshaping = decodesTwice | skipsHost | decodesSlashes | takesBackslashes
)

// causes are in the order of the quirks.
var causes = [...]string{
	"double percent-encoding", "leading doubled slash", "semicolon", "encoded slash",
	"backslash", "doubled slash or dot segment", "whitespace", "needless percent-encoding",
}

// subsets yields every combination of q, from the empty one up.
func (q quirks) subsets(yield func(quirks) bool) {
	for subset := quirks(0); yield(subset) && subset != q; {
		subset = (subset - q) & q
	}
}

// oddBytes is 1 for each byte that may make a quirk matter.
var oddBytes = func() (odd [256]uint8) {
	for b := range odd {
		if b <= ' ' || b >= 0x7f || b == '%' || b == ';' || b == '\\' {
			odd[b] = 1
		}
	}
	return odd
}()

// quirksOf gives the quirks that may change how path is read, or says why no backend should see it.
func quirksOf(path string) (found quirks, problem string) {
	for i := range len(path) {
		b, escaped := spelling.Escaped(path[i:])
		switch {
		case path[i] < ' ' || path[i] == 0x7f:
			return 0, "the path has a control character"
		case path[i] == '%' && !escaped:
			return 0, "the path has a % that starts no escape"
		case escaped && isNeedless(b):
			found |= matchesRaw
		}
	}
	once := spelling.Unescape(path)
	twice := spelling.Unescape(once)
	if strings.Contains(twice, "\x00") {
		return 0, "the path has an encoded NUL"
	}
	if twice != once || strings.ContainsAny(once, "?#") || strings.Count(once, ";") > strings.Count(path, ";") {
		found |= decodesTwice
	}
	if strings.Contains(twice, ";") {
		found |= dropsParams
	}
	if strings.Contains(twice, `\`) {
		found |= takesBackslashes
	}
	if strings.Count(twice, "/") > strings.Count(path, "/") {
		found |= decodesSlashes
	}
	if len(once) > 1 && (once[1] == '/' || once[1] == '\\') {
		found |= skipsHost
	}
	inSegments, problem := segmentQuirks(strings.ReplaceAll(twice, `\`, "/"))
	return found | inSegments, problem
}

// segmentQuirks looks at a path that has been taken apart as far as any backend would.
func segmentQuirks(path string) (found quirks, problem string) {
	for segment := range strings.SplitSeq(strings.TrimSuffix(path[1:], "/"), "/") {
		if end := strings.IndexAny(segment, ";?#"); end >= 0 {
			segment = segment[:end]
		}
		trimmed := trimSpace(segment)
		if trimmed != segment {
			found |= trimsSpace
		}
		switch trimmed {
		case "", ".":
			found |= mergesSlashes
		case "..":
			// Clients resolve these before they send a request, and no two servers resolve them alike.
			return 0, `the path has a ".." segment`
		}
	}
	return found, ""
}

// isNeedless reports whether b could have stood in a segment unescaped.
func isNeedless(b byte) bool {
	return b < utf8.RuneSelf && isAlphanumeric(rune(b)) || strings.IndexByte("-._~!$&'()*+,=:@", b) >= 0
}

func trimSpace(segment string) string {
	return strings.TrimFunc(segment, func(r rune) bool { return r <= ' ' || r == 0x85 || r == 0xa0 })
}

// split appends the segments that a backend with these quirks sees. Those past
// the longest pattern's cannot matter, and are left out.
func (q quirks) split(segments []string, path string) []string {
	path = q.rewrite(path)
	for path != "" && len(segments) <= maxPatternSegments+1 {
		end := strings.IndexByte(path[1:], '/') + 1
		if end == 0 {
			end = len(path)
		}
		segment := q.decode(path[1:end])
		path = path[end:]
		if q&mergesSlashes == 0 || segment != "" && segment != "." {
			segments = append(segments, segment)
		}
	}
	if last := len(segments) - 1; last >= 0 && segments[last] == "" {
		return segments[:last]
	}
	return segments
}

func (q quirks) rewrite(path string) string {
	if q&decodesTwice != 0 {
		path = spelling.Unescape(path)
		if end := strings.IndexAny(path, "?#"); end >= 0 {
			path = path[:end]
		}
	}
	if q&skipsHost != 0 {
		path = strings.TrimLeft(path, `/\`)
		if end := strings.IndexAny(path, `/\`); end >= 0 {
			path = path[end:]
		} else {
			path = "/"
		}
	}
	if q&dropsParams != 0 {
		path = withoutParams(path)
	}
	if q&decodesSlashes != 0 {
		path = spelling.Unescape(path)
	}
	if q&takesBackslashes != 0 {
		path = strings.ReplaceAll(strings.ReplaceAll(strings.ReplaceAll(path, "%5c", "/"), "%5C", "/"), `\`, "/")
	}
	return path
}

func (q quirks) decode(segment string) string {
	if q&decodesSlashes == 0 && (q&matchesRaw == 0 || !hasNeedlessEscape(segment)) {
		segment = spelling.Unescape(segment)
	}
	if q&trimsSpace != 0 {
		segment = trimSpace(segment)
	}
	return segment
}

func hasNeedlessEscape(segment string) bool {
	for i := range len(segment) {
		if b, escaped := spelling.Escaped(segment[i:]); escaped && isNeedless(b) {
			return true
		}
	}
	return false
}

func withoutParams(path string) string {
	var kept strings.Builder
	for path != "" {
		before, params, _ := strings.Cut(path, ";")
		kept.WriteString(before)
		path = ""
		if next := strings.IndexByte(params, '/'); next >= 0 {
			path = params[next:]
		}
	}
	return kept.String()
}
