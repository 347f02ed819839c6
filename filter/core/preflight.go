package core

import (
	"github.com/allotproxy/allot/internal/admission"
)

// A preflight's headers need not end its stream: an empty DATA frame or chunk may do that. Such a request
// stays in the routing stage until it ends or has a byte of body, and is then routed again.

// awaitPreflightEnd lets the headers go if they cannot be held. They are no more than a preflight could send.
func (r *Request) awaitPreflightEnd() outcome {
	if r.mayBePreflight = true; !r.options.HoldHeaders {
		r.setUpstreamHeaders()
		r.sentAsPreflight = true
	}
	return outcome{kind: needsBody}
}

// preflightBody takes news of the body of a request that may be a preflight.
func (r *Request) preflightBody(size int, end bool) Action {
	body := &r.admission.Body
	body.Buffered = max(size, body.Buffered)
	if r.stage == routing && (end || body.Buffered > 0) {
		r.mayBePreflight = false
		r.bufferBody(size, end)
		r.advance(r.worker.now())
	}
	// Once the upstream has answered it as a preflight, nothing can pay for a body.
	if r.stage == forwarded && (!r.mayBePreflight || body.Buffered == 0) {
		return Continue
	}
	return Buffer
}

func (r *Request) answerPreflight() {
	r.admission.AllowPreflight(&r.worker.reply)
	r.answer(decisionPreflight, admission.GRPCUnimplemented)
}
