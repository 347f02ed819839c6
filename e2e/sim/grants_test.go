package sim

import (
	"net/http"
	"testing"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const (
	limitHeader, remainingHeader, resetHeader = "x-ratelimit-limit", "x-ratelimit-remaining", "x-ratelimit-reset"

	// untilFebruary is the Retry-After of a month's quota in a world's second second.
	untilFebruary = "1868399"
)

// grantRig has a monthly quota on the given terms. A request costs what its query says.
func grantRig(t *testing.T, terms string) *rig {
	t.Helper()
	return newRig(t, 1, setup{policy: policyOf(allow, "limits: {units: {quota: month, "+terms+`}}
routes: {GET /: {charge: {units: query.cost}}, GET /usage: usage}`)})
}

// grant gives acme, or one of its keys, more units, and waits until that is in force.
func (g *rig) grant(units, keyID string) {
	_, err := g.control.admin.Grant(g.tb.Context(), &adminv1.GrantRequest{
		Account: acme, Limit: "units", KeyId: keyID, Amount: units, Reason: "a test", IdempotencyKey: "grant" + keyID,
	})
	g.must(err)
	g.run(atOnce)
}

func (g *rig) spend(cost string) *request {
	return g.call(g.proxies[0], script{target: "/?cost=" + cost})
}

// useCappedKey has the rig call with a key that has a cap of its own, and returns its id.
func (g *rig) useCappedKey(maximum string) string {
	made, err := g.control.admin.CreateKey(g.tb.Context(), &adminv1.CreateKeyRequest{Account: acme, Overrides: map[string]string{"units": maximum}})
	g.must(err)
	g.key = made.Secret
	return made.Key.Id
}

func TestAGrantShowsAsAHigherMaximum(t *testing.T) {
	for terms, want := range map[string]struct{ max, remaining string }{
		"max: 5":            {"15", "12"},
		"max: 5, cap: soft": {"15", "12"},
		"max: 0, cap: soft": {"10", "7"},
	} {
		t.Run(terms, func(t *testing.T) {
			g := grantRig(t, terms)
			g.grant("10", "")
			g.expectReply(g.spend("3"), ok, limitHeader, want.max, remainingHeader, want.remaining)
			g.expectBody(g.call(g.proxies[0], script{target: "/usage"}), `"max":`+want.max+`,"used":3,"remaining":`+want.remaining+",")
		})
	}
}

func TestOnlyACostAboveTheMaximumWithGrantsIsTooLarge(t *testing.T) {
	g := grantRig(t, "max: 5")
	g.grant("10", "")
	g.expectReply(g.spend("8"), ok, remainingHeader, "7")

	exceeded := g.spend("8")
	g.expectReply(exceeded, limited, "retry-after", untilFebruary)
	g.expectBody(exceeded, "would exceed the units limit of 15.")

	tooLarge := g.spend("16")
	g.expectReply(tooLarge, limited, "retry-after", "")
	g.expectBody(tooLarge, "more than the whole units limit of 15.")
}

func TestARevokedGrantIsNoLongerShown(t *testing.T) {
	g := grantRig(t, "max: 5")
	g.grant("10", "")
	g.expectReply(g.spend("3"), ok, limitHeader, "15")
	_, err := g.control.admin.RevokeGrant(t.Context(), &adminv1.RevokeGrantRequest{Account: acme, IdempotencyKey: "grant", Reason: "a test"})
	g.must(err)
	g.run(atOnce)
	g.expectReply(g.spend("1"), ok, limitHeader, "5", remainingHeader, "1")
}

func TestAGrantAddsNothingToALimitThatHasLeftThePlan(t *testing.T) {
	g := grantRig(t, "max: 5, cap: soft")
	g.grant("10", "")
	g.spend("3")
	g.run(reportLag)
	g.update(&adminv1.UpdateAccountRequest{Id: acme, Overrides: map[string]string{"units": "0"}})
	g.run(atOnce)
	g.expectReply(g.spend("1"), http.StatusForbidden, limitHeader, "0", remainingHeader, "0")
}

func TestTheNearerOfTwoCapsShowsWithItsOwnGrant(t *testing.T) {
	g := grantRig(t, "max: 5")
	keyID := g.useCappedKey("8")
	g.expectReply(g.spend("1"), ok, limitHeader, "5", remainingHeader, "4")
	g.grant("10", "")
	g.expectReply(g.spend("1"), ok, limitHeader, "8", remainingHeader, "6")
	g.grant("4", keyID)
	g.expectReply(g.spend("1"), ok, limitHeader, "12", remainingHeader, "9")
}

func TestARefusalShowsTheCapThatRefused(t *testing.T) {
	t.Run("not a soft one that is nearer", func(t *testing.T) {
		g := grantRig(t, "max: 0, cap: soft")
		g.grant("4", g.useCappedKey("8"))
		g.spend("10")
		g.expectReply(g.spend("3"), limited, limitHeader, "12", remainingHeader, "2")
	})
	t.Run("the one that the cost can never fit", func(t *testing.T) {
		g := grantRig(t, "max: 5")
		g.grant("10", "")
		g.spend("14")
		g.useCappedKey("8")
		g.expectBody(g.spend("9"), "more than the whole units limit of 8.")
	})
}

func TestAProxyThatCannotKnowOfGrantsDoesNotCallAQuotaSpent(t *testing.T) {
	g := newRig(t, 1, setup{policy: policyOf(allow, `
limits: {units: {quota: month, max: 2}, other: {quota: month, max: 9}}
routes: {/: {charge: {units: 1}}, /other: {charge: {other: 1}}}`)})
	g.expectReply(g.call(g.proxies[0], script{target: "/other"}), ok)
	g.proxies[0].cut = refusing
	g.expect(g.inTurn(3, script{}, g.proxies...), statuses{ok: 2, unavailable: 1})
}
