package core

import (
	"github.com/allotproxy/allot/filter/internal/uplink"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/shared/render"
)

// outcome is what happened to a request in a stage. The zero value goes on to the next.
type outcome struct {
	kind outcomeKind
	// verdict is that of an admitted request.
	verdict admission.Verdict
	// refusal is the answer to a refused request, and to a parked one that waits too long.
	refusal *render.Refusal
	// lookup is what a parked request waits for. Without one it waits for a receipt, or for the first policy.
	lookup *uplink.Lookup
}

type outcomeKind uint8

const (
	passed outcomeKind = iota
	needsBody
	parked
	refused
	admitted
	// exempt is forwarded without being counted.
	exempt
	// usagePreflight is answered without being counted.
	usagePreflight
	// unguarded is forwarded as it is, since its host is none of the policy's.
	unguarded
)

func refusedFor(why *render.Refusal) outcome { return outcome{kind: refused, refusal: why} }

func parkedUntil(timeout *render.Refusal) outcome { return outcome{kind: parked, refusal: timeout} }

// The ways in which a good key can be refused.
var (
	keyExpired      = &render.Refusal{Cause: render.Unauthenticated, BearerError: "invalid_token", Message: "The key has expired."}
	routeNotAllowed = &render.Refusal{
		Cause: render.BadRequest, Status: 403, Code: "route_not_allowed", BearerError: "insufficient_scope",
		Message: "This key may not call this route.",
	}
)

var preflightWithBody = &render.Refusal{
	Cause: render.BadRequest, Status: 400, Code: "unreadable_body",
	Message: "A request with the headers of a CORS preflight must declare its body with Content-Length.",
}

// The filter's own reasons for a 503.
var (
	noPolicy       = admission.TryAgain("The quota service has not sent its policy yet.")
	noPlan         = admission.TryAgain("The account's plan is not in this proxy's policy.")
	policyChanged  = admission.TryAgain("The policy changed while this request waited. Send it again.")
	noEntryRoom    = admission.TryAgain("This proxy has no room for another account until its usage is reported.")
	noCounterRoom  = admission.TryAgain("This proxy is limiting as many callers as it has room for. Try again shortly.")
	tooManyLookups = admission.TryAgain("Too many unknown keys are waiting to be checked.")
	tooManyValues  = admission.TryAgain("This account has too many different values in use at once. Try again shortly.")
	tooManyParked  = admission.TryAgain("Too many requests are waiting for the quota service.")
	answeredEarly  = admission.TryAgain("The upstream answered before the body could be priced.")
)
