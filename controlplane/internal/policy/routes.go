package policy

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/spell"
	"github.com/allotproxy/allot/internal/admission"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/pricing"
	"github.com/allotproxy/allot/shared/terms"
)

var (
	httpMethods = []string{
		"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE", "QUERY",
		"PROPFIND", "PROPPATCH", "MKCOL", "COPY", "MOVE", "LOCK", "UNLOCK", "REPORT", "SEARCH", "PURGE",
	}
	accesses = map[string]edgev1.Access{
		"":              edgev1.Access_ACCESS_AUTHENTICATED,
		"authenticated": edgev1.Access_ACCESS_AUTHENTICATED,
		"free":          edgev1.Access_ACCESS_AUTHENTICATED,
		"public":        edgev1.Access_ACCESS_PUBLIC,
		"optional":      edgev1.Access_ACCESS_OPTIONAL,
		"denied":        edgev1.Access_ACCESS_DENIED,
		"usage":         edgev1.Access_ACCESS_USAGE,
	}
	accessWords = []string{"authenticated", "free", "public", "optional", "denied", "usage"}
	// parameter is the part of a segment that matches anything.
	parameter = regexp.MustCompile(`^(:.*|\{.*\})`)
)

// rule is a route's entry, or what all routes have in common.
type rule struct {
	access       string
	requirements []*edgev1.Requirement
	charges      []charge
	releases     []*edgev1.Release
	dimensions   []*edgev1.Dimension
	dimensionsAt *node
	setField     *edgev1.FieldSetting
	responses    *edgev1.RouteResponses
}

func (l *loader) routes(n *node) {
	entries := l.entries(n, `"routes"`)
	if len(entries) > maxRoutes {
		l.fault(entries[maxRoutes].key, "a policy may have %d routes, and this one has %d", maxRoutes, len(entries))
		return
	}
	var common rule
	var unmatched *node
	if n != nil {
		common, unmatched = l.commonRule(n.get(commonRuleKey)), n.get(defaultRuleKey)
	}
	taken := map[string]*node{}
	for _, entry := range entries {
		if entry.key.text == commonRuleKey || entry.key.text == defaultRuleKey {
			continue
		}
		route, params, ok := l.pattern(entry.key)
		if !ok {
			continue
		}
		l.checkRepeat(route, entry.key, taken)
		l.apply(route, l.rule(entry.value, fmt.Sprintf("route %q", route.Name), params), common)
		l.policy.Routes = append(l.policy.Routes, route)
	}

	own := l.rule(unmatched, "the default rule", nil)
	if unmatched == nil {
		own.charges = l.defaultCharges(common)
	}
	l.policy.DefaultRoute = &edgev1.Route{Id: terms.ID(defaultRuleKey), Name: defaultRuleKey, Path: "/**"}
	l.apply(l.policy.DefaultRoute, own, common)
}

// pattern reads a key such as "GET /v1/jobs/:id", "PUT, PATCH /v1/jobs/:id" or "/v1/**".
func (l *loader) pattern(key *node) (route *edgev1.Route, params []string, ok bool) {
	slash := strings.IndexByte(key.text, '/')
	front := key.text[:max(slash, 0)]
	if word := front[strings.LastIndexAny(front, " \t")+1:]; slash < 0 || word != "" && !looksLikeHost(word) {
		l.fault(key, `%q is not a route such as "GET /v1/items" or "/v1/items"%s`, key.text,
			spell.Suggest(key.text, []string{commonRuleKey, defaultRuleKey}))
		return nil, nil, false
	}
	route = &edgev1.Route{Path: strings.TrimSpace(key.text[slash:])}
	front, route.Host = l.routeHost(key, front)
	methods := strings.FieldsFunc(strings.ToUpper(front), func(r rune) bool { return strings.ContainsRune(" \t,|", r) })
	if len(methods) != 1 || methods[0] != "ANY" && methods[0] != "*" {
		route.Methods = slices.Compact(slices.Sorted(slices.Values(methods)))
	}
	for _, method := range route.Methods {
		if !slices.Contains(httpMethods, method) {
			l.fault(key, "%q is not an HTTP method%s", method, cmp.Or(spell.Suggest(method, httpMethods), " such as GET or POST"))
		}
	}
	params, err := pricing.ParsePath(route.Path)
	if err != nil {
		l.faultWithin(key, slash, err.Error())
		return nil, nil, false
	}
	if strings.Contains(route.Path, "}:") {
		l.needFormat2()
	}
	route.Name = strings.TrimSpace(strings.Join(route.Methods, ",") + " " + route.Host + route.Path)
	route.Id = terms.ID(route.Name)
	return route, params, true
}

// checkRepeat refuses two routes of which neither is the more specific.
func (l *loader) checkRepeat(route *edgev1.Route, key *node, taken map[string]*node) {
	segments := strings.FieldsFunc(strings.ToLower(route.Path), func(r rune) bool { return r == '/' })
	for i, segment := range segments {
		segments[i] = parameter.ReplaceAllString(segment, "*")
	}
	methods := route.Methods
	if len(methods) == 0 {
		methods = []string{"ANY"}
	}
	for _, method := range methods {
		shape := method + " " + route.Host + "/" + strings.Join(segments, "/")
		if first := taken[shape]; first != nil {
			l.fault(key, "this matches the same requests as %q on line %d", first.text, first.line)
			return
		}
		taken[shape] = key
	}
}

func (l *loader) commonRule(n *node) rule {
	found := l.fields(n, `the rule for "all" routes`, ruleKeys)
	l.forbid(found, `belongs on a single route, not on "all"`, "access", "release", "set_field", "responses")
	return l.ruleOf(found, nil)
}

// rule reads a mapping, or a word that stands for {access: word}.
func (l *loader) rule(n *node, what string, params []string) rule {
	if n != nil && n.kind == scalar {
		if numeric.MatchString(n.text) {
			l.fault(n, "a cost needs its limit: {charge: {LIMIT: %s}}", n.text)
			return rule{}
		}
		return l.ruleOf(fields{"access": n}, params)
	}
	return l.ruleOf(l.fields(n, what, ruleKeys), params)
}

func (l *loader) ruleOf(found fields, params []string) rule {
	r := rule{access: l.choice(found["access"], accessWords...)}
	switch r.access {
	case "optional":
		l.needFormat2()
	case "denied":
		l.forbid(found, "means nothing on a denied route", "require", "charge", "release", "dimensions", "set_field")
	case "usage":
		l.forbid(found, "means nothing on a usage route", "require", "release", "dimensions", "set_field")
	case "public":
		l.forbid(found, "needs an account, and a public route has none", "release", "dimensions")
	}
	r.requirements = l.requirements(found["require"], params)
	r.dimensions, r.dimensionsAt = l.dimensions(found["dimensions"], params), found["dimensions"]
	r.setField, r.responses = l.fieldSetting(found["set_field"], params), l.routeResponses(found["responses"])
	for _, entry := range l.entries(found["charge"], `"charge"`) {
		limit, ok := l.limitIndex(entry.key)
		if !ok {
			continue
		}
		own := l.charge(limit, entry.value, params)
		if !own.waived && !r.mayCharge(l.policy.Limits[limit]) {
			l.fault(entry.key, "a %s route can charge per-IP limits only, or global ones if it is forwarded, and %q is not one", r.access, entry.key.text)
		}
		r.charges = append(r.charges, own)
	}
	r.releases = l.releases(found["release"], params)
	return r
}

func (r rule) mayCharge(limit *edgev1.Limit) bool {
	return r.chargesAccounts() || r.access != "denied" && (isPerIP(limit) || isGlobal(limit) && r.access != "usage")
}

func (r rule) chargesAccounts() bool {
	return r.access == "" || r.access == "authenticated" || r.access == "optional"
}

// apply fills a route from its own rule and from what it does not replace of the common one.
func (l *loader) apply(route *edgev1.Route, own, common rule) {
	route.Access, route.Releases, route.SetField, route.Responses = accesses[own.access], own.releases, own.setField, own.responses
	if own.chargesAccounts() {
		route.Dimensions = l.mergeDimensions(own, common)
	}
	for _, requirement := range common.requirements {
		replaces := func(other *edgev1.Requirement) bool { return other.Code == requirement.Code }
		if own.access != "denied" && own.access != "usage" && !slices.ContainsFunc(own.requirements, replaces) {
			route.Requirements = append(route.Requirements, requirement)
		}
	}
	route.Requirements = append(route.Requirements, own.requirements...)

	charges := own.charges
	for _, shared := range common.charges {
		if !own.names(shared.Limit) && own.mayCharge(l.policy.Limits[shared.Limit]) {
			charges = append(charges, shared)
		}
	}
	slices.SortFunc(charges, func(a, b charge) int { return int(a.Limit) - int(b.Limit) })
	for _, c := range charges {
		if !c.waived {
			route.Charges = append(route.Charges, c.Charge)
			route.HiddenHeaders = append(route.HiddenHeaders, c.hiddenHeaders...)
		}
	}
	slices.Sort(route.HiddenHeaders)
	route.HiddenHeaders = slices.Compact(route.HiddenHeaders)
}

func (r rule) names(limit uint32) bool {
	return slices.ContainsFunc(r.charges, func(c charge) bool { return c.Limit == limit })
}

// defaultCharges price a request that matches no route, when the policy does
// not. A forgotten route must not be free, nor a forgotten limit idle.
func (l *loader) defaultCharges(common rule) []charge {
	charged := map[uint32]bool{}
	for _, route := range l.policy.Routes {
		for _, c := range route.Charges {
			charged[c.Limit] = true
		}
	}
	main := slices.IndexFunc(l.policy.Limits, func(limit *edgev1.Limit) bool {
		return limit.Kind == edgev1.Kind_KIND_QUOTA && admission.IsTallied(limit)
	})
	if main < 0 {
		main = slices.IndexFunc(l.policy.Limits, func(limit *edgev1.Limit) bool {
			return limit.Kind != edgev1.Kind_KIND_GAUGE && admission.IsTallied(limit)
		})
	}
	var charges []charge
	for i, limit := range l.policy.Limits {
		if (i == main || !charged[uint32(i)]) && limit.Kind != edgev1.Kind_KIND_GAUGE && !common.names(uint32(i)) {
			charges = append(charges, l.charge(i, one, nil))
		}
	}
	return charges
}
