package sim

import (
	"net/http"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// keyID is that of the rig's first key.
func (g *rig) keyID() string {
	listed, err := g.control.admin.ListKeys(g.tb.Context(), &adminv1.ListKeysRequest{Account: acme})
	g.must(err)
	return listed.Keys[0].Id
}

func (g *rig) updateKey(request *adminv1.UpdateKeyRequest) {
	request.Id = g.keyID()
	_, err := g.control.admin.UpdateKey(g.tb.Context(), request)
	g.must(err)
}

func (g *rig) rotate(grace time.Duration) string {
	rotated, err := g.control.admin.RotateKey(g.tb.Context(), &adminv1.RotateKeyRequest{Id: g.keyID(), Grace: durationpb.New(grace)})
	g.must(err)
	return rotated.Secret
}

// expectEndWhileCutOff requires the rig's key to work until just before a time, and no longer.
func (g *rig) expectEndWhileCutOff(p *proxy, end time.Duration) {
	g.tb.Helper()
	const margin = 20 * time.Millisecond
	p.cut = refusing
	g.expectReply(g.call(p, script{}), ok)
	g.run(end - margin - g.now)
	// A worker that has yet to find out about the outage would wait past the end.
	served := g.together(8, script{}, p)
	if g.run(end + margin - g.now); served[ok] == 0 {
		g.tb.Fatalf("just before the end, the key got %v", served)
	}
	expired := g.call(p, script{})
	g.expectReply(expired, http.StatusUnauthorized)
	g.expectBody(expired, "expired")
}

func TestAKeyExpiresOnTimeOnAProxyThatIsCutOff(t *testing.T) {
	inBothModes(t, func(t *testing.T, outage string) {
		t.Helper()
		g := newRig(t, 1, setup{policy: quotaOf(outage, 10_000), workers: 1})
		end := g.now + 30*time.Second
		g.key = g.addKey(&adminv1.CreateKeyRequest{Account: acme, ExpiresAt: timestamppb.New(g.wall(end))})
		g.expectReply(g.call(g.proxies[0], script{}), ok)
		g.expectEndWhileCutOff(g.proxies[0], end)
	})
}

// The key makes no request between the change and the outage, so the proxy never looks it up again.
func TestAnIdleKeysNewRestrictionsHoldInALaterOutage(t *testing.T) {
	const left = 30 * time.Second
	after := func(t *testing.T, change func(*rig)) (g *rig, end time.Duration) {
		t.Helper()
		g = newRig(t, 1, setup{policy: quotaOf(allow, 10_000) + "\nroutes: {GET /a: {charge: {units: 1}}, default: {charge: {units: 1}}}", workers: 1})
		g.expectReply(g.call(g.proxies[0], script{}), ok)
		end = g.now + left
		change(g)
		g.run(atOnce)
		return g, end
	}
	t.Run("expiry", func(t *testing.T) {
		g, end := after(t, func(g *rig) { g.updateKey(&adminv1.UpdateKeyRequest{ExpiresAt: timestamppb.New(g.wall(g.now + left))}) })
		g.expectEndWhileCutOff(g.proxies[0], end)
	})
	t.Run("grace", func(t *testing.T) {
		g, end := after(t, func(g *rig) { g.rotate(left) })
		g.expectEndWhileCutOff(g.proxies[0], end)
	})
	t.Run("routes", func(t *testing.T) {
		g, _ := after(t, func(g *rig) { g.updateKey(&adminv1.UpdateKeyRequest{Routes: []string{"GET /a"}}) })
		g.proxies[0].cut = refusing
		g.expectReply(g.call(g.proxies[0], script{target: "/a"}), ok)
		g.expectReply(g.call(g.proxies[0], script{target: "/b"}), http.StatusForbidden)
	})
}
