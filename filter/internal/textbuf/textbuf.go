// Package textbuf keeps copies of text in a buffer that is reused, so that a request allocates no strings.
package textbuf

import "unsafe"

// Keep copies text to the end of a buffer and returns the copy. The copy lasts
// until the buffer's owner empties the buffer, which it may do only when no copy is in use.
func Keep[T string | []byte](buffer *[]byte, text T) string {
	*buffer = append(*buffer, text...)
	return unsafe.String(unsafe.SliceData((*buffer)[len(*buffer)-len(text):]), len(text))
}
