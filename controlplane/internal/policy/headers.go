package policy

import (
	"cmp"
	"slices"
	"strings"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

type preset struct {
	name, show string
	fields     [][2]string
}

// presets starts with the default.
var presets = []preset{
	{"ietf-draft-10", "list", [][2]string{
		{"RateLimit-Policy", "{ietf10_policy}"},
		{"RateLimit", "{ietf10_state}"},
	}},
	{"x-ratelimit", "tightest", [][2]string{
		{"X-RateLimit-Limit", "{max|floor}"},
		{"X-RateLimit-Remaining", "{remaining|floor}"},
		{"X-RateLimit-Reset", "{reset|unix}"},
	}},
	{"x-ratelimit-named", "each", [][2]string{
		{"X-RateLimit-{limit}-Limit", "{max|floor}"},
		{"X-RateLimit-{limit}-Remaining", "{remaining|floor}"},
		{"X-RateLimit-{limit}-Reset", "{reset|iso_ms}"},
	}},
	{"x-ratelimit-list", "list", [][2]string{
		{"X-RateLimit-Limit", "{max|floor}"},
		{"X-RateLimit-Policy", "{max|floor};w={window}"},
		{"X-RateLimit-Remaining", "{remaining|floor}"},
		{"X-RateLimit-Reset", "{reset|seconds}"},
	}},
	{name: "none"},
}

var (
	showWords = []string{"tightest", "first", "list", "each"}
	picks     = map[string]edgev1.Pick{
		"tightest": edgev1.Pick_PICK_TIGHTEST, "first": edgev1.Pick_PICK_FIRST,
		"list": edgev1.Pick_PICK_LIST, "each": edgev1.Pick_PICK_FIRST,
	}
	// replyHeaders are those that a refusal sets by itself.
	replyHeaders = []string{
		"retry-after", "cache-control", "vary", "www-authenticate",
		"access-control-allow-origin", "access-control-expose-headers",
	}
)

// headerField is a header whose name may still have {limit} in it.
type headerField struct {
	at    *node
	name  string
	value *edgev1.Template
}

func (l *loader) headerSets(n *node) []*edgev1.HeaderSet {
	if isOff(n) {
		return nil
	}
	var sets []*edgev1.HeaderSet
	taken := map[string]bool{}
	for _, item := range list(cmp.Or(n, &node{kind: scalar, text: presets[0].name})) {
		found := fields{"preset": item}
		if item.kind != scalar {
			found = l.fields(item, `"headers"`, headerSetKeys)
		}
		sets = append(sets, l.headerSet(item, found, taken)...)
		if len(taken) > maxHeaders {
			l.fault(item, "a policy may have %d headers", maxHeaders)
			break
		}
	}
	return sets
}

// headerSet gives one set, or with `show: each` one for each limit.
func (l *loader) headerSet(n *node, found fields, taken map[string]bool) []*edgev1.HeaderSet {
	base := l.preset(found)
	show := cmp.Or(l.choice(found["show"], showWords...), base.show, "tightest")
	headers := l.headerFields(n, base, found["fields"])
	always := l.flag(found["always"])
	groups := [][]uint32{l.headerLimits(found["limits"])}
	if show == "each" {
		groups = slices.Collect(slices.Chunk(groups[0], 1))
	}
	var sets []*edgev1.HeaderSet
	for _, limits := range groups {
		set := &edgev1.HeaderSet{Limits: limits, Always: always, Pick: picks[show]}
		for _, header := range headers {
			name := header.name
			if show == "each" {
				// Some proxies drop a header that has an underscore in its name.
				name = strings.ReplaceAll(name, "{limit}", strings.ReplaceAll(strings.ToLower(l.limitNames[limits[0]]), "_", "-"))
			}
			l.claimHeader(header.at, name, taken)
			set.Headers = append(set.Headers, &edgev1.HeaderTemplate{Name: name, Value: header.value})
		}
		if len(set.Headers) > 0 {
			sets = append(sets, set)
		}
	}
	return sets
}

// preset gives the default one to a set that has no fields of its own either.
func (l *loader) preset(found fields) preset {
	if found["preset"] == nil && found["fields"] == nil {
		return presets[0]
	}
	var names []string
	for _, p := range presets {
		names = append(names, p.name)
	}
	if i := slices.Index(names, l.choice(found["preset"], names...)); i >= 0 {
		return presets[i]
	}
	return preset{}
}

// headerFields lays the policy's own fields over a preset's.
func (l *loader) headerFields(set *node, base preset, own *node) []headerField {
	var headers []headerField
	for _, field := range base.fields {
		value := l.textTemplate(&node{kind: scalar, text: field[1]}, inHeader)
		headers = append(headers, headerField{set, strings.ToLower(field[0]), value})
	}
	entries := l.entries(own, `"fields"`)
	if len(entries) > maxHeaders {
		l.fault(own, "a policy may have %d headers", maxHeaders)
		return nil
	}
	for _, entry := range entries {
		name := strings.ToLower(entry.key.text)
		headers = slices.DeleteFunc(headers, func(header headerField) bool { return header.at == set && header.name == name })
		if !isOff(entry.value) || !entry.value.plain {
			headers = append(headers, headerField{entry.key, name, l.textTemplate(entry.value, inHeader)})
		}
	}
	return headers
}

func (l *loader) headerLimits(n *node) []uint32 {
	var limits []uint32
	if n == nil {
		for i, limit := range l.policy.Limits {
			// What is left of a global limit tells of other customers' traffic.
			if !isGlobal(limit) {
				limits = append(limits, uint32(i))
			}
		}
	}
	for _, name := range list(n) {
		switch limit, ok := l.limitIndex(name); {
		case ok && slices.Contains(limits, uint32(limit)):
			l.fault(name, "%q is listed twice", name.text)
		case ok:
			limits = append(limits, uint32(limit))
		}
	}
	if n != nil && len(list(n)) == 0 {
		l.fault(n, `"limits" needs at least one limit; for no headers, write "headers: none"`)
	}
	return limits
}

func (l *loader) claimHeader(at *node, name string, taken map[string]bool) {
	switch {
	case strings.Contains(name, "{limit}"):
		l.fault(at, `{limit} in a header's name needs "show: each"`)
	case taken[name]:
		l.fault(at, "the header %s would be sent twice", name)
	case slices.Contains(replyHeaders, name):
		l.fault(at, "Allot sets the header %s itself", name)
	case at.kind == scalar && at.line > 0:
		l.checkHeaderName(at, name)
	}
	taken[name] = true
}
