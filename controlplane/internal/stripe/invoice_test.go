package stripe_test

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/internal/stripetest"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// invoiced requires the customer's invoices, each as its currency, its count of items, and whether Stripe may collect it.
func (s *seller) invoiced(want ...string) {
	s.t.Helper()
	counts := map[string]int{}
	for _, item := range s.stripe.List(items, s.customer) {
		counts[item.Invoice]++
	}
	var got []string
	for _, invoice := range s.stripe.List(invoices, s.customer) {
		got = append(got, fmt.Sprint(invoice.Currency, " ", counts[invoice.ID], " ", invoice.AutoAdvance))
	}
	planetest.Same(s.t, "the invoices in Stripe", got, want)
}

func ownInvoices(s *seller) {
	s.createInvoices()
	s.update(&adminv1.UpdateAccountRequest{Plan: "mixed"})
	s.stripe.Do(http.MethodPost, "/v1/"+items, "amount=900&currency=eur&period[start]=1800000000&period[end]=1800000000&customer="+s.customer)
	s.Use("acme", "110")
	s.useTiles("1")
	s.WorkAt(endOfJanuary)
	s.billed("900 eur", "40 eur", "500 isk")
	s.invoiced("eur 1 true", "isk 1 true")
	planetest.Same(s.t, "the invoice of the seller's own item", s.stripe.List(items, s.customer)[0].Invoice, "")
	planetest.Same(s.t, "our record", s.batches("sent")[0].StripeInvoiceId, s.stripe.List(invoices, s.customer)[1].ID)
}

func invoiceThroughLostAnswers(s *seller) {
	s.createInvoices()
	s.Use("acme", "110")
	s.useTiles("1")
	s.stripe.Fail(func(r request, carryOut func() answer) answer {
		if r.Method == http.MethodGet {
			return carryOut()
		}
		return loseAnswer(r, carryOut)
	})
	s.WorkAt(endOfJanuary)
	for _, before := range []string{"eur 0 false", "eur 1 false", "eur 2 false", "eur 2 true"} {
		s.invoiced(before)
		s.stripe.ForgetKeys()
		s.nextAttempt()
	}
	s.is("sent", "")
	s.invoiced("eur 2 true")
}

func invoiceWaitsForEveryItem(s *seller) {
	s.createInvoices()
	s.Use("acme", "110")
	s.useTiles("1")
	s.failItems(func(r request, carryOut func() answer) answer {
		if strings.Contains(r.Body, "tiles") {
			return stripetest.Error(http.StatusBadRequest, "amount", "Not this one")
		}
		return carryOut()
	})
	s.WorkAt(endOfJanuary)
	s.is("failed", "Stripe refused the item (HTTP 400: Not this one)")
	s.invoiced("eur 1 false")
	s.stripe.Fail(nil)
	s.retry()
	s.invoiced("eur 2 true")
}

func deletedInvoice(s *seller) {
	s.createInvoices()
	s.Use("acme", "110")
	s.failItems(func(request, func() answer) answer { return stripetest.Error(http.StatusBadRequest, "", "No") })
	s.WorkAt(endOfJanuary)
	s.stripe.Do(http.MethodDelete, "/v1/invoices/"+s.only().StripeInvoiceId, "")
	s.stripe.Fail(nil)
	s.retry()
	s.invoiced("eur 1 true")
}

func moreThanAnInvoiceHolds(s *seller) {
	s.createInvoices()
	s.UsePolicy(strings.Replace(policy, "tiles: {quota: month}", "tiles: {quota: month, per: key}", 1))
	var reports []*edgev1.Batch
	for range 251 {
		key := planetest.Must(s.Admin.CreateKey(s.t.Context(), &adminv1.CreateKeyRequest{Account: "acme"})).Key
		reports = append(reports, s.AdmitIn(planetest.Time("2027-01-01 00:00"), planetest.Use{Account: "acme", Limit: "tiles", Amount: "1", Key: key, PerKey: true}))
	}
	s.Report(reports...)
	// The first batch is then found on several pages of Stripe's list, with nothing in our record.
	backup := s.backUp()
	s.WorkAt(endOfJanuary)
	s.restore(backup)
	planetest.Same(s.t, "batches", len(s.batches("sent")), 2)
	s.invoiced("eur 250 true", "eur 1 true")
}

func invoiceOfOnlyARefund(s *seller) {
	s.createInvoices()
	s.UsePolicy(strings.Replace(policy, "price: 0.40, per: 10, currency: EUR", "per: 1, currency: KWD, tiers: [{up_to: 10, price: 1}, {price: 0.004}]", 1))
	s.Use("acme", "113")
	s.WorkAt(endOfJanuary)
	s.refundJanuary("3")
	s.WorkAt("2027-02-02 00:00")
	s.WorkAt(endOfFebruary)
	s.billed("10000 kwd", "10 kwd", "-10 kwd")
	s.invoiced("kwd 2 true", "kwd 1 true")
	refund := s.batches("sent")[0].Items[0]
	planetest.Same(s.t, "the refund", []string{refund.Description, refund.Note}, []string{
		"Adjustment to units overage above 10: -3 at 0.004 KWD each", "rounded from -0.012 KWD, since Stripe charges fewer decimal places",
	})
}
