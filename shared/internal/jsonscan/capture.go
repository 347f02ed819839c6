package jsonscan

import (
	"unicode/utf16"
	"unicode/utf8"

	"github.com/allotproxy/allot/internal/spelling"
	"github.com/allotproxy/allot/shared/internal/field"
)

// capture unescapes a string, or copies a number, as its pieces arrive. The grammar has checked them.
type capture struct {
	// into is nil while nothing is being captured.
	into  *field.Value
	limit int
	// escape counts the bytes read of an unfinished escape.
	escape int
	// unit is the \u escape being read, and surrogate the one before it, if that needs a partner.
	unit, surrogate rune
	// pending is the start of a UTF-8 sequence that is not yet whole.
	pending     [utf8.UTFMax]byte
	pendingSize int
}

func (c *capture) write(piece []byte) {
	if c.into == nil {
		return
	}
	if c.into.Kind == field.Number {
		c.keep(piece)
		return
	}
	for len(piece) > 0 {
		if c.escape > 0 || piece[0] == '\\' {
			c.escaped(piece[0])
			piece = piece[1:]
			continue
		}
		c.flushSurrogate()
		count := c.measure(piece)
		c.keep(piece[:count])
		piece = piece[count:]
	}
}

// measure counts the code points before the next backslash, and gives their
// length in bytes. As in Go, each byte that is not part of one counts as one.
func (c *capture) measure(piece []byte) (count int) {
	continuations := 0
	for ; count < len(piece) && piece[count] != '\\'; count++ {
		b := piece[count]
		if utf8.RuneStart(b) {
			c.pending[0], c.pendingSize = b, 1
			continue
		}
		c.pending[c.pendingSize] = b
		if c.pendingSize++; utf8.FullRune(c.pending[:c.pendingSize]) {
			_, size := utf8.DecodeRune(c.pending[:c.pendingSize])
			continuations, c.pendingSize = continuations+size-1, 0
		}
	}
	c.into.Size += count - continuations
	return count
}

var shortEscapes = [256]byte{'"': '"', '\\': '\\', '/': '/', 'b': '\b', 'f': '\f', 'n': '\n', 'r': '\r', 't': '\t'}

func (c *capture) escaped(b byte) {
	c.escape++
	switch {
	case c.escape == 1:
		c.pendingSize, c.unit = 0, 0
	case c.escape == 2 && b != 'u':
		c.escape = 0
		c.flushSurrogate()
		c.add(rune(shortEscapes[b]))
	case c.escape > 2:
		c.unit = c.unit<<4 | rune(spelling.HexDigit(b))
		if c.escape == len(`\u0000`) {
			c.escape = 0
			c.addUnit()
		}
	}
}

func (c *capture) addUnit() {
	if pair := utf16.DecodeRune(c.surrogate, c.unit); pair != utf8.RuneError {
		c.surrogate = 0
		c.add(pair)
		return
	}
	c.flushSurrogate()
	if utf16.IsSurrogate(c.unit) {
		c.surrogate = c.unit
	} else {
		c.add(c.unit)
	}
}

func (c *capture) flushSurrogate() {
	if c.surrogate != 0 {
		c.surrogate = 0
		c.add(utf8.RuneError)
	}
}

func (c *capture) add(r rune) {
	var encoded [utf8.UTFMax]byte
	c.into.Size++
	c.keep(utf8.AppendRune(encoded[:0], r))
}

func (c *capture) keep(text []byte) {
	if room := c.limit - len(c.into.Text); len(text) > room {
		text, c.into.Cut = text[:room], true
	}
	c.into.Text = append(c.into.Text, text...)
}

func (c *capture) end() *field.Value {
	c.flushSurrogate()
	value := c.into
	*c = capture{}
	return value
}
