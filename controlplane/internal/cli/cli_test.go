package cli

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestAccountsAndUsage(t *testing.T) {
	s := servingShell(t)
	s.env["USER"] = "ops"
	s.has(s.ok("account", "create", "acme", "--plan", "free", "--anchor", "31 Jan 2026", "--set", "units=10,000", "--set", "rate=unlimited"),
		"acme free active 2026-01-31T00:00:00Z rate=unlimited units=10000")
	s.has(s.ok("account", "update", "acme", "--plan", "scale", "--unset", "rate", "--name", "Acme"), "acme Acme scale active 2026-01-31T00:00:00Z units=10000")
	s.has(s.ok("account", "suspend", "acme"), "suspended")
	s.has(s.ok("account", "resume", "acme"), "active")
	s.has(s.ok("account", "renew", "acme", "--json"), `"renewedAt": "20`)
	s.has(s.ok("account", "list", "--search", "ACM"), "acme Acme scale")

	s.ok("correct", "acme", "units", "--amount", "10012.5", "--reason", "moved in")
	s.ok("correct", "acme", "units", "--amount", "-0.2", "--reason", "outage")
	grant := []string{"grant", "acme", "units", "--amount", "2", "--reason", "goodwill", "--idempotency-key", "t1"}
	s.has(s.ok(grant...), "Recorded")
	s.has(s.ok(grant...), "Nothing changed")
	s.has(s.ok("usage", "acme"), "GRANTED INCLUDED REMAINING CAP OVERAGE OWED RESETS units 10012.3 10000 2 10002 0 soft 10.3 0.00 EUR")
	s.has(s.ok("audit", "acme", "--last", "1"), "ops quota.grant acme units: 2")

	var usage struct {
		Limits []struct{ Name, Used, Max string }
	}
	if err := json.Unmarshal([]byte(s.ok("usage", "acme", "--json")), &usage); err != nil {
		t.Fatal(err)
	}
	var counters string
	for _, c := range usage.Limits {
		counters += c.Name + " " + c.Used + "/" + c.Max + ", "
	}
	s.has(counters, "units 10012.3/10000, watches 0/2, rate 0/60,")
}

func TestKeys(t *testing.T) {
	s := servingShell(t)
	s.ok("account", "create", "acme", "--plan", "free")
	key := s.ok("key", "create", "acme", "--internal", "--label", "team=a,b", "--set", "units=5")
	if len(strings.Fields(key)) != 1 {
		t.Fatalf("the key is not alone: %q", key)
	}
	listed := s.ok("key", "list", "acme")
	s.has(listed, "acme internal", "team=a,b units=5")
	id := strings.Fields(strings.Split(listed, "\n")[1])[0]
	s.has(s.ok("key", "update", id, "--internal=false", "--unlabel", "team", "--json"), `"internal": false, "labels": {}`)
	if refusal := s.fails("key", "update", strings.TrimSpace(key), "--internal"); strings.Contains(refusal, strings.TrimSpace(key)) {
		t.Errorf("the key was repeated: %s", refusal)
	}
	s.stdin = key
	for _, name := range []string{strings.TrimSpace(key), id, "-"} {
		s.has(s.ok("key", "revoke", name), id+" acme revoked")
	}
}

func TestHolds(t *testing.T) {
	s := servingShell(t)
	s.ok("account", "create", "acme", "--plan", "free")
	// A hold's id comes from a customer's request, so it can hold anything.
	s.has(s.ok("hold", "set", "acme", "watches", "w1", "\x1b[2J\u202e\n"), `watches \x1b[2J\u202e\n 1`, "watches w1 1")
	s.has(s.ok("hold", "release", "acme", "watches", "w1"), "Released 1 hold.")
	s.has(s.fails("hold", "set", "acme", "watches"), "--none")
	s.has(s.ok("hold", "set", "acme", "watches", "--none", "--json"), `"holds": []`)
}

func TestEveryReadingCommandPrintsJSON(t *testing.T) {
	s := servingShell(t)
	s.ok("account", "create", "acme", "--plan", "free")
	for _, command := range []string{
		"account list", "account show acme", "account export", "key list acme", "usage acme", "history acme --by key,day", "hold list acme",
		"account scheduled", "grants list acme", "audit", "policy", "proxy list", "check " + policyFile, "explain /a --policy " + policyFile,
	} {
		args := strings.Fields(command)
		if text, data := s.ok(args...), s.ok(append(args, "--json")...); text == "" || json.Valid([]byte(text)) || !json.Valid([]byte(data)) {
			t.Errorf("allot %s printed\n%s\nand\n%s", command, text, data)
		}
	}
}

func TestMistakesAreExplained(t *testing.T) {
	s := servingShell(t)
	for command, want := range map[string]string{
		"account creat":                          `unknown command "creat" (did you mean "create"?)`,
		"account create":                         "missing ID",
		"account create a b":                     "too many arguments",
		"account create a":                       `"plan" not set`,
		"account create a --plan fre":            `allot: unknown plan "fre" (did you mean "free"?)`,
		"account create a --set units":           "LIMIT=MAX",
		"account create a --set units=10.000":    "ambiguous",
		"account create a --set a=1 --set a=2":   "a is given twice",
		"account create a --anchor 01/02/2027":   "YYYY-MM-DD",
		"account update a":                       "at least one of the flags",
		"usage nobody":                           `there is no account "nobody"`,
		"proxy drain nobody":                     `there is no proxy "nobody"`,
		"account export --format xlsx":           "csv or jsonl",
		"explain --policy " + policyFile + " -H": "needs an argument",
	} {
		s.has(s.fails(strings.Fields(command)...), want)
	}
}

func TestConnectionFaultsAreExplained(t *testing.T) {
	s := servingShell(t)
	s.env[adminTokenVariable] = s.env[edgeTokenVariable]
	s.has(s.fails("policy"), "refused the token in ALLOT_ADMIN_TOKEN")

	other := httptest.NewServer(http.NotFoundHandler())
	s.has(s.fails("policy", "--server", other.URL), "no answer from a control plane at "+other.URL)
	other.Close()
	s.has(s.fails("grant", "a", "units", "--amount", "1", "--reason", "r", "--server", other.URL),
		"cannot reach the control plane at "+other.URL, "allot serve", "pass --idempotency-key")

	delete(s.env, adminTokenVariable)
	s.has(s.fails("policy"), "no admin token: set ALLOT_ADMIN_TOKEN")
}

func TestCompletionAndVersion(t *testing.T) {
	s := servingShell(t)
	s.ok("account", "create", "acme", "--plan", "free")
	s.has(s.ok("__complete", "usage", "ac"), "acme")
	s.has(s.ok("__complete", "grant", "acme", ""), "units watches rate")
	s.has(s.ok("__complete", "account", "update", "acme", "--plan", ""), "free scale")
	s.has(s.ok("completion", "bash"), "__start_allot")
	s.has(s.ok("--version"), "allot version "+buildVersion())
}

func TestOfflineCommands(t *testing.T) {
	s := newShell(t)
	starter := s.path("policy.yaml")
	s.ok("init", starter)
	s.has(s.fails("init", starter), "already exists")
	s.has(s.ok("check", starter), "is valid")
	s.has(s.ok("explain", "--policy", policyFile, "/watches", "-d", "{}", "--response-body", `{"id":"w1"}`), "POST /watches", "w1")

	bad := s.write("bad.yaml", "version: 1\nlimits: {units: {quota: month}}\nplans: {free: {unit: 1}}\nshadoww: true\n")
	if faults := s.fails("check", bad); !strings.HasPrefix(faults, bad+":3:") || !strings.Contains(faults, "\n"+bad+":4:1: ") {
		t.Errorf("got\n%s", faults)
	}
	if status, stdout, _ := s.run("check", bad, "--json"); status == 0 || !strings.Contains(stdout, `"line": 4`) {
		t.Errorf("got status %d and %s", status, stdout)
	}
}

func TestAmountsAreSpeltAsInAPolicy(t *testing.T) {
	s := servingShell(t)
	s.ok("account", "create", "acme", "--plan", "scale", "--set", "units=7")
	adjust := func(command, amount string) []string {
		return []string{command, "acme", "units", "--amount", amount, "--reason", "r"}
	}
	for _, command := range []string{"grant", "correct"} {
		for amount, want := range map[string]string{
			"10.000": "write 10000 or 10", "+10.000": "write 10000 or 10", "-10.000": "after the minus sign", "1,5": "ambiguous",
			"unlimited": "not a number", "-+5": "not a number", "": "not a number",
		} {
			s.has(s.fails(adjust(command, amount)...), want)
		}
		s.ok(adjust(command, "5,000")...)
		s.ok(adjust(command, "+5_000")...)
	}
	s.ok(adjust("correct", "-1,000.125")...)
	s.has(s.ok("usage", "acme"), "units 8999.875 7 10000")
}

func TestAnAccountIDHasNoSpaceAtEitherEnd(t *testing.T) {
	s := servingShell(t)
	for _, id := range []string{"acme ", " acme", " "} {
		s.has(s.fails("account", "create", id, "--plan", "free"), "starts or ends with a space")
	}
	s.has(s.fails("account", "import", s.write("a.jsonl", `{"id":"acme ","plan":"free"}`)), "starts or ends with a space")
	s.ok("account", "create", "acme ltd", "--plan", "free")
}

func TestAnUpdateCannotEmptyThePlan(t *testing.T) {
	s := servingShell(t)
	s.ok("account", "create", "acme", "--plan", "free")
	s.has(s.fails("account", "update", "acme", "--plan", ""), "--plan is empty")
	s.has(s.ok("account", "update", "acme", "--name", "Acme"), "acme Acme free")
}
