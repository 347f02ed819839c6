package credential

import (
	"encoding/base64"
	"slices"
	"strings"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// addAuthorization reads an Authorization header, in which Envoy joins repeats with commas.
func (c *candidate) addAuthorization(header string, identity *edgev1.Identity) {
	for rest, more := header, true; more; {
		var part string
		part, rest, more = strings.Cut(rest, ",")
		part = trimBlanks(part)
		blank := 0
		for blank < len(part) && !isBlank(part[blank]) {
			blank++
		}
		switch scheme, value := part[:blank], part[blank:]; {
		case identity.Bearer && strings.EqualFold(scheme, "bearer"):
			c.add(value)
		case (identity.KeyAsUser || identity.KeyAsPassword) && strings.EqualFold(scheme, "basic"):
			c.addBasic(trimBlanks(value), identity)
		case slices.ContainsFunc(identity.KeySchemes, func(known string) bool { return strings.EqualFold(scheme, known) }):
			c.add(value)
		}
	}
}

// addBasic takes the password if it may be the key and is not empty, and otherwise the user.
func (c *candidate) addBasic(encoded string, identity *edgev1.Identity) {
	decoded, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(encoded, "="))
	user, password, _ := strings.Cut(string(decoded), ":")
	switch {
	case err != nil:
		c.malformed = true
	case identity.KeyAsPassword && (password != "" || !identity.KeyAsUser):
		c.add(password)
	default:
		c.add(user)
	}
}

// readsAuthorization is false for a policy that leaves that header alone, or takes all of it as a key.
func readsAuthorization(identity *edgev1.Identity) bool {
	return identity.Bearer || identity.KeyAsUser || identity.KeyAsPassword || len(identity.KeySchemes) > 0
}

var bearerAlone = &edgev1.Identity{Bearer: true}

// CarriesBearer reports whether a header has a bearer token, whether or not the policy takes it for a key.
func CarriesBearer(header [2]string) bool { return CarriesKey(header, bearerAlone) }

// CarriesKey reports whether a header is one in which the policy finds a key.
func CarriesKey(header [2]string, identity *edgev1.Identity) bool {
	var key candidate
	key.addHeader(header, identity)
	return key.value != "" || key.malformed
}

func (c *candidate) addHeader(header [2]string, identity *edgev1.Identity) {
	switch name := header[0]; {
	case name == "authorization" && readsAuthorization(identity):
		c.addAuthorization(header[1], identity)
	case name == identity.KeyHeader, len(identity.MoreKeyHeaders) > 0 && slices.Contains(identity.MoreKeyHeaders, name):
		c.add(header[1])
	}
}
