package dashboard_test

import (
	"net/http"
	"net/url"
	"os"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/internal/stripetest"
	"github.com/allotproxy/allot/controlplane/server"
)

const markup = `<img src=x onerror="alert(1)">`

func TestMetadataForms(t *testing.T) {
	p := start(t, server.Options{})
	p.Create("acme", "free")
	admin := login(t, p, planetest.AdminToken)
	admin.post("/account/metadata?id=acme", url.Values{"name": {markup}, "value": {"private " + markup}}).is(http.StatusSeeOther)
	admin.post("/account/customer?id=acme", url.Values{"customer": {" cus_private "}}).is(http.StatusSeeOther)
	admin.get("/account?id=acme").says(markup + " : private " + markup).omits("<img src=x")
	(&visitor{tb: t, plane: p}).get(link(t, p, "acme")).is(http.StatusOK).omits("private")
	admin.post("/account/customer?id=acme", url.Values{"customer": {"acme"}}).is(http.StatusBadRequest).says("a Stripe customer id is")
	admin.post("/account/metadata/unset?id=acme", url.Values{"name": {markup}}).is(http.StatusSeeOther)
	admin.get("/account?id=acme").omits("Remove the metadata")
	admin.get("/stripe").is(http.StatusOK).says("without ALLOT_STRIPE_KEY")
}

func TestStripePages(t *testing.T) {
	p, stripe := stripetest.StartServers(t).Start(t, string(planetest.Must(os.ReadFile("testdata/policy.yaml"))), server.Options{StripeMode: "invoice"})
	const id = "a&b " + markup
	query, first := "?id="+url.QueryEscape(id), url.Values{"statement": {"1"}}
	p.Create(id, "scale")
	p.Use(id, "5012345")
	p.WorkAt("2027-02-01 01:00")
	customer, admin := stripe.NewCustomer(), login(t, p, planetest.AdminToken)
	admin.post("/account/customer"+query, url.Values{"customer": {customer}}).is(http.StatusSeeOther)
	admin.get("/account"+query).says("Statement 1 Not sent", "units overage: 12345 at 0.4 EUR per 1000 4.94 EUR")

	stripe.Fail(func(stripetest.Request, func() stripetest.Answer) stripetest.Answer {
		return stripetest.Error(http.StatusBadRequest, "currency", markup)
	})
	admin.post("/account/stripe/send"+query, first).is(http.StatusSeeOther)
	admin.get("/account" + query).says("Statement 1 Pending").omits("Not sent")
	p.Work()
	admin.get("/stripe?state=failed").says(id+" · Statement 1 Failed", "Stripe refused the currency EUR (HTTP 400: "+markup).omits("<img src=x")
	admin.get("/stripe?state=sent").says("There are none")

	stripe.Fail(nil)
	admin.post("/account/stripe/retry"+query, nil).is(http.StatusBadRequest).says("names no statement")
	admin.post("/account/stripe/retry"+query, first).is(http.StatusSeeOther)
	p.Work()
	item := stripe.List("invoiceitems", customer)[0]
	admin.get("/account"+query).says("Statement 1 Sent", item.ID, item.Invoice).omits("Retry")
}
