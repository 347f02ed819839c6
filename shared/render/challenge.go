package render

import (
	"strings"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	realm           = ` realm="API"`
	bearerChallenge = "Bearer" + realm
)

func takesBearer(identity *edgev1.Identity) bool {
	return identity.GetBearer() || identity.GetJwtClaim() != ""
}

// otherChallenges asks for a key in each scheme but Bearer. Some clients send Basic credentials only when they are asked.
func otherChallenges(identity *edgev1.Identity) (challenges []string) {
	if identity.GetKeyAsUser() || identity.GetKeyAsPassword() {
		challenges = append(challenges, "Basic"+realm)
	}
	for _, scheme := range identity.GetKeySchemes() {
		if scheme != "" {
			challenges = append(challenges, strings.ToUpper(scheme[:1])+scheme[1:]+realm)
		}
	}
	takesKey := identity.GetKeyHeader() != "" || identity.GetKeyQuery() != "" || identity.GetKeyParam() != ""
	if challenges == nil && takesKey && !takesBearer(identity) {
		// RFC 9110 wants a challenge on every 401, and no registered scheme fits.
		return []string{"ApiKey" + realm}
	}
	return challenges
}

// challenge adds WWW-Authenticate. Of the schemes, only Bearer has words for what was wrong.
func (r *Renderer) challenge(why *Refusal, out *Reply) {
	if r.bearer && (why.Cause == Unauthenticated || why.BearerError != "") {
		start := len(out.values)
		out.values = append(out.values, bearerChallenge...)
		if why.BearerError != "" {
			out.values = append(append(append(out.values, `, error="`...), why.BearerError...), '"')
		}
		out.endHeader("www-authenticate", start)
	}
	if why.Cause == Unauthenticated {
		for _, challenge := range r.challenges {
			out.addHeader("www-authenticate", challenge)
		}
	}
}
