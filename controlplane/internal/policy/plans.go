package policy

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

var (
	planName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]*$`)
	pers     = map[string]edgev1.Per{"account": edgev1.Per_PER_ACCOUNT, "key": edgev1.Per_PER_KEY, "ip": edgev1.Per_PER_IP, "global": edgev1.Per_PER_GLOBAL}
)

// planner resolves plans in whatever order they extend each other.
type planner struct {
	*loader
	names   []string
	entries []entry
	// resolved has nil for a plan that is still being resolved.
	resolved map[int][]termsDraft
}

func (l *loader) plans(n *node) {
	p := &planner{loader: l, entries: l.entries(n, `"plans"`), resolved: map[int][]termsDraft{}}
	if n != nil && n.kind == mapping && len(p.entries) == 0 {
		l.fault(n, "the policy needs at least one plan")
	}
	if len(p.entries) > maxPlans {
		l.fault(p.entries[maxPlans].key, "a policy may have %d plans, and this one has %d", maxPlans, len(p.entries))
		return
	}
	for _, entry := range p.entries {
		p.names = append(p.names, entry.key.text)
	}
	for i, name := range p.names {
		if !planName.MatchString(name) || len(name) > maxNameBytes {
			l.fault(p.entries[i].key, "a plan's name is letters, digits, _, . or -, %d at most; %q is not", maxNameBytes, name)
		}
		plan := &edgev1.Plan{Name: name}
		for _, draft := range p.resolve(i) {
			plan.Terms = append(plan.Terms, draft.compile())
		}
		l.policy.Plans = append(l.policy.Plans, plan)
	}
}

func (p *planner) resolve(index int) []termsDraft {
	if drafts, ok := p.resolved[index]; ok {
		return drafts
	}
	p.resolved[index] = nil
	name, n := p.entries[index].key, p.entries[index].value
	drafts, sound := p.inherited(n.get(extendsKey))
	for _, entry := range p.loader.entries(n, fmt.Sprintf("plan %q", name.text)) {
		if entry.key.text == extendsKey {
			continue
		}
		if limit, ok := p.planLimit(entry.key); ok {
			drafts[limit] = p.planTerms(p.policy.Limits[limit], drafts[limit], entry)
		} else {
			sound = false
		}
	}
	for limit := range drafts {
		if !drafts[limit].hasMax && sound && n.kind == mapping {
			p.fault(name, `plan %q has no maximum for %q; give it a number, 0 or unlimited, or give the limit a "max"`, name.text, p.limitNames[limit])
		}
		// Once is enough: the plans that extend this one are not at fault.
		drafts[limit].hasMax = true
	}
	p.resolved[index] = drafts
	return drafts
}

func (p *planner) planLimit(key *node) (int, bool) {
	if !slices.Contains(p.limitNames, key.text) && nearest(key.text, slices.Concat(p.limitNames, []string{extendsKey})) == extendsKey {
		p.fault(key, "there is no limit %q (did you mean %q?)", key.text, extendsKey)
		return 0, false
	}
	return p.limitIndex(key)
}

// inherited gives the terms that a plan starts from, and false after a fault.
func (p *planner) inherited(extends *node) (drafts []termsDraft, sound bool) {
	if name, ok := p.text(extends); ok {
		parent := slices.Index(p.names, name)
		switch done, seen := p.resolved[parent]; {
		case parent < 0:
			p.fault(extends, "there is no plan %q%s", name, suggestOrList(name, p.names))
		case seen && done == nil:
			p.fault(extends, "extending %q leads back to this plan", name)
		default:
			return slices.Clone(p.resolve(parent)), true
		}
	}
	drafts = make([]termsDraft, len(p.drafts))
	for i, limit := range p.drafts {
		drafts[i] = limit.base
	}
	return drafts, extends == nil
}

func (p *planner) planTerms(limit *edgev1.Limit, t termsDraft, given entry) termsDraft {
	if isPerIP(limit) {
		p.fault(given.key, "%q counts per IP, before the caller is known, so no plan can change it", limit.Name)
		return t
	}
	if isGlobal(limit) {
		p.fault(given.key, "%q is one counter for the whole API, so no plan can change it", limit.Name)
		return t
	}
	found := fields{"max": given.value}
	if given.value.kind == mapping {
		found = p.fields(given.value, fmt.Sprintf("the terms of %q", limit.Name), termsKeys)
	}
	if limit.By != "" {
		p.forbid(found, `cannot go with "by": that limit counts for each value, and is not billed`, "per", "cap", "overage", "ceiling")
	}
	if per := found["per"]; per != nil && strings.EqualFold(per.text, "ip") {
		p.forbid(found, "can be account or key in a plan; only a limit itself can count per IP", "per")
	}
	return p.terms(limit, t, found, "account", "key")
}
