package render_test

import (
	"strings"
	"testing"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/render"
)

func TestChallenges(t *testing.T) {
	missing := &render.Refusal{Cause: render.Unauthenticated}
	wrong := &render.Refusal{Cause: render.Unauthenticated, BearerError: "invalid_token"}
	narrow := &render.Refusal{Cause: render.BadRequest, Status: 403, BearerError: "insufficient_scope"}
	all := &edgev1.Identity{Bearer: true, KeyAsUser: true, KeySchemes: []string{"token"}, KeyHeader: "x-api-key"}
	for _, test := range []struct {
		identity *edgev1.Identity
		why      *render.Refusal
		want     string
	}{
		{all, missing, `Bearer realm="API" | Basic realm="API" | Token realm="API"`},
		{all, wrong, `Bearer realm="API", error="invalid_token" | Basic realm="API" | Token realm="API"`},
		{all, narrow, `Bearer realm="API", error="insufficient_scope"`},
		{all, &render.Refusal{Cause: render.Suspended}, ""},
		{&edgev1.Identity{JwtClaim: "sub"}, missing, `Bearer realm="API"`},
		{&edgev1.Identity{KeyAsPassword: true}, wrong, `Basic realm="API"`},
		{&edgev1.Identity{KeyAsPassword: true}, narrow, ""},
		{&edgev1.Identity{KeyHeader: "x-api-key"}, wrong, `ApiKey realm="API"`},
		{&edgev1.Identity{TrustedHeader: "x-tenant"}, missing, ""},
	} {
		var reply render.Reply
		var challenges []string
		mustNew(t, &edgev1.Policy{Identity: test.identity}).Refuse(&render.Facts{}, test.why, &reply)
		for _, header := range reply.Headers {
			if header[0] == "www-authenticate" {
				challenges = append(challenges, header[1])
			}
		}
		if got := strings.Join(challenges, " | "); got != test.want {
			t.Errorf("%v, %+v: got %s, want %s", test.identity, test.why, got, test.want)
		}
	}
}
