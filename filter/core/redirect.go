package core

import (
	"slices"
	"strings"
	"time"

	"github.com/allotproxy/allot/internal/admission"
)

// When Envoy follows an upstream's redirect itself, it ends the stream and starts another on
// the same worker. The request carries on in that one, so it is charged once, as the caller asked it.

// redirectTimeout allows for an earlier filter that holds the new stream up, or answers it.
const redirectTimeout = 10 * time.Second

// redirect is a request between two streams.
type redirect struct {
	request *Request
	address string
	since   time.Duration
}

func (r *Request) awaitRedirect() {
	w := r.worker
	w.redirects = append(w.redirects, redirect{r, strings.Clone(r.stream.Address()), w.now()})
	if r.options.Annotate {
		r.stream.Annotate(r.admission.Caller.Account, "0", "redirected")
	}
	r.options.Annotate = false // There is no stream to annotate.
}

// ExpectsRedirect reports whether Redirected could find anything.
func (w *Worker) ExpectsRedirect() bool { return len(w.redirects) > 0 }

// Redirected gives the request that a new stream carries on, or nil if the stream has a request of
// its own to Open. The headers are the new stream's. Request.Headers must not be called again.
func (w *Worker) Redirected(stream FullStream, options StreamOptions, headers [][2]string) *Request {
	var id string
	if i := slices.IndexFunc(headers, func(header [2]string) bool { return header[0] == "x-request-id" }); i >= 0 {
		id = strings.Clone(headers[i][1])
	}
	if !stream.IsRedirect() {
		return nil
	}
	address := stream.Address()
	for i, waiting := range slices.Backward(w.redirects) {
		if r := waiting.request; waiting.address == address && r.admission.Head.RequestID == id {
			w.redirects = slices.Delete(w.redirects, i, i+1)
			r.stream, r.admission.Claims, r.options, r.redirected = stream, stream, options, true
			r.annotate()
			return r
		}
	}
	return nil
}

// expireRedirects ends the requests whose new streams never came.
func (w *Worker) expireRedirects(now time.Duration) {
	for len(w.redirects) > 0 && now >= w.redirects[0].since+redirectTimeout {
		r := w.redirects[0].request
		w.redirects = slices.Delete(w.redirects, 0, 1)
		r.close(admission.UpstreamFailed)
	}
}
