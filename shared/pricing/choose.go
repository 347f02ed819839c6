package pricing

import (
	"slices"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/internal/route"
)

// choose settles a request that backends would take for different routes. It
// picks one from which the client gains nothing, whichever the backend serves.
func (b *Book) choose(m *route.Matcher) (route.Candidate, *Fault) {
	// A reading that matches no route is usually a 404. But one that has another
	// shape may be an endpoint that the policy leaves to the default rule.
	if m.Reshaped && b.rule(route.None).route.Access != edgev1.Access_ACCESS_DENIED {
		if found, ok := b.dearest(m, true); ok {
			return found, nil
		}
	}
	found, ok := b.dearest(m, false)
	if ok && b.mayIgnoreDefault(m, found) {
		return found, nil
	}
	first, second := m.Candidates[0], m.Candidates[1]
	return route.Candidate{}, ambiguousRoute("backends disagree about this request's " + second.Cause + ": it could be " +
		b.describe(first.Route) + " or " + b.describe(second.Route))
}

// mayIgnoreDefault reports whether found stands although some reading may match no route.
func (b *Book) mayIgnoreDefault(m *route.Matcher, found route.Candidate) bool {
	switch at := slices.IndexFunc(m.Candidates, func(c route.Candidate) bool { return c.Route == route.None }); {
	case at < 0:
		return true
	case m.Overridden || m.Reshaped && at == 0:
		return false
	}
	return b.rule(found.Route).strictness() >= b.rule(route.None).strictness()
}

// dearest finds the first candidate that covers all the others.
func (b *Book) dearest(m *route.Matcher, withDefault bool) (route.Candidate, bool) {
	counts := func(c route.Candidate) bool { return withDefault || c.Route != route.None }
	for _, candidate := range m.Candidates {
		r := b.rule(candidate.Route)
		// With two methods in play, a success does not show that anything was deleted.
		if !counts(candidate) || m.Overridden && len(r.route.Releases) > 0 {
			continue
		}
		if !slices.ContainsFunc(m.Candidates, func(other route.Candidate) bool {
			return counts(other) && other.Route != candidate.Route && !r.covers(b.rule(other.Route))
		}) {
			return candidate, true
		}
	}
	return route.Candidate{}, false
}

func (b *Book) index(found int) int {
	if found == route.None {
		return len(b.rules) - 1
	}
	return found
}

func (b *Book) rule(found int) *rule { return &b.rules[b.index(found)] }

func (b *Book) describe(found int) string {
	switch {
	case found == route.None:
		return "a path with no route"
	case b.rules[found].route.Access == edgev1.Access_ACCESS_DENIED:
		return "another route" // A denied route passes for one that does not exist.
	}
	return b.rules[found].route.Name
}

func (r *rule) strictness() int {
	switch r.route.Access {
	case edgev1.Access_ACCESS_PUBLIC:
		return 0
	case edgev1.Access_ACCESS_OPTIONAL:
		return 1
	case edgev1.Access_ACCESS_DENIED:
		return 3
	default:
		return 2
	}
}

// covers reports whether r asks at least as much of every request as other does.
func (r *rule) covers(other *rule) bool {
	switch {
	case r.strictness() < other.strictness():
		return false
	case r.route.Access == edgev1.Access_ACCESS_DENIED || r.route.Access == edgev1.Access_ACCESS_USAGE:
		return true // No backend sees the request.
	case len(other.route.Releases) > 0, other.setting != nil && (r.setting == nil || r.setting.encoded != other.setting.encoded):
		return false
	}
	for _, theirs := range other.route.Requirements {
		if !slices.ContainsFunc(r.route.Requirements, func(ours *edgev1.Requirement) bool {
			return r.same(ours.Condition, other, theirs.Condition)
		}) {
			return false
		}
	}
	for i := range other.charges {
		if !r.coversCharge(other, i) {
			return false
		}
	}
	return true
}

func (r *rule) coversCharge(other *rule, index int) bool {
	theirs, their := other.route.Charges[index], &other.charges[index]
	if their.isFixed() && their.fixed == 0 && len(their.outcomes) == 0 {
		return true
	}
	for i, ours := range r.route.Charges {
		switch our := &r.charges[i]; {
		case ours.Limit != theirs.Limit:
		case !r.same(ours.By, other, theirs.By), !r.sameOutcome(ours.ClientLeft, other, theirs.ClientLeft) || !r.sameOutcome(ours.UpstreamFailed, other, theirs.UpstreamFailed):
			return false
		case our.isFixed() && their.isFixed():
			return our.fixed >= their.fixed
		default:
			return r.same(ours.Cost, other, theirs.Cost) && r.same(ours.Final, other, theirs.Final) &&
				r.same(ours.Fallback, other, theirs.Fallback)
		}
	}
	return false
}

func (r *rule) sameOutcome(ours *edgev1.OutcomePrice, other *rule, theirs *edgev1.OutcomePrice) bool {
	return (ours == nil) == (theirs == nil) && r.same(ours.GetCost(), other, theirs.GetCost())
}

func (c *charge) isFixed() bool { return c.cost == nil && c.final == nil }

// same reports whether a program of r's and one of other's always agree. Those
// that read a path parameter may not, as each route has its own.
func (r *rule) same(ours *edgev1.Program, other *rule, theirs *edgev1.Program) bool {
	return ours.GetSource() == theirs.GetSource() && (ours == nil || !r.readsPath() && !other.readsPath())
}

func (r *rule) readsPath() bool {
	return slices.ContainsFunc(r.slots, func(s slot) bool { return s.place == edgev1.Place_PLACE_PATH })
}
