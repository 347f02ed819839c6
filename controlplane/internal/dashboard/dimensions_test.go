package dashboard_test

import (
	"strings"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
)

const modelsPolicy = `
version: 1
limits: {units: {quota: month}}
plans: {open: {units: 100_000}}
routes:
  default: {charge: {units: 1}}
  POST /v1/chat:
    dimensions: {model: body.model, team: 'default(caller.labels.team, "none")'}
    charge: {units: 1}
`

func startWithModels(t *testing.T, options server.Options) *planetest.Plane {
	t.Helper()
	p := planetest.Start(t, modelsPolicy, options)
	p.Create("acme", "open")
	p.Use("acme", "700")
	for _, u := range [][3]string{
		{"5000", "aster-1", "search"}, {"4000", "aster-1", "support"}, {"3000", "<b>bold</b>", "search"},
		{"2000", "=cmd(),\u202eabc", "search"}, {"1000", strings.Repeat("W", 96), "search"}, {"10", "rare", "search"},
	} {
		p.Report(p.Admit(planetest.Use{Account: "acme", Amount: u[0], Route: "POST /v1/chat", Dimensions: map[string]string{"model": u[1], "team": u[2]}}))
	}
	return p
}

func TestUsageIsRankedByEachDimension(t *testing.T) {
	planetest.EachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		p := startWithModels(t, server.Options{Database: fresh(t)})
		const routes, teams = "Top routes POST /v1/chat 15,010 default 700", "Top values of team search 11,010 support 4,000 no team 700"
		models := "Top values of model aster-1 9,000 <b>bold</b> 3,000 =cmd(),\u202eabc 2,000 " + strings.Repeat("W", 96) + " 1,000 no model 700"
		admin := login(t, p, planetest.AdminToken)
		admin.get("/account?id=acme").says(routes, models, teams).omits("<b>", "rare")
		// The team is a key's label.
		customerPage(t, p, "acme").says(routes, models).omits("<b>", "team", "support")

		p.UsePolicy(strings.Replace(modelsPolicy, "dimensions:", "# dimensions:", 1))
		admin.get("/account?id=acme").says(routes, models, teams)
		customerPage(t, p, "acme").says(routes).omits("Top values")
	})
}

func TestDimensionsInABrowser(t *testing.T) {
	p := startWithModels(t, server.Options{})
	b := startBrowser(t, p)
	b.open("/account?id=acme")
	b.enter("[name=secret]", planetest.AdminToken)
	b.says("<b>bold</b>")
	planetest.Same(t, "elements made from a value", b.eval("document.querySelectorAll('.ranking b').length"), "0")
	b.inspect("dimensions")
	b.open(link(t, p, "acme"))
	b.says("Top values of model")
	b.inspect("customer-dimensions")
}
