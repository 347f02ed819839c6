package admission

import (
	"bytes"
	"strconv"
)

// A route can set a field in the body, which changes its length. If the proxy holds the headers
// until the body is read, they get the new length. If not, they leave first. They then promise
// the greatest length that the body can reach, and the body is padded with spaces to match.

// HeaderEditor changes the headers that go upstream. An empty value removes one.
type HeaderEditor interface{ SetRequestHeader(name, value string) }

// PromiseBody changes the headers of a request whose body may be edited after they have gone upstream.
func (r *Request) PromiseBody(headers HeaderEditor) {
	growth := r.Call.Growth()
	switch {
	case growth == 0 || r.Body.Ended || !r.AwaitsBody():
	case r.Head.compressed && r.InShadowMode():
		r.Body.untouched = true // It has to go upstream as it is if it cannot be inflated.
	case r.Head.compressed:
		headers.SetRequestHeader("content-encoding", "")
		headers.SetRequestHeader("content-length", "")
	case r.Head.length > 0:
		r.Body.promised = int(r.Head.length) + growth
		headers.SetRequestHeader("content-length", strconv.Itoa(r.Body.promised))
	}
}

// EditBody follows ReadBody. It gives what goes upstream in place of the content, or nil if
// that goes as it is. If the headers are still held, it makes them match.
func (r *Request) EditBody(content []byte, held HeaderEditor) []byte {
	edited := r.Call.EditedBody()
	switch {
	case r.Body.untouched:
		return nil
	case r.Body.promised > 0:
		if edited == nil {
			edited = bytes.Clone(content)
		}
		return append(edited, bytes.Repeat([]byte{' '}, max(r.Body.promised-len(edited), 0))...)
	case edited != nil && held != nil:
		held.SetRequestHeader("content-encoding", "")
		held.SetRequestHeader("content-length", strconv.Itoa(len(edited)))
	}
	return edited
}
