// Package dimension has the bounds on the values by which usage is broken down. Callers
// choose those values, so the filter and the control plane both hold them to these.
package dimension

import (
	"bytes"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	// MaxPerRoute bounds a route's dimensions.
	MaxPerRoute = 4
	// MaxNameBytes bounds a dimension's name.
	MaxNameBytes = 32
	// MaxValueBytes bounds its value.
	MaxValueBytes = 96
	// Other stands for a value that is beyond a bound.
	Other = "other"
)

// IsName reports whether a dimension can have a name: a lower-case letter, and then those, digits and underscores.
func IsName(name string) bool {
	return name != "" && len(name) <= MaxNameBytes && name[0]-'a' < 26 && strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789_") == ""
}

// IsValue reports whether a value can be kept as it is.
func IsValue(value []byte) bool {
	return len(value) <= MaxValueBytes && utf8.Valid(value) && !bytes.ContainsFunc(value, unicode.IsControl)
}
