package cli

import (
	"os"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
)

func TestDetailsByFlag(t *testing.T) {
	s, _ := pricedShell(t)
	s.lacks(s.ok("account", "create", "plain", "--plan", "free"), "STRIPE", "METADATA")
	s.has(s.ok("account", "create", "acme", "--plan", "free", "--stripe-customer", "cus_1", "--metadata", "crm=a=b,c"), "cus_1 crm=a=b,c")
	s.has(s.ok("account", "update", "acme", "--metadata", "seats=3", "--unset-metadata", "crm"), "cus_1 seats=3")
	s.has(s.fails("account", "update", "acme", "--stripe-customer", ""), "it is empty")
	s.lacks(s.ok("account", "update", "acme", "--unset-stripe-customer"), "cus_1")
}

func TestDetailsInFiles(t *testing.T) {
	s, _ := pricedShell(t)
	s.ok("account", "import", s.write("in.csv", "Account;Plan;Stripe Customer ID;Metadata Sales Rep;metadata.CRM\nacme;pro;cus_1;'t Hoekje;'=1+1\nplain;free;;;\n"))
	s.ok("account", "import", s.write("in.jsonl", `{"id": "acme", "metadata": {"a.b": "007", "keys": "NULL", "seats": 3}}`))
	s.ok("account", "import", s.write("other.jsonl", `{"id": "acme", "metadata": {"skipped": "yes"}}`), "--ignore-column", "metadata")
	const want = "cus_1 CRM==1+1 a.b=007 keys=NULL sales_rep='t Hoekje seats=3"
	s.has(s.ok("account", "show", "acme"), want)
	s.has(s.fails("account", "import", s.write("bad.csv", "account,stripe_customer\nacme,sub_1\n")), `row 2: account "acme": a Stripe customer id is`)

	for _, name := range []string{"out.csv", "out.jsonl"} {
		s.ok("account", "export", s.path(name))
		other := &shell{t: t, dir: s.dir, env: map[string]string{}}
		other.servePlane(planetest.SQLite(t))
		other.ok("account", "import", s.path(name))
		other.has(other.ok("account", "show", "acme"), want)
	}
	s.has(string(planetest.Must(os.ReadFile(s.path("out.csv")))), "status,stripe_customer_id,metadata.CRM,metadata.a.b,", "cus_1,'=1+1,'007,'NULL")

	s.ok("account", "update", "acme", "--unset-stripe-customer", "--unset-metadata", "CRM", "--unset-metadata", "a.b",
		"--unset-metadata", "keys", "--unset-metadata", "sales_rep", "--unset-metadata", "seats")
	for _, name := range []string{"bare.csv", "bare.jsonl"} {
		s.ok("account", "export", s.path(name))
		s.lacks(string(planetest.Must(os.ReadFile(s.path(name)))), "stripe", "metadata")
	}
}
