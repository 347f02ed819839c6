package policy

import (
	"regexp"
	"slices"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/celexpr"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/pricing"
)

// This file reads where a request may carry an API key.

var keyPrefix = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_-]{1,23}$`)

func (l *loader) apiKey(n *node, identity *edgev1.Identity) {
	before := len(l.faults)
	found := l.fields(n, `"api_key"`, apiKeyKeys)
	identity.Bearer = l.flag(found["bearer"])
	l.keySchemes(found, identity)
	for _, item := range list(found["header"]) {
		switch name := l.headerName(item, ""); {
		case name == "authorization" && (identity.Bearer || identity.KeyAsUser || identity.KeyAsPassword || len(identity.KeySchemes) > 0):
			l.fault(item, `"bearer: true", "scheme" or "basic" already reads the Authorization header`)
		case identity.KeyHeader == "":
			identity.KeyHeader = name
		case name != "":
			identity.MoreKeyHeaders = append(identity.MoreKeyHeaders, name)
		}
	}
	if !isOff(found["query"]) {
		identity.KeyQuery = l.name(found["query"], "")
	}
	identity.KeyParam, l.keyParamAt = l.name(found["path"], ""), found["path"]
	if identity.KeyPrefix, _ = l.text(found["prefix"]); identity.KeyPrefix != "" && !keyPrefix.MatchString(identity.KeyPrefix) {
		l.fault(found["prefix"], "a key's prefix is a letter and then letters, digits, _ or -, from 2 to 24 in all, such as sk_live_")
	}
	newPlaces := identity.KeyAsUser || identity.KeyAsPassword || identity.KeyParam != "" || len(identity.KeySchemes)+len(identity.MoreKeyHeaders) > 0
	if newPlaces {
		l.needFormat2()
	} else if !identity.Bearer && identity.KeyHeader+identity.KeyQuery == "" && len(l.faults) == before {
		l.fault(n, `"api_key" needs "bearer: true", a header or a query parameter, or else "scheme", "basic" or "path"`)
	}
}

func (l *loader) keySchemes(found fields, identity *edgev1.Identity) {
	for _, item := range list(found["scheme"]) {
		switch scheme := strings.ToLower(l.name(item, "")); {
		case scheme == "bearer":
			identity.Bearer = true
		case scheme == "basic":
			l.fault(item, `for Basic authentication, write "basic: user" or "basic: password"`)
		case headerToken.MatchString(scheme):
			identity.KeySchemes = append(identity.KeySchemes, scheme)
		case scheme != "":
			l.fault(item, "a scheme is one word, such as Token; %q is not", item.text)
		}
	}
	for _, item := range list(found["basic"]) {
		part := l.choice(item, "user", "password")
		identity.KeyAsUser, identity.KeyAsPassword = identity.KeyAsUser || part == "user", identity.KeyAsPassword || part == "password"
	}
}

func keyHeaders(identity *edgev1.Identity) []string {
	return append([]string{"authorization", identity.KeyHeader}, identity.MoreKeyHeaders...)
}

// checkKeyParam requires some route to have the parameter, since a misspelt one would leave keys in the logs.
func (l *loader) checkKeyParam() {
	name := l.policy.Identity.KeyParam
	if name != "" && len(l.faults) == 0 && !slices.ContainsFunc(l.policy.Routes, func(route *edgev1.Route) bool {
		params, _ := pricing.ParsePath(route.Path) // It has been parsed before.
		return slices.Contains(params, name)
	}) {
		l.fault(l.keyParamAt, "no route has the parameter %q; write one such as /v2/{%[1]s}", name)
	}
}

// checkKeepsNoKey refuses an expression whose value is stored, if it reads where a key may be.
func (l *loader) checkKeepsNoKey(at *node, reads celexpr.Info) {
	identity := l.policy.Identity
	for _, input := range reads.RequestEntries {
		if input.Place == edgev1.Place_PLACE_HEADER && slices.Contains(keyHeaders(identity), input.Name) ||
			input.Place == edgev1.Place_PLACE_HEADER && input.Name == ":path" && identity.KeyParam+identity.KeyQuery != "" ||
			input.Place == edgev1.Place_PLACE_QUERY && input.Name == identity.KeyQuery ||
			input.Place == edgev1.Place_PLACE_PATH && input.Name == identity.KeyParam {
			l.fault(at, "%s may hold a key, and this value is stored; read a label of the key instead", input.Name)
			return
		}
	}
}
