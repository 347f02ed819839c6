// Package form finds the fields of URL-encoded and multipart bodies. It refuses
// whatever backends are known to split in different ways.
package form

import (
	"bytes"
	"errors"
	"strconv"
	"strings"

	"github.com/allotproxy/allot/internal/spelling"
)

// MaxFields is where Express and PHP stop reading.
const MaxFields = 1000

var errTooMany = errors.New("has more than " + strconv.Itoa(MaxFields) + " fields")

// Field is one field of a form. Its bytes may be the body's own.
type Field struct {
	Name string
	// File is true for an uploaded file.
	File bool
	// Problem, if set, says why backends may read the field differently. It ends a sentence that starts with the name.
	Problem string

	raw     []byte
	escaped bool
}

// Value decodes the field's value.
func (f *Field) Value() string {
	if f.escaped {
		return unescape(f.raw)
	}
	return string(f.raw)
}

func unescape(raw []byte) string { return spelling.Unescape(strings.ReplaceAll(string(raw), "+", " ")) }

// IsURLEncoded reports whether a body starts with a plain name and an equals sign.
// No JSON reader takes such a body, however lenient it is.
func IsURLEncoded(body []byte) bool {
	for i, b := range body {
		switch {
		case b == '=':
			return i > 0
		case b|0x20-'a' < 26 || b == '_':
		case i == 0 || b-'0' > 9 && strings.IndexByte("%.-+[]", b) < 0:
			return false
		}
	}
	return false
}

// URLEncoded lists the fields of an application/x-www-form-urlencoded body.
func URLEncoded(body []byte) (fields []Field, err error) {
	for pair := range bytes.SplitSeq(body, []byte("&")) {
		first := len(fields)
		// Some backends also split at a semicolon, so each part after one is a field in doubt.
		for part := range bytes.SplitSeq(pair, []byte(";")) {
			name, value, assigned := bytes.Cut(part, []byte("="))
			switch {
			case len(fields) == MaxFields:
				return nil, errTooMany
			case len(fields) == first:
				fields = append(fields, Field{Name: unescape(name), raw: value, escaped: true})
			default:
				if fields[first].Problem = "has a semicolon that is not percent-encoded"; assigned {
					fields = append(fields, Field{Name: unescape(name), Problem: "is given after a semicolon"})
				}
			}
		}
	}
	return fields, nil
}

// IsASCIIBased reports whether a charset spells ASCII's characters as ASCII does.
// In UTF-7, for one, a field can hide inside what looks like a string.
func IsASCIIBased(charset string) bool {
	for _, prefix := range [...]string{"utf-8", "utf8", "us-ascii", "ascii", "iso-8859-", "iso8859", "latin", "windows-125", "cp125"} {
		if spelling.HasPrefixFold(charset, prefix) {
			return true
		}
	}
	return charset == ""
}
