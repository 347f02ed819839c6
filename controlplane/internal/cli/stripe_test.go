package cli

import (
	"net/http"
	"net/http/httptest"
	"regexp"
	"sync/atomic"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/internal/stripetest"
	"github.com/allotproxy/allot/controlplane/server"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func TestStripeCommands(t *testing.T) {
	s := newShell(t)
	p, stripe := stripetest.StartServers(t).Start(t, pricesPolicy(), server.Options{StripeMode: "invoice"})
	s.pointAt(p)
	p.Create("acme", "pro")
	p.Use("acme", "12500")
	_, notes := s.notes("stripe", "send", "acme", "--drafts", "--dry-run")
	s.has(notes, "Skipped statement draft of acme: the account has no Stripe customer id.")
	p.WorkAt("2027-02-10 00:00")
	s.has(s.fails("stripe", "send", "acme", "1"), "has no Stripe customer id")

	s.ok("account", "update", "acme", "--stripe-customer", "cus_mistyped")
	planned, notes := s.notes("stripe", "send", "--since", "2027-01-01", "--dry-run")
	s.has(planned+notes, "acme 1 1 cus_mistyped new 2.50 USD 250 2027-01-10T12:00:00Z 2027-02-09T11:59:59Z units overage: 2500 at 1 USD per 1000", "nothing was queued")
	s.lacks(s.ok("stripe", "list"), "acme")

	s.ok("stripe", "send", "acme", "1")
	p.Work()
	s.has(s.ok("stripe", "list", "--state", "failed"), "acme 1 1 cus_mistyped 2.50 USD failed - Stripe has no customer cus_mistyped")
	customer := stripe.NewCustomer()
	s.ok("account", "update", "acme", "--stripe-customer", customer)
	s.has(s.ok("stripe", "retry", "acme", "1"), "queued again: 1")
	p.Work()
	item := stripe.List("invoiceitems", customer)[0]
	s.has(s.ok("stripe", "list", "acme"), "2.50 USD sent "+item.ID, "invoice "+customer+" - sent "+item.Invoice)
	s.has(s.ok("stripe", "list", "--json"), `"minorUnits": "250"`)

	s.has(s.fails("stripe", "send", "acme"), "exactly one way")
	s.has(s.fails("stripe", "send", "acme", "draft"), "not a statement's number")
	s.has(s.fails("stripe", "send", "", "--since", "2027-01-01"), "ACCOUNT is empty")
	s.has(s.fails("stripe", "retry", ""), "ACCOUNT is empty")
}

func TestStripeListShowsWhatAFormerCustomerHas(t *testing.T) {
	batches := []*adminv1.StripeBatch{{
		Account: "acme", Statement: 1, StripeCustomerId: "cus_new", Note: "invoice in_1 of the former customer cus_old is paid",
		Items: []*adminv1.StripeItem{{StripeCustomerId: "cus_old"}, {StripeCustomerId: "cus_new"}},
	}}
	rows := progressTable(batches)
	planetest.Same(t, "the customers, and the note", []string{rows[1][3], rows[2][3], batchNotes(batches)[0]},
		[]string{"cus_old", "cus_new", "Statement 1 of acme: invoice in_1 of the former customer cus_old is paid."})
}

func TestServeReadsTheStripeKey(t *testing.T) {
	s := newShell(t)
	unused := httptest.NewServer(http.NotFoundHandler())
	t.Cleanup(unused.Close)
	s.env[adminTokenVariable], s.env[edgeTokenVariable], s.env[stripeKeyVariable] = "admin-token", "edge-token", "pk_test_publishable"
	flags := []string{"--db", s.path("allot.db"), "--stripe-url", unused.URL}
	refusal := s.fails(append([]string{"serve", "--policy", policyFile, "--listen", "127.0.0.1:0"}, flags...)...)
	s.has(refusal, "must be a secret key")
	s.lacks(refusal, "publishable")

	s.env[stripeKeyVariable] = stripetest.Key + "\n"
	s.serve(flags...)
	s.has(s.ok("stripe", "retry"), "queued again: 0")
}

func TestResendingWebhooks(t *testing.T) {
	s := newShell(t)
	var up atomic.Bool
	endpoint := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if !up.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	t.Cleanup(endpoint.Close)
	p := planetest.Start(t, pricesPolicy(), server.Options{WebhookURL: endpoint.URL, WebhookSecret: "whsec_YSBzZWNyZXQgZm9yIHRoZXNlIHRlc3RzIGFsb25l"})
	s.pointAt(p)
	for _, account := range []string{"resend", "zeta"} {
		p.Create(account, "free")
		p.Use(account, "1000")
	}
	for range 12 {
		p.Work()
		p.Pass(27 * time.Hour)
	}
	up.Store(true)
	ids := func(args ...string) []string {
		return regexp.MustCompile(`msg_\w+`).FindAllString(s.ok(append([]string{"webhooks"}, args...)...), -1)
	}
	first := ids("resend")[0]
	s.has(s.ok("webhooks", "--resend", first), first+" quota.threshold resend pending")
	s.has(s.fails("webhooks", "--resend", first), "is pending")
	planetest.Same(t, "the account's other webhook", len(ids("resend", "--resend-failed")), 1)
	p.Work()
	planetest.Same(t, "delivered and failed", []int{len(ids("--state", "delivered")), len(ids("--state", "failed"))}, []int{2, 2})
}
