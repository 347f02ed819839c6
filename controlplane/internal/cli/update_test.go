package cli

import (
	"regexp"
	"strings"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
)

func TestADryRunShowsTheCapsAndTheBill(t *testing.T) {
	s, p := pricedShell(t)
	p.Create("acme", "pro")
	p.Use("acme", "60000")
	before := s.ok("usage", "acme") + s.ok("audit") + s.ok("account", "scheduled")
	dryRun := func(flags ...string) string {
		return s.ok(append([]string{"account", "update", "acme", "--dry-run"}, flags...)...)
	}

	s.has(dryRun("--plan", "scale"), "Dry run, so nothing changed", "acme scale active",
		"LIMIT WHEN USED INCLUDED REMAINING CAP OVERAGE PRICE OWED RESETS "+
			"units before 60000 10000 0 soft 1 USD per 1000 50.00 USD 2027-02-09T12:00:00Z "+
			"units after 60000 100000 40000 soft 0.5 USD per 1000 50.00 USD 2027-02-09T12:00:00Z rate unchanged - 60 - hard",
		"Owed for the open periods: 50.00 USD before, 50.00 USD after.")
	s.has(dryRun("--plan", "scale", "--reprice"), "50.00 USD before, 0.00 USD after.")
	s.has(dryRun("--plan", "free", "--reprice"), "units after 60000 1000 0 hard - -", "50.00 USD before, nothing after.")
	s.has(dryRun("--anchor", "2027-01-25"), "50.00 USD 2027-01-25T00:00:00Z")
	s.has(dryRun("--plan", "free", "--at", "period-end"), "nothing was scheduled. At 2027-02-09T12:00:00Z (the period's end)",
		"units after 0 1000 1000 hard", "50.00 USD before, 50.00 USD after.")
	s.has(dryRun("--plan", "scale", "--json"), `"account": {`, `"limitsAfter": [`, `"owedBefore": [`)
	planetest.Same(t, "the state after dry runs", s.ok("usage", "acme")+s.ok("audit")+s.ok("account", "scheduled"), before)

	s.ok("key", "create", "acme")
	key := strings.Fields(strings.Split(s.ok("key", "list", "acme"), "\n")[1])[0]
	s.has(dryRun("--plan", "keyed"), "units - before 60000", "units "+key+" after 0 500 500 hard - - 2027-02-09T12:00:00Z rate - unchanged")
}

func TestRepriceAloneAppliesTodaysPrice(t *testing.T) {
	s, p := pricedShell(t)
	p.Create("acme", "pro")
	p.Use("acme", "60000")
	p.UsePolicy(strings.Replace(pricesPolicy(), "price: 1,", "price: 3,", 1))
	s.has(s.ok("usage", "acme"), "units 60000 10000 0 soft 50000 50.00 USD", "Owed for the open periods: 50.00 USD")
	account := s.ok("account", "update", "acme", "--reprice", "--json")
	planetest.Same(t, "the JSON of an update", account, s.ok("account", "show", "acme", "--json"))
	s.has(s.ok("usage", "acme"), "Owed for the open periods: 150.00 USD")
}

func TestAMoveNamesTheOverridesThatStay(t *testing.T) {
	s, p := pricedShell(t)
	const id = "-o'neil & $sons"
	s.ok("account", "create", "--plan", "free", "--set", "units=2000", "--", id)
	s.ok("key", "create", "--set", "rate=5", "--", id)
	const stays = "The account's override units=2000 stays in force. The new plan gives 100000."

	_, notes := s.notes("account", "update", "--plan", "scale", "--dry-run", "--", id)
	s.has(notes, stays, "add --clear-overrides")
	answer, notes := s.notes("account", "update", "--plan", "scale", "--json", "--", id)
	s.has(notes, stays, "override rate=5 stays in force. The new plan gives 60.", "--clear-overrides")
	planetest.Same(t, "the JSON of an update", answer, s.ok("account", "show", "--json", "--", id))

	s.followAdvice(notes, 2)
	p.Use(id, "90000")
	s.has(s.ok("usage", "--", id), "units 90000 100000 10000 soft 0.00 USD")
	_, notes = s.notes("account", "update", "--plan", "pro", "--", id)
	planetest.Same(t, "notes without overrides", notes, "")
}

func TestAdviceKeepsTheOverridesThatAMoveSets(t *testing.T) {
	s, _ := pricedShell(t)
	s.ok("account", "create", "acme", "--plan", "free", "--set", "units=2000")
	_, notes := s.notes("account", "update", "acme", "--plan", "scale", "--set", "rate=90")
	s.followAdvice(notes, 1)
	s.has(s.ok("account", "show", "acme", "--json"), `"overrides": { "rate": "90" }`)

	answer, notes := s.notes("account", "update", "acme", "--plan", "pro", "--clear-overrides", "--json")
	s.has(answer, `"overrides": {}`)
	planetest.Same(t, "notes", notes, "")
}

func TestScheduledChanges(t *testing.T) {
	s, p := pricedShell(t)
	s.ok("account", "create", "acme", "--plan", "pro", "--set", "units=7")
	scheduled, notes := s.notes("account", "update", "acme", "--plan", "free", "--at", "period-end")
	id := regexp.MustCompile(`\d+`).FindString(scheduled)
	s.has(scheduled, "Scheduled change "+id+" for 2027-02-09T12:00:00Z (the period's end): plan: free")
	s.has(notes, "units=7 stays", "schedule it again with --clear-overrides")
	s.has(s.ok("account", "scheduled"), "acme "+id+" 2027-02-09T12:00:00Z (the period's end) waiting ops plan: free")
	shown, notes := s.notes("account", "show", "acme")
	s.has(shown, "acme pro active")
	s.has(notes, "Change "+id+" waits for 2027-02-09T12:00:00Z")
	s.followAdvice(scheduled, 1)
	s.has(s.ok("account", "scheduled", "acme", "--json"), `"changes": []`)
	s.has(s.fails("account", "cancel", "acme", id), "no scheduled change "+id)

	s.has(s.ok("account", "update", "acme", "--plan", "scale", "--at", "20 Jan 2027", "--json"), `"scheduled": {`, `"at": "2027-01-20T00:00:00Z"`)
	s.ok("account", "update", "acme", "--set", "rate=5", "--at", "2027-01-21")
	p.UsePolicy(strings.Replace(pricesPolicy(), "rate:", "speed:", 1))
	p.WorkAt("2027-01-22 00:00")
	s.has(s.ok("account", "scheduled", "acme"), `2027-01-21T00:00:00Z failed ops override rate: 5 unknown limit "rate"`)
	shown, notes = s.notes("account", "show", "acme")
	s.has(shown, "acme scale active")
	s.has(notes, "failed at 2027-01-21T00:00:00Z, and changed nothing", `unknown limit "rate"`)
	s.followAdvice(notes, 1)
	s.lacks(s.ok("account", "scheduled"), "acme")
}

func TestMistakesInAChangeAreExplained(t *testing.T) {
	s, p := pricedShell(t)
	p.Create("acme", "pro")
	for command, want := range map[string]string{
		"update acme --dry-run":                             "at least one of the flags",
		"update acme --at period-end":                       "at least one of the flags",
		"update acme --plan free --at period_end":           "write period-end",
		"update acme --plan free --at=":                     "write period-end",
		"update acme --plan free --at 2027-01-01":           "is in the past",
		"update acme --plan free --at period-end --reprice": "nothing to reprice",
		"update acme --plan fre --dry-run":                  `did you mean "free"`,
		"cancel acme first":                                 "allot account scheduled acme",
		"scheduled nobody":                                  `no account "nobody"`,
		"renew acme --idempotency-key=":                     "--idempotency-key is empty",
	} {
		s.has(s.fails(strings.Fields("account "+command)...), want)
	}
	s.has(s.ok("account", "show", "acme"), "acme pro active")
}

func TestARenewalSentTwiceRenewsOnce(t *testing.T) {
	s, p := pricedShell(t)
	p.Create("acme", "free")
	p.SetTime("2027-01-15 00:00")
	renew := []string{"account", "renew", "acme", "--idempotency-key", "invoice-2041", "--json"}
	first := s.ok(renew...)
	p.Use("acme", "1000")
	p.SetTime("2027-01-16 00:00")
	second, notes := s.notes(renew...)
	planetest.Same(t, "the account", second, first)
	s.has(notes, "Already renewed under idempotency key invoice-2041")
	s.has(s.ok("usage", "acme"), "units 1000 1000 0 hard 2027-02-14T00:00:00Z")
}

func TestTheHelpSaysWhatAnOverrideOfZeroDoes(t *testing.T) {
	s := newShell(t)
	for _, command := range []string{"account create", "account update", "key create", "key update"} {
		help := s.ok(strings.Fields(command + " --help")...)
		s.has(help, "0 to refuse every call that uses the limit")
		s.lacks(help, "for none")
	}
}
