// Package explain shows, offline, what a request costs under a policy. It runs the
// admission rules that a proxy runs, for an account that has used nothing.
package explain

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/allotproxy/allot/internal/admission"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/render"
)

// exampleKey is the id of the caller's key.
const exampleKey = 0x0123456789abcdef

// trial is one request on its way through a policy.
type trial struct {
	rules    *admission.Rules
	plan     *edgev1.Plan
	in       Input
	request  admission.Request
	counters counters
	reply    render.Reply
	out      Explanation
}

// Explain follows a request through a policy. A request that would be refused
// is explained like any other; an error means that the input itself is wrong.
func Explain(policy *edgev1.Policy, in Input) (Explanation, error) {
	rules, rulesErr := admission.Compile(policy)
	plan, planErr := findPlan(policy, in.Plan)
	in, inputErr := complete(in)
	if err := errors.Join(rulesErr, planErr, inputErr); err != nil {
		return Explanation{}, err
	}
	t := &trial{rules: rules, plan: plan, in: in, counters: make(counters, len(policy.Limits))}
	t.out = Explanation{Plan: plan.Name, Requirements: []Requirement{}, Charges: []Charge{}, Releases: []Release{}}
	t.request.Reset(rules)
	t.request.Claims = in.Claims
	t.request.ReadHead(in.Headers)
	t.request.Body.Ended = cmp.Or(header(in.Headers, "content-length"), "0") == "0"
	switch t.request.Route(rules, in.Now.UnixMicro()) {
	case admission.Preflight:
		t.out.Outcome, t.out.Note = Forwarded, "a CORS preflight needs no key, and costs nothing"
	case admission.UsagePreflight:
		t.out.Note = "Allot answers a CORS preflight for the usage endpoint itself"
		t.request.AllowPreflight(&t.reply)
		t.answer(Answered, admission.GRPCUnimplemented)
	case admission.Unguarded:
		t.out.Outcome, t.out.Note = Forwarded, fmt.Sprintf("the policy leaves the host %s alone; name another with -H 'Host: HOST'", header(in.Headers, ":authority"))
	case admission.Denied:
		t.refuse(t.request.RouteRefusal())
	default:
		t.meter()
	}
	route := t.request.Call.Route()
	t.out.Route, t.out.Access = route.Name, word(route.Access.String())
	if t.out.Response.Status = t.reply.Status; !in.NoResponse {
		t.out.Response.Status = cmp.Or(t.reply.Status, in.Status)
	}
	t.out.Response.Headers, t.out.Response.Body = pairs(t.reply.Headers), string(t.reply.Body)
	return t.out, nil
}

func (t *trial) meter() {
	why := t.admit()
	t.noteAdmission()
	switch {
	case why != nil:
		for i := range t.request.Kept() {
			if c := &t.request.Checks[i]; c.Deferred {
				t.counters[c.LimitIndex] = 0
			}
		}
		t.refuse(why)
	case t.request.AsksUsage():
		t.rules.Renderer.Usage(t.facts(), &t.reply)
		t.answer(Answered, admission.GRPCUnimplemented)
	default:
		t.forward()
	}
	t.noteTotals()
}

func (t *trial) admit() (why *render.Refusal) {
	r, nowUS := &t.request, t.in.Now.UnixMicro()
	if r.Stranger = t.in.Stranger && r.IsOptional(); r.CheckIP() {
		if r.Decide(t.counters, admission.Conditions{}).Verdict == admission.Refused {
			return r.LimitRefusal()
		}
		t.counters.commit(r.Checks)
		r.KeepChecks()
	}
	if !r.IsPublic() && t.in.Stranger {
		return &render.Refusal{Cause: render.Unauthenticated}
	}
	if !r.IsPublic() {
		r.Caller = admission.Caller{Account: "example", Plan: t.plan, Owner: exampleKey, AnchorUS: nowUS}
		for name, value := range t.in.Labels {
			r.Caller.Labels = append(r.Caller.Labels, [2]string{name, value})
		}
	}
	if r.AwaitsBody() {
		if r.Body.Buffered, r.Body.Ended = len(t.in.Body), true; r.AwaitsBody() {
			r.ReadBody(t.in.Body)
		}
	}
	if !r.Faulted() {
		t.noteRequirements(r.Price())
	}
	r.CheckAll(nowUS)
	if why = r.Refusal(r.Decide(t.counters, admission.Conditions{}).Verdict); why == nil {
		t.counters.commit(r.Pending())
		r.OpenChecks()
		r.ReadMeters()
	}
	return why
}

func (t *trial) facts() *render.Facts {
	facts := &render.Facts{}
	t.request.ReadFacts(facts)
	facts.RequestID = cmp.Or(t.request.Head.RequestID, "example")
	return facts
}

func (t *trial) refuse(why *render.Refusal) {
	t.rules.Renderer.Refuse(t.facts(), why, &t.reply)
	if !t.request.InShadowMode() {
		t.answer(Refused, admission.GRPCStatusOf(why))
		return
	}
	t.out.Note = fmt.Sprintf("the policy is in shadow mode; otherwise this would get %d %s", t.reply.Status, t.reply.Body)
	t.out.Outcome, t.reply = Forwarded, render.Reply{}
}

// answer ends a request that Allot answers itself. Envoy turns the reply to a gRPC call into a gRPC status.
func (t *trial) answer(outcome Outcome, status admission.GRPCStatus) {
	reply := &t.reply
	t.request.TranslateReply(reply, status)
	if t.out.Outcome = outcome; t.request.Head.IsGRPC() {
		reply.Headers = append(slices.DeleteFunc(reply.Headers, func(header [2]string) bool { return header[0] == "content-type" }),
			[2]string{"content-type", "application/grpc"}, [2]string{"grpc-status", strconv.Itoa(int(status))},
			[2]string{"grpc-message", admission.EscapeGRPCMessage(reply.Body)})
		reply.Status, reply.Body = http.StatusOK, nil
	}
}

// forward plays the upstream's response. A proxy adds its headers before it has seen the body.
func (t *trial) forward() {
	r := &t.request
	t.out.Outcome, t.out.Response.RemovedHeaders = Forwarded, r.Call.Route().HiddenHeaders
	r.Body.Ended, t.out.UpstreamBody = true, string(r.EditBody(t.in.Body, nil))
	for parts := strings.Split(string(r.Dimensions), "\x00"); len(parts) > 2; parts = parts[2:] {
		t.out.Dimensions = append(t.out.Dimensions, Pair{parts[0], parts[1]})
	}
	if t.in.NoResponse {
		t.out.Note, t.out.Response.RemovedHeaders = "the client left before the response began", nil
		t.end()
		return
	}
	// With this ending, a DEADLINE_EXCEEDED is that of the client's own timeout.
	if endings[t.in.Ending] == admission.ClientLeft {
		r.Response.Elapsed = math.MaxInt64
	}
	if r.ReadResponseHead(t.in.Status, t.in.ResponseHeaders); t.in.endsWithHeaders() {
		t.end()
	} else {
		t.settle()
	}
	r.ReadMeters()
	if t.rules.Renderer.Headers(t.facts(), &t.reply); !r.Response.Complete {
		r.ReadResponseChunk(t.in.ResponseBody, true)
		t.end()
	}
}

func (t *trial) end() {
	t.request.EndResponse(endings[t.in.Ending])
	t.settle()
}

func (t *trial) settle() {
	for i := range t.request.Checks {
		c := &t.request.Checks[i]
		// An in-flight slot is shown as it is while the request runs.
		if ending := t.request.Ending(c); ending.Ready && c.Limit.Kind != edgev1.Kind_KIND_IN_FLIGHT {
			t.noteEnding(c, ending)
			if c.Open, c.Cost = false, ending.Cost; c.Charge != nil {
				t.counters.set(c, ending.Cost)
			}
		}
	}
}

func pairs(raw [][2]string) []Pair {
	named := make([]Pair, len(raw))
	for i, pair := range raw {
		named[i] = Pair{pair[0], pair[1]}
	}
	return named
}
