package core

import (
	"strconv"
	"time"

	"github.com/allotproxy/allot/filter/internal/stats"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
)

const (
	decisionPreflight = "preflight"
	maxRequestIDBytes = 128
)

// refusalStats says how each cause of refusal is counted and logged.
var refusalStats = [...]stats.Stat{
	render.Exceeded:        stats.Limited,
	render.NotInPlan:       stats.Limited,
	render.TooLarge:        stats.Limited,
	render.Unauthenticated: stats.Unauthenticated,
	render.Suspended:       stats.Suspended,
	render.BadRequest:      stats.BadRequest,
	render.NotFound:        stats.BadRequest,
	render.Unavailable:     stats.Unavailable,
	render.Reserved:        stats.Limited,
	render.OutOfCredit:     stats.Limited,
	render.Ceiling:         stats.Limited,
}

// countAdmission counts an unusual admission, and names the decision for the access log.
func (r *Request) countAdmission(overall admission.Verdict) string {
	for _, c := range r.admission.Kept() {
		overall = max(overall, c.Verdict)
	}
	var which stats.Stat
	switch overall {
	case admission.Shadowed:
		which = stats.ShadowRefusals
	case admission.PassedInOutage:
		which = stats.AdmittedInOutage
	default:
		return stats.Admitted.String()
	}
	r.worker.stats.Add(which)
	return which.String()
}

func (r *Request) forward(decision string) {
	if !r.upstreamHeadersSet {
		r.setUpstreamHeaders()
	}
	r.worker.stats.Add(stats.Admitted)
	r.stage, r.decision = forwarded, decision
	r.annotate()
}

func (r *Request) refuse(why *render.Refusal, now time.Duration) {
	r.wait.leaveLookup()
	if r.stage < forwarded {
		if r.reservation.Abandon(now); r.admission.InShadowMode() {
			r.forward(r.countAdmission(admission.Shadowed))
			return
		}
	}
	which := refusalStats[why.Cause]
	if why == admission.Backlog {
		which = stats.Backlogged // One customer's doing, which is no reason to wake anybody.
	}
	r.worker.stats.Add(which)
	r.policy.Renderer.Refuse(r.replyFacts(now), why, &r.worker.reply)
	r.answer(which.String(), admission.GRPCStatusOf(why))
}

func (r *Request) answerUsage(now time.Duration) {
	r.policy.Renderer.Usage(r.replyFacts(now), &r.worker.reply)
	r.admission.Response.Status = r.worker.reply.Status
	r.answer("usage", admission.GRPCUnimplemented)
}

func (r *Request) answer(decision string, status admission.GRPCStatus) {
	r.stage, r.decision = answered, decision
	reply := &r.worker.reply
	r.annotate()
	r.admission.TranslateReply(reply, status)
	r.stream.Reply(reply.Status, reply.Headers, reply.Body, int(status))
	r.finish(admission.ClientLeft) // If the request had been forwarded, its own upload is what ended it.
}

func (r *Request) facts() *render.Facts {
	r.admission.ReadFacts(&r.worker.facts)
	return &r.worker.facts
}

func (r *Request) replyFacts(now time.Duration) *render.Facts {
	f := r.facts()
	// At admission, the meters and the time were read together and must stay in step.
	if r.stage != admitting {
		f.NowUS = max(f.NowUS, r.worker.uplink.WallUS(now))
	}
	if f.RequestID = r.admission.Head.RequestID; f.RequestID == "" || len(f.RequestID) > maxRequestIDBytes {
		f.RequestID = "req_" + strconv.FormatUint(r.worker.random.Uint64()|1<<63, 16)
	}
	return f
}

// annotate tells the access log what the request cost: `limit=amount` for each quota.
func (r *Request) annotate() {
	if !r.options.Annotate {
		return
	}
	text := r.worker.text[:0]
	for i := range r.admission.Checks {
		c := &r.admission.Checks[i]
		if c.Limit.Kind != edgev1.Kind_KIND_QUOTA || c.Charge == nil || c.Posting == edgev1.Posting_POSTING_KEY ||
			c.IsValue() || c.Owner == owner.Global {
			continue
		}
		if len(text) > 0 {
			text = append(text, ',')
		}
		text = c.Cost.Append(append(append(text, c.Limit.Name...), '='))
	}
	if len(text) == 0 {
		text = amount.Amount(0).Append(text)
	}
	r.worker.text = text
	r.stream.Annotate(r.admission.Caller.Account, string(text), r.decision)
}
