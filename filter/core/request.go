package core

import (
	"time"

	"github.com/allotproxy/allot/filter/internal/credential"
	"github.com/allotproxy/allot/filter/internal/state"
	"github.com/allotproxy/allot/filter/internal/textbuf"
	"github.com/allotproxy/allot/filter/internal/uplink"
	"github.com/allotproxy/allot/internal/admission"
)

type stage uint8

const (
	routing stage = iota
	identifying
	pricing
	admitting
	forwarded
	answered
	closed
)

// Request is the filter's side of one stream.
type Request struct {
	progress
	// The rest keeps its storage from one request to the next.
	admission   admission.Request
	reservation state.Reservation
	headers     [][2]string
	headerText  []byte
	callerText  state.CallerText
}

type progress struct {
	worker  *Worker
	stream  Stream
	options StreamOptions
	policy  *uplink.Policy
	stage   stage
	wait    wait
	paused  bool // The host delivers nothing until Resume.

	arrivedAt          time.Duration
	credential         credential.Credential
	hasCredential      bool
	upstreamHeadersSet bool
	// earlyBody is a body that was complete before there was a policy to price it.
	earlyBody []byte
	uploaded  int64 // Bytes of the body that have gone upstream.
	unguarded bool
	// mayBePreflight is true while only the request's end can tell.
	mayBePreflight bool
	// sentAsPreflight is true once the headers have gone upstream as a preflight's, without the caller's name.
	sentAsPreflight bool
	// redirected is true in a stream that the proxy began, where the body has been counted already.
	redirected bool
	// responded is true once the response has begun. following is true while the rest of it matters.
	responded, following bool
	// decision and estimated are for the access log.
	decision  string
	estimated bool
	// unsettledIndex is the request's place in Worker.unsettled, plus one.
	unsettledIndex int
	holdSeed       uint64
}

// Headers takes the request's headers, with lower-case names. They are not retained.
func (r *Request) Headers(headers [][2]string, end bool) Action {
	r.keepHeaders(headers)
	r.admission.ReadHead(r.headers)
	r.admission.Body.Ended = end
	r.arrivedAt = r.worker.now()
	r.advance(r.arrivedAt)
	wantsBody := !end && (r.stage == routing || r.admission.Routed && r.admission.Call.NeedsBody())
	switch {
	case r.stage == forwarded, r.awaitsClient() && !r.options.HoldHeaders:
		return Continue
	case r.stage != answered && wantsBody && r.options.HoldHeaders:
		return Buffer
	}
	r.paused = true
	return Pause
}

// awaitsClient reports whether the request needs more of its own body, or its end.
func (r *Request) awaitsClient() bool {
	return r.stage == pricing || r.stage == routing && r.mayBePreflight
}

func (r *Request) keepHeaders(headers [][2]string) {
	size := 0
	for _, header := range headers {
		size += len(header[0]) + len(header[1])
	}
	if size > cap(r.headerText) {
		r.headerText = make([]byte, 0, size+size/4)
	}
	r.headerText, r.headers = r.headerText[:0], r.headers[:0]
	for _, header := range headers {
		r.headers = append(r.headers, [2]string{textbuf.Keep(&r.headerText, header[0]), textbuf.Keep(&r.headerText, header[1])})
	}
}

// advance takes the request through as many stages as it can pass now.
func (r *Request) advance(now time.Duration) {
	// Admission can use the entries that identifying has loaded, if it follows in the same event.
	var entries *state.Entries
	for r.stage < forwarded {
		var result outcome
		switch r.stage {
		case routing:
			result = r.route(now)
		case identifying:
			entries, result = r.identify(now)
		case pricing:
			result = r.price()
		default:
			result = r.admit(entries, now)
		}
		if result.kind != passed {
			r.actOn(result, now)
			return
		}
		r.stage++
	}
}

func (r *Request) actOn(result outcome, now time.Duration) {
	switch result.kind {
	case needsBody:
		r.wait.since = 0 // The time that a client takes over its body is no sign of an outage.
	case parked:
		r.park(result, now)
	case refused:
		r.refuse(result.refusal, now)
	case exempt:
		r.forward(decisionPreflight)
	case usagePreflight:
		r.answerPreflight()
	case unguarded:
		r.setCallerHeaders()
		r.stage, r.unguarded, r.responded = forwarded, true, true
	default:
		if r.admission.AsksUsage() {
			r.answerUsage(now)
		} else {
			r.forward(r.countAdmission(result.verdict))
		}
	}
}

// Close ends the request, however far it got. The Request must not be used again.
func (r *Request) Close() {
	how := admission.ClientLeft
	if r.stage == forwarded && !r.admission.Response.Complete && (r.following || !r.responded) {
		if stream, full := r.stream.(FullStream); full {
			switch stream.Interruption() {
			case Redirected:
				r.awaitRedirect()
				return
			case UpstreamBroke:
				how = admission.UpstreamFailed
			case UpstreamTimedOut:
				how = admission.TimedOut
			case ClientLeft:
			}
		}
	}
	r.close(how)
}

func (r *Request) close(how admission.Outcome) {
	r.finish(how)
	r.wait.leaveLookup()
	if r.stage = closed; !r.wait.parked {
		r.worker.recycle(r)
	}
}
