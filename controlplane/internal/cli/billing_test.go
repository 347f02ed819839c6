package cli

import (
	"os"
	"strings"
	"testing"
)

func TestBillingCommands(t *testing.T) {
	s := servingShell(t)
	s.ok("account", "create", "acme", "--plan", "scale")
	s.ok("correct", "acme", "units", "--amount", "3500", "--reason", "calls made before the move")
	s.has(s.ok("statements", "acme"), "draft usage", "units 1000 3500 2500 0.4 per 1000 1.00 EUR")
	s.has(s.ok("statements", "acme", "--json"), `"drafts": [`, `"amount": "1.00"`)
	s.has(s.fails("correct", "acme", "units", "--amount", "1", "--reason", "r", "--period", "2020-01-01"), "2020-01-01")

	s.has(s.ok("export", "usage", "--account", "acme"), "account,hour,limit")
	if lines := s.ok("export", "statements", "--format", "jsonl"); lines != "" {
		t.Errorf("a draft was exported: %s", lines)
	}
	kept := s.write("statements.csv", "last month's")
	s.has(s.fails("export", "statements", kept, "--account", "nobody"), `no account "nobody"`)
	if content, _ := os.ReadFile(kept); string(content) != "last month's" {
		t.Errorf("a failed export left %q", content)
	}

	s.has(s.ok("link", "acme"), s.env[serverVariable]+"/usage?link=")
	s.has(s.ok("link", "acme", "--lifetime", "30m", "--base-url", "https://usage.example.com/"), "https://usage.example.com/usage?link=")
	for _, base := range []string{"https://example.com/billing", "https://example.com?a=b", "https://example.com/#a"} {
		s.has(s.fails("link", "acme", "--base-url", base), "cannot have a path", "write https://example.com")
	}
	s.has(s.fails("link", "acme", "--lifetime", "soon"), "such as 30m")
	s.has(s.fails("link", "acme", "--lifetime", "91d"), "90 days")
	s.has(s.fails("webhooks", "--state", "lost"), "pending, delivered or failed")

	refusal := s.fails("serve", "--policy", policyFile, "--db", s.path("other.db"), "--listen", "127.0.0.1:0", "--webhook-url", "http://a:hidden@127.0.0.1")
	if !strings.Contains(refusal, webhookSecretVariable) || strings.Contains(refusal, "hidden") {
		t.Errorf("serving without a secret: %s", refusal)
	}
}

func TestStatementsShowStretches(t *testing.T) {
	s, p := pricedShell(t)
	p.Create("acme", "pro")
	p.Use("acme", "60000")
	s.lacks(s.ok("statements", "acme"), "PLAN", "USED BEFORE")
	p.SetTime("2027-01-20 00:00")
	s.ok("account", "update", "acme", "--plan", "scale")
	p.Use("acme", "70000")
	s.has(s.ok("statements", "acme"), "FROM UNTIL LIMIT PLAN INCLUDED USED BEFORE USED OVERAGE",
		"draft usage 2027-01-10T12:00:00Z 2027-01-20T00:00:00Z units pro 10000 0 60000 50000 1 per 1000 50.00 USD",
		"draft usage 2027-01-20T00:00:00Z 2027-02-09T12:00:00Z units scale 100000 60000 70000 30000 0.5 per 1000 15.00 USD")
	s.ok("correct", "acme", "units", "--amount", "-35000", "--reason", "outage")
	s.has(s.ok("statements", "acme"), "USED CREDITED OVERAGE", "pro 10000 0 60000 5000 45000 1 per 1000 45.00 USD")

	p.WorkAt("2027-02-10 00:00")
	s.lacks(s.ok("export", "statements"), "stretch_start")
	s.has(s.ok("export", "statements", "--stretch-columns"), "stretch_start,stretch_end,used_before,credited", ",2027-01-10T12:00:00Z,2027-01-20T00:00:00Z,0,5000")
}

func TestUsageShowsWhatIsOwedForAQuotaThatHasGone(t *testing.T) {
	s, p := pricedShell(t)
	p.Create("acme", "pro")
	p.Use("acme", "60000")
	p.UsePolicy(strings.ReplaceAll(pricesPolicy(), "units", "credits"))
	s.has(s.ok("usage", "acme"), "credits 0 10000", "Owed for the open periods: 50.00 USD")
}

func TestGrantsAreListedAndRevoked(t *testing.T) {
	s, p := pricedShell(t)
	p.Create("acme", "pro")
	p.Use("acme", "13000")
	s.ok("grant", "acme", "units", "--amount", "5000", "--reason", "launch week", "--idempotency-key", "ticket-812")
	s.has(s.ok("usage", "acme"), "USED MAX GRANTED INCLUDED REMAINING", "units 13000 10000 5000 15000 2000 soft 0.00 USD")
	s.has(s.ok("grants", "list", "acme"), "ticket-812 units 5000 2027-01-10T12:00:00Z 2027-01-10T12:00:00Z ops launch week")

	p.SetTime("2027-01-11 00:00")
	s.has(s.fails("grants", "revoke", "acme", "ticket-812"), `"reason" not set`)
	s.has(s.fails("grants", "revoke", "acme", "ticket-813", "--reason", "r"), `no grant under idempotency key "ticket-813"`)
	revoke := []string{"grants", "revoke", "acme", "ticket-812", "--reason", "meant for another account"}
	s.has(s.ok(revoke...), "Revoked the grant of 5000 units.")
	s.has(s.ok(revoke...), "already revoked at 2027-01-11T00:00:00Z. Nothing changed.")
	s.has(s.ok("grants", "list", "acme"), "REVOKED", "2027-01-11T00:00:00Z ops launch week")
	s.has(s.ok("usage", "acme"), "units 13000 10000 0 soft 3000 3.00 USD")
}

func TestTiersAndCreditsAreSpelledOut(t *testing.T) {
	s, p := pricedShell(t)
	p.UsePolicy(pricesPolicy() + `  wallet: {units: {max: 0, cap: prepaid}}
  tier: {units: {max: 100, cap: soft, overage: {per: 10, currency: EUR, tiers: [{up_to: 100, price: 2}, {up_to: 500, price: 1}, {price: 0.5}]}}}
`)
	p.Create("acme", "tier")
	s.ok("record", "acme", "units", "--amount", "700", "--idempotency-key", "job")
	s.has(s.ok("statements", "acme"), "units 100 200 100 up to 100 2 per 10", "units 0 400 400 above 100 up to 500 1 per 10", "units 0 100 100 above 500 0.5 per 10")
	s.has(s.fails("account", "update", "acme", "--set", "units.price=4 USD"), `write "4 USD per 10" as the plan counts`)
	s.has(s.fails("account", "import", s.write("prices.csv", "account,max.units.price\nacme,4 USD\n")), `write "4 USD per 10" as the plan counts`)

	p.Create("saver", "wallet")
	_, notes := s.notes("grant", "saver", "units", "--amount", "5", "--reason", "an order")
	s.has(notes, "This grant lapses when the period ends, at 2027-02-09T12:00:00Z.")
	s.ok("grant", "saver", "units", "--amount", "100", "--reason", "an order", "--expires", "never", "--idempotency-key", "order")
	p.WorkAt("2027-02-10 00:00")
	s.ok("grants", "revoke", "saver", "order", "--reason", "a chargeback")
	s.has(s.ok("statements", "saver"), "100 at the start, 0 bought, -100 adjusted, 0 used, 0 expired, 0 left")
	s.has(s.ok("webhooks", "--resend-failed"), "nothing to send again")
}
