package core

import (
	"slices"
	"time"

	"github.com/allotproxy/allot/filter/internal/credential"
	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/state"
	"github.com/allotproxy/allot/filter/internal/uplink"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/shared/render"
)

// identify finds out who is calling, and tells the upstream. On a public route there are no entries.
func (r *Request) identify(now time.Duration) (entries *state.Entries, result outcome) {
	if !r.admission.IsPublic() {
		if !r.hasCredential {
			if why := r.readCredential(); why != nil {
				return nil, refusedFor(why)
			}
			r.hasCredential = true
		}
		if entries, result = r.loadCaller(now); result.kind != passed {
			return nil, result
		}
	}
	if r.sentAsPreflight {
		return nil, refusedFor(preflightWithBody)
	}
	r.setUpstreamHeaders()
	if !r.options.HoldHeaders && r.admission.Call.Growth() > 0 {
		if stream, full := r.stream.(FullStream); full {
			r.admission.PromiseBody(stream)
		}
	}
	return entries, result
}

// readCredential takes a JWT that gave no claim for a wrong credential, and not a missing one.
func (r *Request) readCredential() *render.Refusal {
	why := r.credential.Read(&r.admission)
	if why == credential.Missing && r.policy.Policy.Identity.JwtClaim != "" && slices.ContainsFunc(r.headers, credential.CarriesBearer) {
		return credential.Unknown
	}
	return why
}

// loadCaller passes once it has the caller's entries, under terms that may be acted on.
func (r *Request) loadCaller(now time.Duration) (*state.Entries, outcome) {
	w := r.worker
	// A key is plain only under the current policy. An older one may count on it.
	if r.policy == w.uplink.Policy() {
		if entries := w.store.LoadPlainKey(&r.credential, r.policy.Generation); entries != nil {
			r.wait.leaveLookup()
			return entries, r.takeCaller(entries, now)
		}
	}
	entries := w.store.LoadCaller(&r.credential)
	if entries != nil && entries.Generation() > w.uplink.Policy().Generation {
		w.uplink.Refresh(now)
	}
	lookup := r.wait.leaveLookup()
	if entries == nil || !entries.Current(w.uplink.Policy().Generation) {
		return entries, r.withoutCurrentTerms(entries, lookup, now)
	}
	result := r.takeCaller(entries, now)
	if result.kind == passed && r.policy == w.uplink.Policy() {
		w.store.CacheIfPlain(entries, r.admission.Caller.Plan)
	}
	return entries, result
}

// withoutCurrentTerms handles a caller whose entries are missing or out of date.
func (r *Request) withoutCurrentTerms(stale *state.Entries, lookup uplink.LookupState, now time.Duration) outcome {
	link, when := r.worker.uplink, r.conditions(now)
	usesStale := stale != nil && (when.Down || when.Overdue())
	switch {
	case lookup == uplink.LookupUnknown, link.InNegativeCache(&r.credential, now), usesStale && stale.Revoked():
		return refusedFor(credential.Unknown)
	case lookup == uplink.LookupNoRoom:
		return refusedFor(noEntryRoom)
	case usesStale && !r.policy.Policy.DenyOnOutage:
		return r.takeCaller(stale, now)
	case when.Down && !when.DeservesRetry(when.FailedAt):
		return refusedFor(admission.Outage)
	case when.Down:
		link.RetryNow(now)
	}
	result := parkedUntil(admission.Outage)
	if result.lookup = link.Look(r.credential, r.reservation.Network()); result.lookup == nil {
		return refusedFor(tooManyLookups)
	}
	return result
}

// takeCaller copies from the entries what must outlast them.
func (r *Request) takeCaller(entries *state.Entries, now time.Duration) outcome {
	expiresUS, routes := entries.Restrictions()
	if expiresUS != 0 && r.worker.uplink.WallUS(now) >= expiresUS {
		return refusedFor(keyExpired)
	}
	entries.Describe(r.policy.Policy, &r.callerText, &r.admission.Caller)
	r.admission.Identified()
	if key := r.admission.Caller.Owner; key.IsKey() {
		r.worker.uplink.NoteKeyUse(key, now)
	}
	if call := &r.admission.Call; len(routes) > 0 && !r.admission.AsksUsage() && (call.IsAmbiguous() || !slices.Contains(routes, call.Route().Id)) {
		return refusedFor(routeNotAllowed)
	}
	r.reservation.Versions = entry.Versions{Account: entries.AccountVersion(), Policy: r.policy.Version}
	if r.admission.Caller.Plan == nil {
		// The account has moved to a plan of a policy that is still on its way here.
		r.reservation.AwaitAccount(entries)
		return parkedUntil(noPlan)
	}
	return outcome{}
}
