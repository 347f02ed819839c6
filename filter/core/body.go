package core

import (
	"bytes"

	"github.com/allotproxy/allot/internal/admission"
)

// Body takes news of the request's body. Size is all that is held, after
// Buffer, and otherwise the new part. Trailers are an end of size -1.
func (r *Request) Body(size int, end bool) Action {
	if r.redirected {
		return Continue
	}
	if r.admission.Body.Ended = end; r.mayBePreflight {
		return r.preflightBody(size, end)
	}
	switch r.stage {
	case forwarded:
		r.followUpload(max(size, 0))
	case answered, closed:
	default:
		r.bufferBody(size, end)
	}
	if r.stage == forwarded {
		return Continue
	}
	return Buffer
}

func (r *Request) bufferBody(size int, end bool) {
	body := &r.admission.Body
	body.Buffered = max(size, body.Buffered)
	if end && r.stage == routing {
		r.earlyBody = bytes.Clone(r.stream.RequestBody(body.Buffered))
	} else if end && r.admission.AwaitsBody() {
		r.readBody(r.stream.RequestBody(body.Buffered))
	}
	if r.stage == admitting {
		r.stage = pricing // It was priced before its length was known.
	}
	if r.stage == pricing {
		r.advance(r.worker.now())
	}
}

func (r *Request) price() outcome {
	if r.admission.AwaitsBody() {
		if !r.admission.Body.Ended {
			return outcome{kind: needsBody}
		}
		r.readBody(r.earlyBody)
		r.earlyBody = nil
	}
	_ = r.admission.Price() // A fault is answered by admit, with the caller's limits.
	return outcome{}
}

// readBody also sets the route's field, while the proxy still holds the body.
func (r *Request) readBody(content []byte) {
	r.admission.ReadBody(content)
	if r.admission.Call.Growth() == 0 {
		return
	}
	stream, full := r.stream.(FullStream)
	if !full {
		return
	}
	var held admission.HeaderEditor
	if r.options.HoldHeaders {
		held = stream
	}
	if edited := r.admission.EditBody(content, held); edited != nil {
		stream.SetRequestBody(edited)
	}
}

// followUpload prices more of a body whose length was not declared, as it streams
// through, and cuts it off when the balance runs out.
func (r *Request) followUpload(size int) {
	// What the host was holding at admission goes on without another event.
	body := &r.admission.Body
	r.uploaded, body.Buffered = r.uploaded+int64(body.Buffered)+int64(size), 0
	if !r.reservation.Unsettled() {
		return
	}
	r.admission.Call.Uploaded(r.uploaded)
	for i := range r.admission.Checks {
		c := &r.admission.Checks[i]
		extra := r.admission.UploadExtra(c)
		if extra == 0 {
			continue
		}
		if now := r.worker.now(); !r.reservation.Extend(c, extra, now) {
			c.Verdict = admission.Refused
			r.refuse(r.admission.LimitRefusal(), now)
			return
		}
	}
}
