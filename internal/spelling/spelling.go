// Package spelling knows which spellings of a name some backend takes for the same.
package spelling

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// Fold gives one form for the letters that Go, Java or .NET equate when they
// ignore case: the Kelvin sign is a k, the long s an s, and the dotless i an i.
func Fold(r rune) rune {
	switch {
	case r >= utf8.RuneSelf:
		return unicode.ToLower(unicode.ToUpper(r))
	case 'A' <= r && r <= 'Z':
		return r + 'a' - 'A'
	}
	return r
}

// EqualFold reports whether a and b are the same once folded.
func EqualFold(a, b string) bool { return a == b || strings.Map(Fold, a) == strings.Map(Fold, b) }

// Alike reports whether some backend would take one name for the other. Besides
// case it ignores what separates words (max_tokens is maxTokens to protobuf and
// max.tokens to PHP), bytes that are not UTF-8, and all that follows a NUL. A
// leading underscore counts, so that _id is not id.
func Alike(sent []byte, known string) bool {
	// Most names are told apart by their first differing letters, without decoding.
	same := 0
	for same < len(sent) && same < len(known) && isLetter(sent[same]) && isLetter(known[same]) {
		if sent[same]|0x20 != known[same]|0x20 {
			return false
		}
		same++
	}
	sent, known = sent[same:], known[same:]
	a, b := word{begun: same > 0}, word{begun: same > 0}
	for {
		var x, y rune
		for x == 0 && len(sent) > 0 && !a.ended {
			r, size := utf8.DecodeRune(sent)
			x, sent = a.letter(r), sent[size:]
		}
		for y == 0 && len(known) > 0 && !b.ended {
			r, size := utf8.DecodeRuneInString(known)
			y, known = b.letter(r), known[size:]
		}
		if x != y || x == 0 {
			return x == y
		}
	}
}

func isLetter(b byte) bool { return b|0x20-'a' < 26 }

type word struct{ begun, ended bool }

// letter gives what r counts as, or zero for nothing.
func (w *word) letter(r rune) rune {
	switch r {
	case 0:
		w.ended = true
		return 0
	case utf8.RuneError, ' ':
		return 0
	case '_', '-', '.', '[', ']':
		if w.begun {
			return 0
		}
		return '_'
	}
	w.begun = true
	return Fold(r)
}

// SameHeader reports whether two lower-case header names are one to a CGI or
// WSGI server, which does not tell a hyphen from an underscore.
func SameHeader(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) {
		if a[i] != b[i] && (a[i] != '-' && a[i] != '_' || b[i] != '-' && b[i] != '_') {
			return false
		}
	}
	return true
}

// Escaped gives the byte that the percent escape at the start of text stands for.
func Escaped(text string) (b byte, found bool) {
	if len(text) < 3 || text[0] != '%' {
		return 0, false
	}
	high, low := HexDigit(text[1]), HexDigit(text[2])
	return high<<4 | low, high|low < 16
}

// HexDigit gives a digit's value, or 16 for another character.
func HexDigit(c byte) byte {
	switch {
	case c-'0' <= 9:
		return c - '0'
	case c|0x20-'a' <= 5:
		return c | 0x20 - 'a' + 10
	}
	return 16
}

// Unescape undoes percent-encoding, and leaves a stray percent sign as it is.
func Unescape(text string) string {
	if strings.IndexByte(text, '%') < 0 {
		return text
	}
	var plain strings.Builder
	plain.Grow(len(text))
	for i := 0; i < len(text); i++ {
		b, found := Escaped(text[i:])
		if found {
			i += 2
		} else {
			b = text[i]
		}
		plain.WriteByte(b)
	}
	return plain.String()
}

// HasPrefixFold reports whether text starts with an ASCII prefix, in any letter case.
func HasPrefixFold(text, prefix string) bool {
	return len(text) >= len(prefix) && strings.EqualFold(text[:len(prefix)], prefix)
}
