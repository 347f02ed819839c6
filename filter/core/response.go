package core

import (
	"bytes"
	"strings"

	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/shared/terms"
)

// ResponseHeaders takes news of the response's headers.
func (r *Request) ResponseHeaders(end bool) {
	if r.stage == routing && r.mayBePreflight && r.sentAsPreflight {
		r.forward(decisionPreflight) // The upstream has answered the headers alone.
	}
	if r.stage < forwarded && r.admission.Routed {
		r.earlyResponse()
	}
	if r.stage != forwarded || r.unguarded {
		return
	}
	call := &r.admission.Call
	if r.responded = true; r.reservation.Unsettled() || call.Growth() > 0 {
		r.beginResponse(end)
	}
	for _, name := range call.Route().HiddenHeaders {
		r.stream.SetResponseHeader(name, "")
	}
	if r.decision != decisionPreflight {
		r.addLimitHeaders()
	}
}

func (r *Request) beginResponse(end bool) {
	status := r.stream.ResponseStatus()
	var headers [][2]string
	if r.admission.NeedsResponseHeaders() {
		headers = r.stream.ResponseHeaders()
	}
	r.admission.ReadResponseHead(status, headers)
	r.noteElapsed()
	if end {
		r.finish(admission.Completed)
	} else if r.reservation.Unsettled() {
		r.settle(r.worker.now())
	}
	r.admission.ReadMeters()
	if r.following = r.reservation.Unsettled(); r.admission.Response.Edited && !end {
		r.following = true
		r.stream.SetResponseHeader("content-length", "")
	}
}

// earlyResponse handles a response that comes before admission. Without HoldHeaders,
// an upstream that does not wait for the body would serve for free, so a success is
// replaced. An error may pass, since it can be the proxy's own.
func (r *Request) earlyResponse() {
	if status := r.stream.ResponseStatus(); status < 400 || terms.IsSuccess(r.policy.Policy, status) {
		r.refuse(answeredEarly, r.worker.now())
		return
	}
	// The caller has its answer, so the rest of the body must bring no charge and no refusal.
	r.finish(admission.UpstreamFailed)
	r.stage = answered
}

func (r *Request) addLimitHeaders() {
	reply := &r.worker.reply
	r.policy.Renderer.Headers(r.facts(), reply)
	for _, header := range reply.Headers {
		// The upstream may expose headers of its own.
		if r.admission.Head.Origin != "" && strings.EqualFold(header[0], "access-control-expose-headers") {
			r.stream.AddResponseHeader(header[0], header[1])
		} else {
			r.stream.SetResponseHeader(header[0], header[1])
		}
	}
}

// ResponseBody takes news of the next part of the response, which is never held up.
func (r *Request) ResponseBody(size int, end bool) {
	response := &r.admission.Response
	switch {
	case !r.following || response.Complete:
		return
	case response.Read:
		chunk := r.stream.ResponseBody(size)
		if passed := r.admission.ReadResponseChunk(chunk, end); response.Edited && !bytes.Equal(passed, chunk) {
			if stream, full := r.stream.(FullStream); full {
				stream.SetResponseBody(passed)
			}
		}
	default:
		r.admission.CountResponseChunk(size)
	}
	if end {
		// This cannot wait for Close, because by then the client may have sent its next request.
		r.finish(admission.Completed)
	}
}

// ResponseTrailers takes news of the trailers, which end the response.
func (r *Request) ResponseTrailers() {
	stream, full := r.stream.(FullStream)
	if full && r.stage == forwarded && !r.unguarded {
		if r.following {
			r.admission.ReadResponseTrailers(stream.ResponseTrailers())
		}
		for _, name := range r.admission.Call.Route().HiddenHeaders {
			stream.RemoveResponseTrailer(name)
		}
	}
	if r.following {
		r.finish(admission.Completed)
	}
}
