package core

import (
	"strings"

	"github.com/allotproxy/allot/shared/terms"
)

// ResponseHeaders takes news of the response's headers.
func (r *Request) ResponseHeaders(end bool) {
	if r.stage < forwarded && r.admission.Routed {
		r.earlyResponse()
	}
	if r.stage != forwarded {
		return
	}
	call := &r.admission.Call
	if r.reservation.Unsettled() {
		response := &r.admission.Response
		if response.Status = r.stream.ResponseStatus(); call.NeedsResponse() {
			response.Priced = call.ResponseHeaders(response.Status, r.stream.ResponseHeaders())
		}
		if end {
			r.finish()
		} else {
			r.settle(r.worker.now())
		}
		r.admission.ReadMeters()
	}
	for _, name := range call.Route().HiddenHeaders {
		r.stream.SetResponseHeader(name, "")
	}
	if r.decision != decisionPreflight {
		r.addLimitHeaders()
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
	r.finish()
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
	if !r.reservation.Unsettled() {
		return
	}
	if r.admission.Response.Priced && size > 0 {
		r.admission.Call.ResponseChunk(r.stream.ResponseBody(size))
	}
	if end {
		// This cannot wait for Close, because by then the client may have sent its next request.
		r.finish()
	}
}
