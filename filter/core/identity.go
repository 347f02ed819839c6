package core

import (
	"strings"
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/table"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/render"
	"github.com/allotproxy/allot/shared/terms"
)

// caller is who made a request.
type caller struct {
	credential credential
	presented  bool
	introduced bool

	account  string
	plan     *edgev1.Plan // Nil until the caller is known, and on a public route.
	key      uint64       // Zero for a caller named by a claim or a trusted header.
	internal bool
	ids      [2]table.ID // Of its entries, by place.
	// versions name the terms that the request is judged on, and priced on however late it settles.
	versions entry.Versions
}

// identify finds out who is calling, and tells the upstream. If it reports
// true, the caller's entries are in the worker's slots.
func (r *Request) identify(now time.Duration) bool {
	if r.presented = r.presented || r.readCredential(now); !r.presented || !r.resolve(now) {
		return false
	}
	r.introduce()
	r.stage = reading
	return true
}

// introduce sets the headers that name the caller, in place of any that the client
// sent, and keeps the upstream to encodings in which a cost can be read.
func (r *Request) introduce() {
	policy := r.rules.policy
	r.setUpstreamHeader(policy.AccountHeader, r.account)
	r.setUpstreamHeader(policy.PlanHeader, r.plan.GetName())
	if encodings, replace := r.call.AcceptEncoding(); replace {
		r.stream.SetRequestHeader("accept-encoding", encodings)
	}
	r.introduced = true
}

func (r *Request) setUpstreamHeader(name, value string) {
	if name == "" {
		return
	}
	if value != "" {
		r.stream.SetRequestHeader(name, value)
	}
	for _, header := range r.headers {
		// CGI and its heirs read X_Allot_Account as X-Allot-Account.
		if sent := header[0]; sameToCGI(sent, name) && (sent != name || value == "") {
			r.stream.SetRequestHeader(sent, "")
		}
	}
}

func sameToCGI(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) {
		if a[i] != b[i] && (a[i] != '_' && a[i] != '-' || b[i] != '_' && b[i] != '-') {
			return false
		}
	}
	return true
}

// resolve loads the caller's entries, under terms that may be acted on. If it
// cannot, it parks or refuses the request and reports false.
func (r *Request) resolve(now time.Duration) bool {
	w := r.w
	// Only under the current policy: an older one may count on the key.
	if key := r.credential.id()[0]; r.credential.subject == "" && r.rules == w.rules && w.loadPlainKey(key, &r.credential.hash) {
		r.key, r.ids = key, [2]table.ID{onAccount: w.account.id, onKey: entry.KeyID(key)}
		r.leaveLookup()
		return r.adopt(now)
	}
	return r.resolveEntries(now)
}

func (r *Request) resolveEntries(now time.Duration) bool {
	w := r.w
	found := r.loadCaller()
	if found && w.account.Generation > w.rules.generation {
		w.refresh(now)
	}
	outcome := r.leaveLookup()
	if found && r.termsCurrent() {
		adopted := r.adopt(now)
		if adopted && r.key != 0 && r.rules == w.rules {
			w.notePlainKey(r.plan)
		}
		return adopted
	}
	outage := w.link.down() || r.overdue(now)
	switch {
	case outcome == lookupUnknown || w.knownUnknown(&r.credential, now),
		outage && found && r.key != 0 && w.key.Revoked:
		r.refuse(&render.Refusal{Cause: render.Unauthenticated}, now)
	case outcome == lookupNoRoom:
		r.unavailable(now, "This proxy has no room for another account until its usage is reported.")
	case outage && found && !r.rules.policy.DenyOnOutage:
		return r.adopt(now)
	case w.link.down() && !r.awaitsProbe(w.link.failedAt, now):
		r.unavailable(now, outageMessage)
	default:
		if r.wait.lookup = w.lookups.join(r.credential, r.crowd()); r.wait.lookup == nil {
			r.unavailable(now, "Too many unknown keys are waiting to be checked.")
			break
		}
		r.hold(now, outageMessage)
	}
	return false
}

// awaitsProbe reports whether a request that an outage would refuse should wait
// for one more try, and if so brings that try forward.
func (r *Request) awaitsProbe(failedAt, now time.Duration) bool {
	if failedAt+freshFailure >= now-r.waited(now) {
		return false
	}
	r.w.link.retryAt = now
	return true
}

func (r *Request) loadCaller() bool {
	w := r.w
	if r.credential.subject != "" {
		r.ids[onAccount] = entry.AccountID(r.credential.subject)
		return w.load(&w.account, r.ids[onAccount])
	}
	r.key = r.credential.id()[0]
	r.ids[onKey] = entry.KeyID(r.key)
	if !w.load(&w.key, r.ids[onKey]) || w.key.Hash != r.credential.hash {
		return false
	}
	r.ids[onAccount] = w.key.Owner
	return w.load(&w.account, w.key.Owner)
}

func (r *Request) termsCurrent() bool {
	account, key := &r.w.account, &r.w.key
	return account.Generation == r.w.rules.generation &&
		(r.key == 0 || key.Generation == account.Generation && key.Version == account.Version && !key.Revoked)
}

// leaveLookup stops waiting for a lookup and returns how far it had come.
func (r *Request) leaveLookup() lookupState {
	asked := r.wait.lookup
	if asked == nil {
		return lookupOpen
	}
	asked.waiting--
	r.wait.lookup = nil
	return asked.state
}

// adopt copies from the entries what must outlast them.
func (r *Request) adopt(now time.Duration) bool {
	account, key := &r.w.account, &r.w.key
	r.names, r.labels = r.names[:0], r.labels[:0]
	r.account = keep(&r.names, account.Account)
	r.versions = entry.Versions{Account: account.Version, Policy: r.rules.version}
	if r.plan = terms.Plan(r.rules.policy, keep(&r.names, account.Plan)); r.plan == nil {
		// The account has moved to a plan of a policy that is still on its way here.
		r.awaitEntry(account)
		r.hold(now, "The account's plan is not in this proxy's policy.")
		return false
	}
	if r.key != 0 {
		r.internal = key.Internal
		for rest := keep(&r.names, key.Labels); rest != ""; {
			var label [2]string
			label[0], rest, _ = strings.Cut(rest, "\x00")
			label[1], rest, _ = strings.Cut(rest, "\x00")
			r.labels = append(r.labels, label)
		}
	}
	if account.Suspended {
		r.fault, r.faulted = render.Refusal{Cause: render.Suspended}, true
	}
	return true
}

func (r *Request) awaitEntry(s *slot) { r.wait.entry, r.wait.stamp = s.id, stampOf(&s.Entry) }
