package admission

import "github.com/allotproxy/allot/shared/render"

// looksLikePreflight is true of a CORS preflight, and of a request that may yet turn out to have a body.
func (r *Request) looksLikePreflight() bool {
	head := &r.Head
	return head.asksMethod && head.method == "OPTIONS" && head.Origin != "" &&
		head.length <= 0 && r.Body.Buffered == 0 && (r.Body.Ended || !head.upgrade)
}

// asksAboutUsage matches the request that a preflight announces, since the usage endpoint is seldom routed for OPTIONS.
func (r *Request) asksAboutUsage() bool {
	head := &r.Head
	fault := r.Rules.book.Open(&r.Call, header(head.Headers, "access-control-request-method"), head.target, head.Headers)
	return fault == nil && r.AsksUsage() && !r.Call.OverridesMethod()
}

// AllowPreflight gives the reply to a UsagePreflight. Like the endpoint's own, it lets
// any page call, but not with the browser's credentials.
func (r *Request) AllowPreflight(reply *render.Reply) {
	const noContent = 204
	head := &r.Head
	reply.Status, reply.Body, reply.Message = noContent, reply.Body[:0], ""
	reply.Headers = append(reply.Headers[:0],
		[2]string{"access-control-allow-origin", head.Origin},
		[2]string{"access-control-allow-methods", header(head.Headers, "access-control-request-method")},
		[2]string{"access-control-max-age", "7200"},
		[2]string{"vary", "Origin, Access-Control-Request-Method, Access-Control-Request-Headers"},
	)
	// They are named, because "*" does not cover Authorization.
	for _, sent := range head.Headers {
		if sent[0] == "access-control-request-headers" && sent[1] != "" {
			reply.Headers = append(reply.Headers, [2]string{"access-control-allow-headers", sent[1]})
		}
	}
}
