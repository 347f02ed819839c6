package requests

import (
	"net/http"
	"strconv"
	"strings"
	"testing"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/e2e/internal/harness"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (r *rig) rateFields(t *testing.T) {
	c := r.newCustomer(t, ample)
	brief := r.http1(t, c.request("GET /v1/brief", ""))
	want(t, "the policy of "+brief.to, brief.Header.Get("RateLimit-Policy"), `"brief";q=50;w=1, "uneven";q=10;w=3`)

	var last response
	for range 4 {
		last = r.http1(t, c.request("GET /v1/slow", ""))
	}
	wait := last.Header.Get("Retry-After")
	if seconds, _ := strconv.Atoi(wait); last.Status != http.StatusTooManyRequests || seconds < 1 || seconds > 20 {
		t.Errorf("%v, and a wait of %q", last, wait)
	}
	want(t, "the state of an empty bucket", last.Header.Get("RateLimit"), `"slow";r=0;t=`+wait)
}

func (r *rig) challenges(t *testing.T) {
	c := r.newCustomer(t, ample)
	newKey := func(request *adminv1.CreateKeyRequest) *adminv1.CreateKeyResponse {
		request.Account = c.ID
		key, err := r.plane.Admin.CreateKey(t.Context(), request)
		harness.Must(t, err)
		return key
	}
	narrow, revoked, expired := newKey(&adminv1.CreateKeyRequest{Routes: []string{"GET /v1/rows"}}), newKey(&adminv1.CreateKeyRequest{}), newKey(&adminv1.CreateKeyRequest{})
	_, err := r.plane.Admin.RevokeKey(t.Context(), &adminv1.RevokeKeyRequest{Id: revoked.Key.Id})
	harness.Must(t, err)
	_, err = r.plane.Admin.UpdateKey(t.Context(), &adminv1.UpdateKeyRequest{Id: expired.Key.Id, ExpiresAt: timestamppb.New(harness.Epoch.AddDate(-5, 0, 0))})
	harness.Must(t, err)

	const bare, invalid = `Bearer realm="API"`, `Bearer realm="API", error="invalid_token"`
	for _, test := range []struct {
		header    string
		status    int
		challenge string
	}{
		{"Accept: */*", 401, bare},
		{"Authorization: Basic dXNlcjpwYXNz", 401, bare},
		{"Authorization: Bearer wrong", 401, invalid},
		{"X-API-Key: wrong", 401, invalid},
		{"Authorization: Bearer " + revoked.Secret, 401, invalid},
		{"Authorization: Bearer " + expired.Secret, 401, invalid},
		{"Authorization: Bearer " + narrow.Secret, 403, bare + `, error="insufficient_scope"`},
		{"Authorization: Bearer one, Bearer other", 400, bare + `, error="invalid_request"`},
	} {
		response := r.http1(t, c.keyless("GET /v1/items", "", test.header))
		c.refused(t, test.status, "", response)
		want(t, "the challenge of "+response.to, strings.Join(response.Header.Values("WWW-Authenticate"), " | "), test.challenge)
	}
}
