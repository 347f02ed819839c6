package cli

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/transfer"
)

const customers = `Account;Plan;Used Units;API Key
'=cmd;free;12,5;first-secret
'=cmd;;;second-secret
0042;Scale;;
`

func TestImportAndExport(t *testing.T) {
	s := servingShell(t)
	file := s.write("customers.csv", customers)
	s.has(s.ok("account", "import", file, "--dry-run"), "Would import 2 accounts: 2 new")
	s.has(s.ok("account", "list", "--json"), `"accounts": []`)
	s.has(s.ok("account", "import", file), "Imported 2 accounts: 2 new, 0 updated, 0 unchanged; 2 new keys.")
	s.has(s.ok("account", "import", file, "--json"), `"accountsUnchanged": 2`)
	s.has(s.ok("usage", "=cmd"), "units 12.5 100")
	s.has(s.ok("key", "revoke", "second-secret"), "=cmd revoked")

	original := s.ok("account", "list")
	for _, name := range []string{"out.csv", "out.jsonl"} {
		s.ok("account", "export", s.path(name))
	}
	for _, name := range []string{"out.csv", "out.jsonl"} {
		s.serve("--db", s.path(name+".db"))
		s.ok("account", "import", s.path(name))
		if moved := s.ok("account", "list"); moved != original {
			t.Errorf("%s gave\n%s\nand not\n%s", name, moved, original)
		}
		s.has(s.ok("usage", "=cmd"), "units 12.5 100")
		s.has(s.ok("key", "list", "=cmd"), "active", "revoked")
	}
}

func TestImportNamesTheFaultsOfFileAndLedgerInOneRun(t *testing.T) {
	s := servingShell(t)
	s.stdin = "account,plan\ngood,free\nplanless,\nmisspelt,fre\n"
	s.has(s.fails("account", "import", "-"), `-: row 3: account "planless": the plan is missing`, `-: row 4: plan "fre"`, "2 faults, so nothing was imported")
	s.stdin = "account,plan\ngood,free\nmisspelt,fre\n"
	if status, stdout, _ := s.run("account", "import", "-", "--json"); status == 0 || !strings.Contains(stdout, `"row": 3`) {
		t.Errorf("got status %d and %s", status, stdout)
	}
	s.has(s.fails("account", "show", "good"), "no account")
}

func TestClearKeysDoNotTravel(t *testing.T) {
	s := servingShell(t)
	target, err := url.Parse(s.env[serverVariable])
	if err != nil {
		t.Fatal(err)
	}
	var sent output
	tap := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		dump, _ := httputil.DumpRequest(r, true)
		_, _ = sent.Write(dump)
		httputil.NewSingleHostReverseProxy(target).ServeHTTP(w, r)
	}))
	defer tap.Close()
	s.env[serverVariable] = tap.URL
	s.ok("account", "import", s.write("customers.csv", customers))
	s.ok("key", "revoke", "first-secret")
	if strings.Contains(sent.String(), "-secret") || strings.Count(sent.String(), transfer.HashKey("first-secret")) != 2 {
		t.Errorf("sent\n%s", &sent)
	}
}

func TestLongListsAreReadToTheEnd(t *testing.T) {
	s := servingShell(t)
	const count = largestPage + 1
	s.stdin = "account,plan\n"
	for i := range count {
		s.stdin += fmt.Sprintf("a%d,free\n", i)
	}
	s.ok("account", "import", "-")
	for command, want := range map[string]int{"account list": count, "account export": count, "audit --last 0": count + 1, "audit": 100} {
		if rows := strings.Count(s.ok(strings.Fields(command)...), "\n") - 1; rows != want {
			t.Errorf("allot %s gave %d rows, not %d", command, rows, want)
		}
	}
}

func TestAnImportSaysWhichFiguresItIgnored(t *testing.T) {
	s, _ := pricedShell(t)
	load := func(rows string) (summary, notes string) {
		s.stdin = "account,plan,used.units,key,key_used.units\n" + rows
		return s.notes("account", "import", "-")
	}
	load("acme ltd,pro,60000,,\nkeyed,keyed,400,first-secret,\nboth,pro,900,second-secret,700\nsame,keyed,300,third-secret,300\n")
	const lower = "acme ltd,pro,59998.766,,\nkeyed,keyed,150,first-secret,\nboth,pro,500,second-secret,400\nsame,keyed,100,third-secret,100\n"
	summary, notes := load(lower)
	s.has(summary, "4 unchanged; 0 new keys; 6 figures of usage ignored.")
	s.has(notes, `-: row 2: ignored 59998.766 units used, since account "acme ltd" already has 60000`, "allot correct 'acme ltd' units --amount -1.234 --reason")

	s.followAdvice(notes, 5)
	for account, want := range map[string]string{"acme ltd": "units 59998.766 10000", "keyed": " 150 500", "both": "units 500 10000", "same": " 100 500"} {
		s.has(s.ok("usage", account), want)
	}
	summary, notes = load(lower)
	s.lacks(summary+notes, "ignored")
}

func TestAnImportCountsTheIgnoredFiguresThatItDoesNotName(t *testing.T) {
	s, _ := pricedShell(t)
	var notes string
	for _, used := range []int{9, 5} {
		s.stdin = "account,plan,used.units\n"
		for i := range 102 {
			s.stdin += fmt.Sprintf("a%d,free,%d\n", i, used)
		}
		_, notes = s.notes("account", "import", "-")
	}
	s.has(notes, "Ignored 2 more figures")
	s.followAdvice(notes, 100)
}
