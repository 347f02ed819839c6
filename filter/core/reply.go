package core

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
)

const (
	outageMessage    = "The quota service cannot say whether this request is within its limits. Try again shortly."
	tableFullMessage = "This proxy is limiting as many callers as it has room for. Try again shortly."

	decisionPreflight = "preflight"
	maxRequestIDBytes = 128
)

// gRPC's status codes.
const (
	grpcInvalidArgument   = 3
	grpcPermissionDenied  = 7
	grpcResourceExhausted = 8
	grpcUnimplemented     = 12
	grpcUnavailable       = 14
	grpcUnauthenticated   = 16
)

// causes says how each cause of refusal is counted, logged and told to gRPC.
var causes = [...]struct {
	stat stat
	grpc int
}{
	render.Exceeded:        {statLimited, grpcResourceExhausted},
	render.NotInPlan:       {statLimited, grpcResourceExhausted},
	render.TooLarge:        {statLimited, grpcResourceExhausted},
	render.Unauthenticated: {statUnauthenticated, grpcUnauthenticated},
	render.Suspended:       {statSuspended, grpcPermissionDenied},
	render.BadRequest:      {statBadRequest, grpcInvalidArgument},
	render.NotFound:        {statBadRequest, grpcUnimplemented},
	render.Unavailable:     {statUnavailable, grpcUnavailable},
}

// admission counts a request that passed its limits, and names the decision.
func (r *Request) admission(overall verdict) string {
	which := statAdmitted
	for i := range r.claims[:r.guarded] {
		overall = max(overall, r.claims[i].verdict)
	}
	switch overall {
	case shadowed:
		which = statShadowRefusals
	case trusted:
		which = statAdmittedInOutage
	default:
		return statNames[which]
	}
	r.w.stats.add(which)
	return statNames[which]
}

func (r *Request) forward(decision string) {
	if !r.introduced {
		r.introduce()
	}
	r.w.stats.add(statAdmitted)
	r.stage, r.decision = forwarded, decision
	r.annotate()
}

func (r *Request) unavailable(now time.Duration, message string) {
	r.refuse(&render.Refusal{Cause: render.Unavailable, Message: message, RetryInUS: time.Second.Microseconds()}, now)
}

// refuseClaims refuses the request in the name of the claims that were judged so.
func (r *Request) refuseClaims(now time.Duration) {
	type objection struct {
		*claim
		cause render.Cause
		wait  time.Duration // Negative when no wait will help.
	}
	var space [4]objection
	objections := space[:0]
	for i := range r.claims {
		if c := &r.claims[i]; c.verdict == refused || c.verdict == short && isRate(c.limit) && c.full(c.cost) {
			cause, wait := r.objectionOf(c)
			objections = append(objections, objection{c, cause, wait})
		}
	}
	// A lasting objection speaks first, then the longest wait.
	slices.SortStableFunc(objections, func(a, b objection) int { return cmp.Compare(uint64(b.wait), uint64(a.wait)) })
	first := objections[0]
	why := render.Refusal{Cause: first.cause, Cost: first.cost, RetryInUS: ceilMicros(max(first.wait, 0))}
	why.Limits = r.w.refusing[:0]
	for _, o := range objections {
		if !slices.Contains(why.Limits, o.index) {
			why.Limits = append(why.Limits, o.index)
		}
	}
	r.w.refusing = why.Limits
	r.readMeters()
	// Of a limit's two caps the nearer may be soft, or not the one that the cost can never fit.
	if shown := &r.meters[first.index]; shown.Soft || first.cause != render.Exceeded {
		*shown = r.meterOf(first.claim)
	}
	r.refuse(&why, now)
}

func (r *Request) objectionOf(c *claim) (render.Cause, time.Duration) {
	switch {
	case c.cap.Max == 0:
		return render.NotInPlan, -1
	case c.cost > c.withGrants(c.cap.Capacity):
		return render.TooLarge, -2
	case c.resets():
		return render.Exceeded, timeLeft(c.shownPeriod(r.nowUS), r.nowUS)
	case c.limit.Kind == edgev1.Kind_KIND_QUOTA:
		return render.Exceeded, -3
	case c.limit.Kind == edgev1.Kind_KIND_BUCKET && c.verdict == short:
		return render.Exceeded, c.cap.RefillTime(c.limit, c.level.Plus(c.cost)-c.cap.Capacity)
	case c.limit.Kind == edgev1.Kind_KIND_WINDOW && c.verdict == short:
		return render.Exceeded, c.resetIn
	case isRate(c.limit):
		return render.Exceeded, max(c.retryIn, time.Microsecond)
	}
	return render.Exceeded, time.Duration(c.limit.RetryHintUs) * time.Microsecond
}

func (r *Request) refuse(why *render.Refusal, now time.Duration) {
	r.leaveLookup()
	if r.stage < forwarded {
		r.abandon(now)
		r.claims = r.claims[:0]
		if r.rules.policy.Shadow && r.call.Route().Access != edgev1.Access_ACCESS_USAGE {
			r.forward(r.admission(shadowed))
			return
		}
	}
	cause := causes[why.Cause]
	r.w.stats.add(cause.stat)
	r.rules.renderer.Refuse(r.replyFacts(now), why, &r.w.reply)
	r.answer(statNames[cause.stat], cause.grpc)
}

func (r *Request) answerUsage(now time.Duration) {
	r.rules.renderer.Usage(r.replyFacts(now), &r.w.reply)
	r.status = r.w.reply.Status
	r.answer("usage", grpcUnimplemented)
}

func (r *Request) answer(decision string, grpcStatus int) {
	r.stage, r.decision = answered, decision
	reply := &r.w.reply
	r.annotate()
	r.stream.Reply(reply.Status, reply.Headers, reply.Body, grpcStatus)
	r.finish()
}

func (r *Request) facts() *render.Facts {
	f := &r.w.facts
	*f = render.Facts{NowUS: r.nowUS, Origin: r.origin}
	if r.routed {
		f.Route, f.Meters = r.call.Route(), r.meters
	}
	if r.plan != nil {
		f.Account, f.Plan, f.KeyID, f.Labels = r.account, r.plan.Name, r.key, r.labels
	}
	return f
}

func (r *Request) replyFacts(now time.Duration) *render.Facts {
	f := r.facts()
	if r.stage != admitting {
		f.NowUS = max(f.NowUS, r.w.wall(now))
	}
	if f.RequestID = r.requestID; f.RequestID == "" || len(f.RequestID) > maxRequestIDBytes {
		f.RequestID = "req_" + strconv.FormatUint(r.w.random.Uint64()|1<<63, 16)
	}
	return f
}

func isExposeHeaders(name string) bool {
	return strings.EqualFold(name, "access-control-expose-headers")
}

// annotate tells the access log what the request cost: `limit=amount` for each quota.
func (r *Request) annotate() {
	if !r.options.Annotate {
		return
	}
	text := r.w.scratch[:0]
	for i := range r.claims {
		c := &r.claims[i]
		if c.limit.Kind != edgev1.Kind_KIND_QUOTA || c.charge == uncharged || c.posting == edgev1.Posting_POSTING_KEY {
			continue
		}
		if len(text) > 0 {
			text = append(text, ',')
		}
		text = c.cost.Append(append(append(text, c.limit.Name...), '='))
	}
	if len(text) == 0 {
		text = amount.Amount(0).Append(text)
	}
	r.w.scratch = text
	r.stream.Annotate(r.account, string(text), r.decision)
}
