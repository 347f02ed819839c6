package dashboard_test

import (
	"os"
	"strings"
	"testing"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// pricesPolicy is testdata/prices.yaml, with some of its text, in pairs, replaced.
func pricesPolicy(pairs ...string) string {
	return strings.NewReplacer(pairs...).Replace(string(planetest.Must(os.ReadFile("testdata/prices.yaml"))))
}

func customerPage(t *testing.T, p *planetest.Plane, account string) answer {
	t.Helper()
	page := (&visitor{tb: t, plane: p}).get(link(t, p, account))
	// The link's token is random text, in which a short word may occur by chance.
	stripped := linkToken.ReplaceAllString(page.Body.String(), "")
	page.Body.Reset()
	page.Body.WriteString(stripped)
	return page
}

func update(t *testing.T, p *planetest.Plane, request *adminv1.UpdateAccountRequest) {
	t.Helper()
	planetest.Must(p.Admin.UpdateAccount(t.Context(), request))
}

func TestACustomerSeesTheirOwnPlanAndThoseListed(t *testing.T) {
	p := planetest.Start(t, pricesPolicy(), server.Options{})
	p.Create("acme", "free")
	p.Create("giant", "bigco")
	customerPage(t, p, "acme").says("Limit free Yours pro units", "then 1 USD per 1,000").omits("bigco", "777", "0.07", "CHF", "100,000", "0.50")
	customerPage(t, p, "giant").says("Limit free pro bigco Yours units", "then 0.07 CHF per 1,000").omits("100,000", "0.50")
	login(t, p, planetest.AdminToken).get("/plans").says("Limit free pro scale bigco units")

	p.UsePolicy(pricesPolicy("dashboard: {plans: [free, pro]}", ""))
	customerPage(t, p, "acme").says("Your plan Limit free Yours units").omits("bigco", "10,000", "USD", "CHF")

	update(t, p, &adminv1.UpdateAccountRequest{Id: "giant", Plan: "free"})
	customerPage(t, p, "giant").says("Limit free Yours units").omits("bigco", "777", "0.07")
}

func TestACustomerIsToldOfAMoveOnlyToAPlanTheyMaySee(t *testing.T) {
	p := planetest.Start(t, pricesPolicy(), server.Options{})
	p.Create("acme", "pro")
	at := func(text string) *timestamppb.Timestamp { return timestamppb.New(planetest.Time(text)) }
	update(t, p, &adminv1.UpdateAccountRequest{Id: "acme", Plan: "bigco", At: at("2027-01-20 00:00")})
	update(t, p, &adminv1.UpdateAccountRequest{Id: "acme", Plan: "pro", At: at("2027-01-21 00:00")})
	update(t, p, &adminv1.UpdateAccountRequest{Id: "acme", Name: new("Slow payer"), At: at("2027-01-22 00:00")})
	customerPage(t, p, "acme").omits("changes to", "bigco", "Slow payer")

	update(t, p, &adminv1.UpdateAccountRequest{Id: "acme", Plan: "free", Overrides: map[string]string{"exports": "4321"}, AtPeriodEnd: true})
	customerPage(t, p, "acme").says("Your plan changes to free on 1 Feb 2027, 00:00 UTC.").omits("bigco", "4321", "4,321")

	p.UsePolicy(pricesPolicy("exports:", "reports:"))
	p.WorkAt("2027-02-01 00:01")
	customerPage(t, p, "acme").says("Your usage on the pro plan").omits("changes to")
}

func TestACustomersOwnPlanHasTheirOverrides(t *testing.T) {
	p := planetest.Start(t, pricesPolicy("price: 1,", "tiers: [{up_to: 500, price: 2}, {price: 1}],"), server.Options{})
	p.Create("acme", "pro")
	customerPage(t, p, "acme").says("10,000 soft cap then 2 USD per 1,000 up to 500 over, then 1 USD per 1,000")
	update(t, p, &adminv1.UpdateAccountRequest{Id: "acme", Overrides: map[string]string{"units": "20000", "units.price": "0.25", "units.ceiling": "30000"}})
	customerPage(t, p, "acme").says("20,000 soft cap then 0.25 USD per 1,000 stops at 30,000").omits("up to 500", "10,000")
}
