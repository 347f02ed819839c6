package core

import "github.com/allotproxy/allot/internal/spelling"

// setUpstreamHeaders sets the headers that name the caller, in place of any that the
// client sent, and keeps the upstream to encodings in which a cost can be read.
func (r *Request) setUpstreamHeaders() {
	policy, caller := r.policy.Policy, &r.admission.Caller
	r.replaceHeader(policy.AccountHeader, caller.Account)
	r.replaceHeader(policy.PlanHeader, caller.Plan.GetName())
	if encodings, replace := r.admission.Call.AcceptEncoding(); replace {
		r.stream.SetRequestHeader("accept-encoding", encodings)
	}
	r.upstreamHeadersSet = true
}

func (r *Request) replaceHeader(name, value string) {
	if name == "" {
		return
	}
	if value != "" {
		r.stream.SetRequestHeader(name, value)
	}
	for _, header := range r.headers {
		// Many servers read X_Allot_Account as X-Allot-Account.
		if sent := header[0]; spelling.SameHeader(sent, name) && (sent != name || value == "") {
			r.stream.SetRequestHeader(sent, "")
		}
	}
}
