package core

import (
	"github.com/allotproxy/allot/filter/internal/credential"
	"github.com/allotproxy/allot/internal/spelling"
)

// setUpstreamHeaders names the caller, and keeps the upstream to encodings in which a cost can be read.
func (r *Request) setUpstreamHeaders() {
	if r.setCallerHeaders(); r.policy.Policy.StripKey {
		r.stripKey()
	}
	if encodings, replace := r.admission.Call.AcceptEncoding(); replace {
		r.stream.SetRequestHeader("accept-encoding", encodings)
	}
	r.upstreamHeadersSet = true
}

// setCallerHeaders replaces any that the client sent.
func (r *Request) setCallerHeaders() {
	policy, caller := r.policy.Policy, &r.admission.Caller
	r.replaceHeader(policy.AccountHeader, caller.Account)
	r.replaceHeader(policy.PlanHeader, caller.Plan.GetName())
}

// stripKey leaves a bearer token that is the caller's JWT, since that is no key.
func (r *Request) stripKey() {
	identity := r.policy.Policy.Identity
	for _, header := range r.headers {
		isJWT := header[0] == "authorization" && identity.JwtClaim != "" && r.credential.Subject != ""
		if !isJWT && credential.CarriesKey(header, identity) {
			r.stream.SetRequestHeader(header[0], "")
		}
	}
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
