package compat

import (
	"fmt"
	"testing"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// history is what the release was used for before an upgrade, which comes on 3 March.
// December and January are then billed, February is in its grace, and March is open.
type history struct {
	// database is what the release wrote. Tests open copies of it.
	database  database
	policy    string
	upgradeAt time.Time

	accounts []string
	// keys are by a name of the test's. Each account has one of its own name.
	keys map[string]key
	// lastReport and lastGrant were made before the upgrade, and can be repeated after it.
	lastReport *edgev1.SyncRequest
	lastGrant  string
	// unsent is usage of January that proxies have yet to report.
	unsent    []*edgev1.SyncRequest
	usageLink string

	plane *plane
}

type key struct{ id, secret string }

func writeHistory(t *testing.T, db database) *history {
	t.Helper()
	h := &history{database: db, keys: map[string]key{}}
	h.plane = startPlane(t, releasedPlane(t), read(t, "testdata/history.yaml"), db.name, utc(t, "2026-12-05 10:00"))
	h.signUp()
	h.december()
	h.january()
	h.february()
	h.march()
	h.policy, h.upgradeAt = read(t, h.plane.policyFile), h.plane.now
	h.plane.Stop()
	return h
}

// open starts a control plane on a copy of the database, at the time of the upgrade.
func (h *history) open(t *testing.T, program string) *plane {
	t.Helper()
	p := startPlane(t, program, h.policy, h.database.copy(t).name, h.upgradeAt)
	p.step()
	return p
}

// Each account is named for what sets it apart.
func (h *history) signUp() {
	for _, account := range [][2]string{
		{"steady", "pro"}, {"capped", "free"}, {"per-key", "team"}, {"overridden", "pro"}, {"upgrading", "pro"},
		{"downgrading", "scale"}, {"splitting", "pro"}, {"renewing", "pro"}, {"moving", "pro"}, {"suspended", "pro"},
	} {
		h.plane.call("CreateAccount", fmt.Sprintf(`{"id": %q, "plan": %q, "name": "Zoë's %[1]s, Ltd"}`, account[0], account[1]))
		h.accounts = append(h.accounts, account[0])
		h.createKey(account[0], account[0], `"labels": {"environment": "live"}`)
	}
	h.update("overridden", `"overrides": {"units": "2500.5", "credits": "unlimited"}`)
	h.createKey("staff", "steady", `"internal": true`)
	h.createKey("revoked", "steady", `"internal": false`)
	h.createKey("second", "per-key", `"overrides": {"units": "800"}`)
	h.createKey("team staff", "per-key", `"internal": true`)
}

func (h *history) december() {
	h.everyoneUses("2026-12-10 09:30", 3101)
	h.use("revoked", "units", 70)
	h.plane.call("RevokeKey", fmt.Sprintf(`{"id": %q}`, h.keys["revoked"].id))
	h.grant("steady", "500")
}

func (h *history) january() {
	h.everyoneUses("2027-01-08 11:30", 3203)
	// These two become adjustments on January's statements.
	h.correct("steady", `"amount": "-250", "period": "2026-12-15T00:00:00Z"`)
	h.correct("per-key", fmt.Sprintf(`"amount": "40", "period": "2026-12-15T00:00:00Z", "keyId": %q`, h.keys["second"].id))

	h.plane.stepTo("2027-01-15 12:00")
	h.update("upgrading", `"plan": "scale"`)
	h.update("downgrading", `"plan": "free"`)
	h.update("splitting", `"plan": "team"`)
	h.plane.call("RenewAccount", `{"id": "renewing"}`)
	h.update("moving", `"anchor": "2026-12-20T00:00:00Z"`)
	h.plane.editPolicy("price: 1.15", "price: 1.35")

	h.everyoneUses("2027-01-22 16:30", 2307)
	h.grant("upgrading", "120.25")
	h.delayReports()
}

func (h *history) february() {
	h.everyoneUses("2027-02-09 08:30", 3409)
	h.plane.stepTo("2027-02-11 12:00")
	h.update("downgrading", `"plan": "scale"`)
	h.update("splitting", `"plan": "pro"`)
	h.plane.editPolicy("quota: week", "quota: month")
	h.everyoneUses("2027-02-20 18:30", 2511)
	h.grant("overridden", "300")
	h.correct("capped", `"amount": "-12.5"`)
}

func (h *history) march() {
	h.everyoneUses("2027-03-01 07:30", 3613)
	h.plane.stepTo("2027-03-02 12:00")
	h.update("upgrading", `"plan": "pro"`)
	h.update("moving", `"anchor": "2027-01-25T06:00:00Z"`)
	h.plane.call("RenewAccount", `{"id": "renewing"}`)
	h.plane.editPolicy("price: 0.45", "price: 0.55")
	h.plane.editPolicy("quota: month, from: anchor", "quota: week, from: anchor")

	h.everyoneUses("2027-03-03 09:30", 2717)
	h.grant("steady", "750")
	// This adjustment is still waiting for its statement.
	h.correct("overridden", `"amount": "-333", "period": "2027-01-15T00:00:00Z"`)
	h.plane.call("SuspendAccount", `{"id": "suspended"}`)
	h.plane.call("SetHolds", fmt.Sprintf(`{"account": "steady", "limit": "jobs", "holds": [{"id": "job-1"}, {"id": "job-2", "amount": "2", "keyId": %q}]}`,
		h.keys["steady"].id))
	h.usageLink = h.plane.callBilling("CreateUsageLink", `{"account": "steady"}`).Get("path").Str

	h.lastReport = h.plane.admit(h.keys["capped"].secret, "trial", 3)
	h.lastReport.Batches[0].Reports[0].Want = int64(amount.One) // This leaves a lease open.
	h.plane.sync(h.lastReport)
	h.plane.step()
}

func (h *history) createKey(name, account, fields string) {
	made := h.plane.call("CreateKey", fmt.Sprintf(`{"account": %q, %s}`, account, fields))
	h.keys[name] = key{made.Get("key.id").Str, made.Get("secret").Str}
}

func (h *history) update(account, fields string) {
	h.plane.call("UpdateAccount", fmt.Sprintf(`{"id": %q, %s}`, account, fields))
}

func (h *history) grant(account, units string) {
	h.lastGrant = adjustment(account, "grant "+units, fmt.Sprintf(`"amount": %q`, units))
	h.plane.call("Grant", h.lastGrant)
}

func (h *history) correct(account, fields string) {
	h.plane.call("Correct", adjustment(account, "correction", fields))
}

// adjustment is a request to grant or correct units.
func adjustment(account, idempotencyKey, fields string) string {
	return fmt.Sprintf(`{"account": %q, "limit": "units", "reason": "a ticket", "idempotencyKey": %q, %s}`, account, idempotencyKey, fields)
}

func (h *history) use(key, quota string, units int64) {
	h.plane.sync(h.plane.admit(h.keys[key].secret, quota, units))
}

// everyoneUses passes most allowances, so that there is something to price.
func (h *history) everyoneUses(at string, units int64) {
	h.plane.stepTo(at)
	for _, key := range append([]string{"staff", "second", "team staff"}, h.accounts...) {
		h.use(key, "units", units)
	}
	for _, key := range []string{"steady", "overridden", "renewing", "moving"} {
		for _, quota := range []string{"credits", "exports", "reports", "trial"} {
			h.use(key, quota, units/20)
		}
	}
}

// delayReports has each account use some units through a proxy that is then cut off.
func (h *history) delayReports() {
	for _, account := range h.accounts {
		report := h.plane.admit(h.keys[account].secret, "units", 419)
		report.Proxy = proxyNamed(fmt.Sprintf("cut-off-%d", len(h.unsent)))
		h.unsent = append(h.unsent, report)
	}
}
