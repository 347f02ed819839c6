// Package query finds parameters in a query string.
package query

import (
	"bytes"
	"slices"
	"strings"

	"github.com/allotproxy/allot/internal/spelling"
)

const (
	// maxPosition is where Express and PHP stop reading parameters.
	maxPosition = 1000
	// maxCounted is where Values stops counting, which keeps it linear.
	maxCounted = 8
)

// Reader keeps a buffer between calls. The zero value is ready.
type Reader struct{ name []byte }

// Values gives a parameter's first value, and how many different ones were sent, up to eight.
func (r *Reader) Values(query, name string) (first string, count int) {
	var seen [maxCounted]string
	for query != "" && count < len(seen) {
		var pair string
		pair, query, _ = strings.Cut(query, "&")
		sent, value, _ := strings.Cut(pair, "=")
		if string(r.decodeName(sent)) != name {
			continue
		}
		if value = decode(value); !slices.Contains(seen[:count], value) {
			seen[count] = value
			count++
		}
	}
	return seen[0], count
}

// Only gives a parameter's value where every backend would read the same one.
// Otherwise problem ends a sentence that starts with the parameter's name.
// Siblings are names that are known to be other parameters, however alike.
func (r *Reader) Only(query, name string, siblings []string) (value string, found bool, problem string) {
	for position := 1; query != ""; position++ {
		var pair string
		pair, query, _ = strings.Cut(query, "&")
		sent, raw, _ := strings.Cut(pair, "=")
		decoded := r.decodeName(sent)
		switch exact := string(decoded) == name; {
		case exact && found:
			return "", false, "is given more than once"
		case exact && position > maxPosition:
			return "", false, "comes after 1000 other parameters"
		case exact:
			value, found = decode(raw), true
		case Alike(decoded, name) && !isAmong(decoded, siblings):
			return "", false, "is given in another spelling"
		}
		if _, rest, cut := strings.Cut(pair, ";"); cut && r.Mentions(rest, name) {
			return "", false, "is given after a semicolon"
		}
	}
	return value, found, ""
}

// Mentions reports whether some backend would find a value for name in query.
func (r *Reader) Mentions(query, name string) bool {
	_, found := r.Loose(query, name)
	return found
}

// Loose gives the value that the most lenient backend would find for name. If
// there are several that differ, it gives them as a list, as some backends do.
func (r *Reader) Loose(query, name string) (value string, found bool) {
	for query != "" {
		end := 0
		for end < len(query) && query[end] != '&' && query[end] != ';' {
			end++
		}
		sent, raw, assigned := strings.Cut(query[:end], "=")
		query = query[min(end+1, len(query)):]
		if !assigned || !Alike(r.decodeName(sent), name) {
			continue
		}
		if raw = decode(raw); found && raw != value {
			return value + "," + raw, true
		}
		value, found = raw, true
	}
	return value, found
}

// Alike reports whether some backend would take a decoded name for another. It also
// takes n[], n[0] and [n] for n, as Rails, PHP and Express do.
func Alike(sent []byte, name string) bool {
	if spelling.Alike(sent, name) {
		return true
	}
	sent = bytes.TrimLeft(sent, "[]")
	for i, b := range sent {
		if b == '[' || b == ']' {
			return spelling.Alike(sent[:i], name)
		}
	}
	return spelling.Alike(sent, name)
}

func isAmong(sent []byte, names []string) bool {
	for _, name := range names {
		if string(sent) == name {
			return true
		}
	}
	return false
}

// decodeName gives bytes that are valid until the next call.
func (r *Reader) decodeName(text string) []byte {
	name := r.name[:0]
	for i := 0; i < len(text); i++ {
		b := text[i]
		if b == '+' {
			b = ' '
		} else if escaped, found := spelling.Escaped(text[i:]); found {
			b, i = escaped, i+2
		}
		name = append(name, b)
	}
	if cap(name) <= keptNameBytes {
		r.name = name
	}
	return name
}

// keptNameBytes stops one huge name from pinning its buffer.
const keptNameBytes = 512

func decode(text string) string { return spelling.Unescape(strings.ReplaceAll(text, "+", " ")) }
