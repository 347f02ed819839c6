package sim

import (
	"net/http"
	"testing"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// A spent account has nothing to report, so a proxy can learn of a change to it only from a push.
func TestEachKindOfChangeIsPushedWithinASecond(t *testing.T) {
	g := newRig(t, 3, setup{policy: quotaOf(deny, 1)})
	ctx, admin := t.Context(), g.control.admin
	made, err := admin.CreateKey(ctx, &adminv1.CreateKeyRequest{Account: acme})
	g.must(err)
	g.key = made.Secret
	g.expect(g.inTurn(4, script{}, g.proxies...), statuses{ok: 1, limited: 3})
	inForce := func(status int, err error) {
		t.Helper()
		g.must(err)
		g.run(atOnce)
		g.expect(g.inTurn(3, script{}, g.proxies...), statuses{status: 3})
		g.run(backOff + reportLag)
	}
	spend := func() { g.expect(g.inTurn(3, script{}, g.proxies...), statuses{limited: 3}) }

	_, err = admin.SuspendAccount(ctx, &adminv1.SuspendAccountRequest{Id: acme})
	inForce(http.StatusForbidden, err)
	_, err = admin.ResumeAccount(ctx, &adminv1.ResumeAccountRequest{Id: acme})
	inForce(limited, err)
	g.control.publish(quotaOf(deny, 4))
	inForce(ok, nil)
	spend()
	_, err = admin.UpdateAccount(ctx, &adminv1.UpdateAccountRequest{Id: acme, Overrides: map[string]string{"units": "7"}})
	inForce(ok, err)
	spend()
	_, err = admin.RevokeKey(ctx, &adminv1.RevokeKeyRequest{Id: made.Key.Id})
	inForce(http.StatusUnauthorized, err)
}
