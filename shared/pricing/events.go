package pricing

import (
	"slices"
	"strings"

	"github.com/allotproxy/allot/internal/spelling"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/internal/field"
	"github.com/allotproxy/allot/shared/internal/inflate"
	"github.com/allotproxy/allot/shared/internal/jsonscan"
	"github.com/allotproxy/allot/shared/internal/sse"
)

// response reads a response's body as it passes. Whatever its format, the body is a series of
// events: the JSON documents of an event stream, of JSON Lines or of a list, or just one document.
type response struct {
	call *Call
	// started is true from the headers to the end. reading is true if the content is read, and not only counted.
	started, reading bool
	// sent and decoded count the body before and after the inflater, which is nil if it is not compressed.
	sent, decoded int64
	inflater      *inflate.Stream

	// A body that is server-sent events goes through splitter, or through gate if some are withheld.
	// Any other goes through documents.
	serverSent, gated bool
	splitter          sse.Splitter
	gate              sse.Gate
	echo              jsonscan.Echo
	documents         jsonscan.Sequence
	passed            []byte

	events int
	// reported is true once an event has had a field that a cost reads. rejected is the verdict on the last event.
	reported, rejected bool
}

func (r *response) start(c *Call, headers [][2]string) {
	r.abandon()
	r.call, r.started = c, true
	encoding := inflate.EncodingOf(headers)
	if r.reading = c.rule.responseBody != nil && encoding != inflate.Unsupported; !r.reading {
		return
	}
	if c.newScanner().SawRepeat = false; encoding != inflate.Identity {
		r.inflater = inflate.NewStream(r, encoding)
	}
	var label string
	if i := slices.IndexFunc(headers, func(header [2]string) bool { return header[0] == "content-type" }); i >= 0 {
		label = headers[i][1]
	}
	layout := jsonscan.Unwrapped
	switch {
	case spelling.HasPrefixFold(label, "text/event-stream"):
		r.serverSent, r.gated = true, c.withholds && r.inflater == nil
		r.echo.Start(c.newScanner(), c.rule.responseBody.plan)
		return
	case isJSONLines(label):
		layout = jsonscan.Lines
	case c.rule.readsResponseAsList:
		layout = jsonscan.Documents
	}
	r.documents.Start(c.newScanner(), c.rule.responseBody.plan, layout, r)
}

// isJSONLines knows the many names of a format that has no registered one.
func isJSONLines(contentType string) bool {
	contentType = strings.ToLower(contentType)
	return slices.ContainsFunc([]string{"ndjson", "jsonl", "json-lines", "json-seq", "stream+json"}, func(name string) bool {
		return strings.Contains(contentType, name)
	})
}

// abandon frees what a response holds, if it never reached its end.
func (r *response) abandon() {
	if !r.started {
		return
	}
	if r.reading = false; r.inflater != nil {
		_ = r.inflater.End() // Nothing more is read of it.
	}
	r.clear()
}

// Write takes the next piece of the decoded body.
func (r *response) Write(piece []byte) {
	switch r.decoded += int64(len(piece)); {
	case !r.reading:
	case r.serverSent:
		r.splitter.Write(piece, r)
	default:
		r.documents.Write(piece)
	}
}

func (r *response) edit(chunk []byte, last bool) []byte {
	if r.passed = r.gate.Write(r.passed[:0], chunk, r); last {
		r.passed = r.gate.End(r.passed, r)
	}
	r.sent += int64(len(r.passed))
	r.decoded = r.sent
	return r.passed
}

// Data, Repeat, EndEvent and Rejects make a response an sse.Judge.

func (r *response) Data(piece []byte) { r.echo.Write(piece) }

func (r *response) Repeat(rest []byte) int { return r.echo.Repeat(rest) }

func (r *response) EndEvent() {
	switch whole, changed := r.echo.End(); {
	case whole && changed:
		r.EndDocument(r.call.scanner)
	case whole:
		r.count()
	}
}

func (r *response) Rejects() bool {
	rejected := r.rejected
	r.rejected = false
	return rejected
}

// EndDocument takes an event. Each field of response.body keeps its value from the last event that had it.
func (r *response) EndDocument(scanner *jsonscan.Scanner) {
	c := r.call
	for _, index := range c.rule.responseBody.slots {
		if scanner.Has(c.rule.slots[index].field) {
			c.take(c.rule.responseBody, index, scanner)
			if slices.Contains(c.rule.reported, index) {
				r.reported, scanner.SawRepeat = true, false
			}
		}
	}
	c.takeAll(c.rule.event, scanner)
	r.count()
}

// count adds up the event whose fields were last taken, unless it is withheld.
func (r *response) count() {
	c := r.call
	if r.gated {
		holds, ok := c.machine.Holds(c.rule.setting.withhold)
		if r.rejected = holds && ok; r.rejected {
			return
		}
	}
	r.events++
	for i, sum := range c.rule.sums {
		if sum.element == c.rule.event {
			c.machine.Add(&c.machine.Sums[i], sum.term)
		}
	}
}

func (r *response) end() {
	c := r.call
	if r.reading {
		r.endBody()
	}
	c.setNumber(edgev1.Place_PLACE_RESPONSE_BYTES, r.sent)
	c.setNumber(edgev1.Place_PLACE_RESPONSE_DECODED_BYTES, max(r.decoded, r.sent))
	for i := range c.rule.slots {
		if c.rule.slots[i].place == edgev1.Place_PLACE_RESPONSE_EVENTS {
			c.machine.Values[i].Size = r.events
		}
	}
	r.clear()
}

// clear keeps the echo for its buffers.
func (r *response) clear() { *r = response{echo: r.echo} }

// endBody decides which fields are missing. In a stream that gave none of a cost's
// fields they stay unreadable, so that cutting a stream short does not bring in defaults.
func (r *response) endBody() {
	c := r.call
	if r.inflater != nil {
		_ = r.inflater.End() // What was read before a fault counts, as in a body that is not compressed.
	}
	switch {
	case r.gated:
		r.gate.End(nil, r)
	case r.serverSent:
		r.splitter.End(r)
	case r.documents.End():
		c.takeAll(c.rule.responseBody, c.scanner)
		return
	}
	for _, index := range c.rule.responseBody.slots {
		switch value := &c.machine.Values[index]; {
		case c.scanner.SawRepeat:
			// The event that could not be read may have replaced an earlier total.
			value.Reset(field.Unreadable)
		case r.reported && value.Kind == field.Unreadable:
			value.Reset(field.Missing)
		}
	}
}
