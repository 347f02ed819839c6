package policy

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

var (
	headerToken = regexp.MustCompile("^[a-z0-9_.!#$%&'*+^`|~-]+$")
	statusRange = regexp.MustCompile(`^([1-5](?:\d\d|xx))(?: *[-–] *([1-5](?:\d\d|xx)))?$`)

	// framingHeaders belong to HTTP itself. Setting or removing one breaks a message.
	framingHeaders = []string{
		"host", "connection", "keep-alive", "upgrade", "te", "trailer", "transfer-encoding",
		"content-length", "content-type", "content-encoding",
	}
)

// identity defaults to API keys sent as bearer tokens.
func (l *loader) identity(n *node) {
	identity := &edgev1.Identity{Bearer: n == nil}
	l.policy.Identity = identity
	if n == nil {
		return
	}
	found := l.fields(n, `"identity"`, identityKeys)
	if apiKey := found["api_key"]; apiKey != nil {
		l.apiKey(apiKey, identity)
	}
	if jwt := found["jwt"]; jwt != nil {
		claims := l.fields(jwt, `"jwt"`, jwtKeys)
		identity.JwtMetadata = l.name(l.need(jwt, claims, `"jwt"`, "metadata"), "")
		identity.JwtClaim = l.name(claims["claim"], "sub")
	}
	identity.TrustedHeader = l.headerName(found["trusted_header"], "")
	if identity.TrustedHeader != "" && slices.Contains(keyHeaders(identity), identity.TrustedHeader) {
		l.fault(found["trusted_header"], "%s carries keys, so it cannot also name accounts", identity.TrustedHeader)
	}

	namesAccounts := found["jwt"] != nil || found["trusted_header"] != nil && !isOff(found["trusted_header"])
	if !namesAccounts && found["api_key"] == nil && n.kind == mapping {
		l.fault(n, `"identity" needs api_key, jwt or trusted_header`)
	}
	if !namesAccounts {
		l.forbid(found, `is for accounts that "jwt" or "trusted_header" names; a key always has an account`, "default_plan")
	}
	identity.DefaultPlan = l.knownPlan(found["default_plan"])
}

// knownPlan reads the name of one of the policy's plans.
func (l *loader) knownPlan(n *node) string {
	name, ok := l.text(n)
	var plans []string
	for _, plan := range l.policy.Plans {
		plans = append(plans, plan.Name)
	}
	if ok && len(plans) > 0 && !slices.Contains(plans, name) {
		l.fault(n, "there is no plan %q%s", name, suggestOrList(name, plans))
	}
	return name
}

// dashboard reads the plans that a customer's page shows beside their own.
func (l *loader) dashboard(n *node) {
	for _, item := range list(l.fields(n, `"dashboard"`, dashboardKeys)["plans"]) {
		if name := l.knownPlan(item); !slices.Contains(l.policy.DashboardPlans, name) {
			l.policy.DashboardPlans = append(l.policy.DashboardPlans, name)
		}
	}
}

// upstream reads the headers that the filter sets, and strips when a client sends them.
func (l *loader) upstream(n, root *node) {
	found := l.fields(n, `"upstream"`, upstreamKeys)
	l.policy.AccountHeader = l.headerName(found["account_header"], "x-allot-account")
	l.policy.PlanHeader = l.headerName(found["plan_header"], "x-allot-plan")
	if l.policy.StripKey = l.flag(found["strip_key"]); l.policy.StripKey {
		l.needFormat2()
	}
	taken := append(keyHeaders(l.policy.Identity), l.policy.Identity.TrustedHeader)
	for i, name := range []string{l.policy.AccountHeader, l.policy.PlanHeader} {
		if name != "" && slices.Contains(taken, name) {
			at := cmp.Or(found[upstreamKeys[i]], n, root.get("identity"), root)
			l.fault(at, "the header %s cannot be both the upstream's %s and something else", name, upstreamKeys[i])
		}
		taken = append(taken, name)
	}
}

// name reads the name of a query parameter, a claim or a metadata entry.
func (l *loader) name(n *node, otherwise string) string {
	l.refuseSwitch(n)
	return l.label(n, otherwise)
}

// refuseSwitch keeps a word such as `true` from being taken for a name.
func (l *loader) refuseSwitch(n *node) {
	if (isOn(n) || isOff(n)) && n.plain {
		l.fault(n, "this takes a name, not a switch; write the name, in quotes if it really is %q", n.text)
	}
}

// headerName gives a name in lower case, or "" for `off`.
func (l *loader) headerName(n *node, otherwise string) string {
	text, ok := l.text(n)
	switch {
	case !ok:
		return otherwise
	case isOff(n):
		return ""
	}
	l.refuseSwitch(n)
	name := strings.ToLower(text)
	l.checkHeaderName(n, name)
	return name
}

func (l *loader) checkHeaderName(at *node, name string) {
	switch {
	case !headerToken.MatchString(name) || len(name) > maxLabelBytes:
		l.fault(at, "%q is not a header name", at.text)
	case slices.Contains(framingHeaders, name):
		l.fault(at, "the header %s belongs to HTTP itself", name)
	}
}

func (l *loader) statusRanges(n *node) []*edgev1.StatusRange {
	if n == nil {
		return []*edgev1.StatusRange{{First: 100, Last: 399}}
	}
	if len(list(n)) == 0 {
		l.fault(n, `"success" needs at least one status`)
	}
	var ranges []*edgev1.StatusRange
	for _, item := range list(n) {
		text, ok := l.text(item)
		if statuses := parseStatusRange(text); statuses != nil {
			ranges = append(ranges, statuses)
		} else if ok {
			l.fault(item, "%q is not a status such as 404, a class such as 2xx, or a range such as 200-299", text)
		}
	}
	return ranges
}

func parseStatusRange(text string) *edgev1.StatusRange {
	match := statusRange.FindStringSubmatch(strings.ToLower(text))
	if match == nil {
		return nil
	}
	if match[2] == "" {
		match[2] = match[1]
	}
	// The pattern lets only digits and x through.
	first, _ := strconv.Atoi(strings.ReplaceAll(match[1], "x", "0"))
	last, _ := strconv.Atoi(strings.ReplaceAll(match[2], "x", "9"))
	if first > last {
		return nil
	}
	return &edgev1.StatusRange{First: uint32(first), Last: uint32(last)}
}

func (l *loader) bodySize(n *node) uint32 {
	size, ok := parsed(l, n, parseSize)
	if !ok {
		return 1 << 20
	}
	if size < 1<<10 || size > maxBodyBytes {
		l.fault(n, "%q is not between 1 KiB and %d MiB", n.text, maxBodyBytes>>20)
	}
	return uint32(size)
}
