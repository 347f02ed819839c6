package render

import (
	"cmp"
	"slices"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	statusOK         = 200
	statusBadRequest = 400
	jsonType         = "application/json"
	problemType      = "application/problem+json"
)

// wording is the shape of one refusal.
type wording struct {
	status            int
	code, contentType string
	message, body     *edgev1.Template
}

// Refuse gives the whole reply to a refused request.
func (r *Renderer) Refuse(f *Facts, why *Refusal, out *Reply) {
	out.reset()
	cause := min(why.Cause, Ceiling)
	s := scene{Renderer: r, facts: f, why: why, limit: noLimit, message: why.Message}
	if len(why.Limits) > 0 {
		s.limit = why.Limits[0]
	}
	words := s.wording(cause)
	s.status, s.code = words.status, words.code
	if s.message == "" {
		s.setMessage(out, builtIn[cause].message)
	}
	if words.message != nil {
		s.setMessage(out, words.message)
	}

	out.Status, out.Message = words.status, s.message
	out.Body = s.appendJSON(out.Body, words.body)
	s.limitHeaders(out)
	s.retryAfter(out)
	r.challenge(why, out)
	s.ownHeaders(out, cause)
	out.finish(f.Origin, words.contentType)
}

// eachRule visits the policy's rules for a refusal, and then the route's. A rule for Exceeded
// also shapes the refusals for some other causes, where its message would be wrong.
func (s *scene) eachRule(cause Cause, visit func(rule *edgev1.RefusalRule, shapeOnly bool)) {
	for _, rules := range [...][]*edgev1.RefusalRule{s.responses.Refusals, s.facts.Route.GetResponses().GetRefusals()} {
		for _, rule := range rules {
			shapeOnly := (cause == Reserved || cause == Ceiling) && rule.Cause == edgev1.Cause_CAUSE_EXCEEDED
			if (rule.Cause == 0 || rule.Cause == builtIn[cause].cause || shapeOnly) && (rule.Limit == 0 || int(rule.Limit-1) == s.limit) {
				visit(rule, shapeOnly)
			}
		}
	}
}

func (s *scene) ownHeaders(out *Reply, cause Cause) {
	s.eachRule(cause, func(rule *edgev1.RefusalRule, shapeOnly bool) {
		// What those headers say of waiting does not hold for a wait of seconds.
		if shapeOnly && cause == Reserved {
			return
		}
		for _, header := range rule.Headers {
			out.Headers = slices.DeleteFunc(out.Headers, func(earlier [2]string) bool { return earlier[0] == header.Name })
			start := len(out.values)
			s.gap = header.Value == nil
			if out.values = s.appendText(out.values, header.Value); !s.gap {
				out.endHeader(header.Name, start)
			}
		}
	})
}

// Usage gives the whole reply of the usage endpoint.
func (r *Renderer) Usage(f *Facts, out *Reply) {
	out.reset()
	s := scene{Renderer: r, facts: f, limit: noLimit}
	out.Status = statusOK
	out.Body = s.appendJSON(out.Body, cmp.Or(r.responses.Usage, usageBody))
	s.limitHeaders(out)
	out.finish(f.Origin, jsonType)
}

// wording lays the policy's rules over the built-in refusal. Its message is nil
// unless the policy has one.
func (s *scene) wording(cause Cause) wording {
	why := s.why
	words := wording{status: builtIn[cause].status, code: builtIn[cause].code, body: builtIn[cause].body}
	if cause == BadRequest {
		words.code = cmp.Or(why.Code, words.code)
	}
	contentType := problemType
	s.eachRule(cause, func(rule *edgev1.RefusalRule, shapeOnly bool) {
		words.status = cmp.Or(int(rule.Status), words.status)
		words.code = cmp.Or(rule.Code, words.code)
		words.contentType = cmp.Or(rule.ContentType, words.contentType)
		if !shapeOnly {
			words.message = cmp.Or(rule.Message, words.message)
		}
		if rule.Body != nil {
			words.body, contentType = rule.Body, jsonType
		}
	})
	words.contentType = cmp.Or(words.contentType, contentType)
	if cause == BadRequest && why.Status > statusBadRequest {
		// A 413, or a requirement's own status, tells the client something that the policy's status would hide.
		words.status = why.Status
	}
	return words
}

func (s *scene) setMessage(out *Reply, message *edgev1.Template) {
	start := len(out.values)
	out.values = s.appendText(out.values, message)
	s.message = borrow(out.values[start:])
}

func (s *scene) retryAfter(out *Reply) {
	if s.why.RetryInUS <= 0 || s.responses.RetryAfter == edgev1.RetryAfter_RETRY_AFTER_OFF {
		return
	}
	notation := edgev1.Notation_NOTATION_SECONDS
	if s.responses.RetryAfter == edgev1.RetryAfter_RETRY_AFTER_DATE {
		notation = edgev1.Notation_NOTATION_HTTP_DATE
	}
	start := len(out.values)
	out.values = s.appendValue(out.values, s.deadline(s.facts.NowUS+min(s.why.RetryInUS, lastUS), notation))
	out.endHeader("retry-after", start)
}

// finish adds the headers of a reply that Allot makes itself. Any page may read
// one, but not with the browser's own credentials, so cookies disclose nothing.
func (out *Reply) finish(origin, contentType string) {
	if origin != "" {
		out.exposeHeaders()
		out.addHeader("access-control-allow-origin", origin)
		out.addHeader("vary", "Origin")
	}
	out.addHeader("content-type", contentType)
	out.addHeader("cache-control", "no-store")
}
