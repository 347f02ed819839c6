// Package field is what the readers of a request hand to an expression.
package field

import (
	"strconv"
	"unicode/utf8"
)

const (
	// MaxTextBytes is how much of a string or a number is kept.
	MaxTextBytes = 256
	// MaxIDBytes bounds the id of a hold.
	MaxIDBytes = 128
	// MaxIDs bounds a list of them.
	MaxIDs = 10_000
)

// Kind is a field's type, or why it has none.
type Kind uint8

// The kinds of JSON's values, and two more.
const (
	Missing Kind = iota
	Null
	False
	True
	Number
	String
	List
	Object
	// Unreadable is a field that may be there, in a place that cannot be read.
	Unreadable
)

// Value is one field. It is reused from request to request.
type Value struct {
	Kind Kind
	// Cut says that Text is only the start.
	Cut bool
	// Doubtful says that backends do not all read the same string.
	Doubtful bool
	// Untyped says that a string may stand for a number, true or false, as in a form.
	Untyped bool
	// Misshapen says that an Unreadable field is certainly not there: what should contain it has another type.
	Misshapen bool
	// Size counts a list's elements or a string's code points.
	Size int
	// Text is a string after unescaping, or a number as it was written.
	Text []byte
	// IDs are those of a list's elements that can name a hold, where they were asked for.
	IDs []string
	// Problem, if set, ends the sentence that starts with an unreadable field's name.
	Problem string
}

// Reset empties v and gives it a kind.
func (v *Value) Reset(kind Kind) { *v = Value{Kind: kind, Text: v.Text[:0]} }

// SetUnreadable says why v cannot be read.
func (v *Value) SetUnreadable(problem string) {
	v.Reset(Unreadable)
	v.Problem = problem
}

// SetString makes v a copy of text.
func (v *Value) SetString(text string) {
	v.Reset(String)
	v.Size = utf8.RuneCountInString(text)
	v.Cut = len(text) > MaxTextBytes
	v.Text = append(v.Text, text[:min(len(text), MaxTextBytes)]...)
}

// SetNumber makes v a whole number.
func (v *Value) SetNumber(number int64) {
	v.Reset(Number)
	v.Text = strconv.AppendInt(v.Text, number, 10)
}

// Set makes v a copy of other.
func (v *Value) Set(other *Value) {
	buffer := v.Text[:0]
	*v = *other
	v.Text = buffer
	v.Text = append(v.Text, other.Text...)
}

// IsPresent is false for null as well, which backends take for "not given".
func (v *Value) IsPresent() bool { return v.Kind > Null }

// IsID reports whether v can name a hold.
func (v *Value) IsID() bool {
	if v.Kind != String && v.Kind != Number || len(v.Text) == 0 || len(v.Text) > MaxIDBytes {
		return false
	}
	for _, b := range v.Text {
		if b < ' ' || b == 0x7f {
			return false
		}
	}
	return utf8.Valid(v.Text)
}
