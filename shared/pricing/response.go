package pricing

import (
	"strings"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/internal/field"
	"github.com/allotproxy/allot/shared/internal/inflate"
)

// NeedsResponse reports whether some program of the route reads the response.
func (c *Call) NeedsResponse() bool { return c.rule.readsResponse }

// AcceptEncoding gives the Accept-Encoding to send upstream in place of the
// client's, where that would let the upstream answer in an encoding that cannot
// be priced. Otherwise a client could choose the fallback cost by asking for Brotli.
func (c *Call) AcceptEncoding() (value string, replace bool) {
	if c.rule.responseBody == nil {
		return "", false
	}
	if c.rule.setting != nil && c.rule.setting.withhold != nil {
		return "identity", true // An event cannot be taken out of a compressed stream.
	}
	for i := range c.headers {
		if c.headers[i][0] != "accept-encoding" {
			continue
		}
		for choice := range strings.SplitSeq(c.headers[i][1], ",") {
			name, _, _ := strings.Cut(choice, ";")
			switch {
			case inflate.Named(name) == inflate.Unsupported:
				replace = true
			case value == "":
				value = strings.TrimSpace(choice)
			default:
				value += ", " + strings.TrimSpace(choice)
			}
		}
	}
	if value == "" {
		value = "identity"
	}
	return value, replace
}

// ResponseHeaders takes the response's status and headers, whose names are in
// lower case and which are not kept. It reports whether the body is wanted too.
func (c *Call) ResponseHeaders(status int, headers [][2]string) (wantsBody bool) {
	c.setNumber(edgev1.Place_PLACE_RESPONSE_STATUS, int64(status))
	for i := range c.rule.slots {
		if s := &c.rule.slots[i]; s.place == edgev1.Place_PLACE_RESPONSE_HEADER {
			readHeader(&c.machine.Values[i], headers, s.name)
		}
	}
	if c.rule.responseBody == nil && !c.rule.readsResponseSize {
		return false
	}
	if c.response == nil {
		c.response = new(response)
	}
	c.response.start(c, headers)
	return c.response.reading || c.rule.readsResponseSize
}

// LacksResponseHeader reports whether the route reads a header that the response did not have, and a trailer may give.
func (c *Call) LacksResponseHeader() bool {
	for i := range c.rule.slots {
		if c.rule.slots[i].place == edgev1.Place_PLACE_RESPONSE_HEADER && c.machine.Values[i].Kind == field.Missing {
			return true
		}
	}
	return false
}

// ResponseTrailers takes the response's trailers, which stand in for headers that it lacked.
func (c *Call) ResponseTrailers(trailers [][2]string) {
	for i := range c.rule.slots {
		if s, value := &c.rule.slots[i], &c.machine.Values[i]; s.place == edgev1.Place_PLACE_RESPONSE_HEADER && value.Kind == field.Missing {
			readHeader(value, trailers, s.name)
		}
	}
}

// ResponseUse says what becomes of the response's body, after ResponseHeaders. Unless it is read,
// ResponseSize can stand in for ResponseChunk. If it is edited, EditResponse must.
func (c *Call) ResponseUse() (read, edited bool) {
	return c.response != nil && c.response.reading, c.response != nil && c.response.gated
}

// ResponseSize counts a piece of the response's body that is not read.
func (c *Call) ResponseSize(size int) {
	// A response that has not started is left from an earlier call, and the next would inherit its count.
	if c.response != nil && c.response.started {
		c.response.sent += int64(size)
	}
}

// ResponseChunk takes the next piece of the response's body, and does not keep it.
func (c *Call) ResponseChunk(chunk []byte) {
	switch c.ResponseSize(len(chunk)); {
	case c.response == nil || !c.response.reading:
	case c.response.inflater != nil:
		c.response.inflater.Write(chunk)
	default:
		c.response.Write(chunk)
	}
}

// EditResponse is ResponseChunk for a stream from which events are withheld. It gives what
// the client gets in the piece's place, which lasts until the next call.
func (c *Call) EditResponse(chunk []byte, last bool) []byte {
	if c.response == nil || !c.response.gated {
		c.ResponseChunk(chunk)
		return chunk
	}
	return c.response.edit(chunk, last)
}

// ResponseEnd says that no more of the body will come, whether or not it is whole.
func (c *Call) ResponseEnd() {
	if c.response != nil && c.response.started {
		c.response.end()
	}
}
