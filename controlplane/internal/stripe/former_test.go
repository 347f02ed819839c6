package stripe_test

import (
	"net/http"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/internal/stripetest"
)

// sendHalf has Stripe take the item for units, and refuse that for tiles.
func (s *seller) sendHalf() {
	s.Use("acme", "110")
	s.useTiles("1")
	s.failItems(func(r request, carryOut func() answer) answer {
		if strings.Contains(r.Body, "tiles") {
			return stripetest.Error(http.StatusBadRequest, "amount", "Not this one")
		}
		return carryOut()
	})
	s.WorkAt(endOfJanuary)
	s.billed("40 eur")
	s.stripe.Fail(nil)
}

// changeCustomer returns the seller as seen by the former one.
func (s *seller) changeCustomer() (former seller) {
	former, s.customer = *s, s.stripe.NewCustomer()
	s.setCustomer(s.customer)
	return former
}

func (s *seller) itemsAreWith(customers ...string) {
	s.t.Helper()
	var got []string
	for _, item := range s.only().Items {
		got = append(got, item.StripeCustomerId)
	}
	planetest.Same(s.t, "the items' customers", got, customers)
}

func pendingItemsMove(s *seller) {
	s.Use("acme", "110")
	s.failItems(loseAnswer)
	s.WorkAt(endOfJanuary)
	s.stripe.Fail(nil)
	former := s.changeCustomer()
	s.nextAttempt()
	s.is("sent", "")
	s.billed("40 eur")
	former.billed()
}

func itemsMoveToANewInvoice(s *seller) {
	s.createInvoices()
	s.sendHalf()
	draft := s.only().StripeInvoiceId
	s.setCustomer("cus_mistyped")
	s.retry()
	s.itemsAreWith("cus_mistyped", s.customer)
	former := s.changeCustomer()
	s.stripe.Fail(func(r request, carryOut func() answer) answer {
		if r.Method == http.MethodDelete {
			return loseAnswer(r, carryOut)
		}
		return carryOut()
	})
	s.retry()
	s.nextAttempt()
	s.is("sent", "")
	s.billed("100 eur", "40 eur")
	s.invoiced("eur 2 true")
	former.invoiced("eur 0 false")
	s.itemsAreWith(s.customer, s.customer)
	planetest.Same(s.t, "the note", s.only().Note, "invoice "+draft+" of the former customer "+former.customer+
		" is left in Stripe as a draft without these items, and is not collected: you can delete it")
}

func releasedDraftIsStopped(s *seller) {
	s.createInvoices()
	s.Use("acme", "110")
	s.stripe.Fail(func(r request, carryOut func() answer) answer {
		if strings.Contains(r.Body, "auto_advance=true") {
			return loseAnswer(r, carryOut)
		}
		return carryOut()
	})
	s.WorkAt(endOfJanuary)
	s.invoiced("eur 1 true")
	s.stripe.Fail(nil)
	former := s.changeCustomer()
	s.nextAttempt()
	s.invoiced("eur 1 true")
	former.invoiced("eur 0 false")
}

func billedItemsStay(s *seller) {
	s.createInvoices()
	s.sendHalf()
	s.stripe.Do(http.MethodPost, "/v1/invoices/"+s.only().StripeInvoiceId+"/finalize", "")
	former := s.changeCustomer()
	s.retry()
	s.is("sent", "")
	s.billed("100 eur")
	former.billed("40 eur")
	s.itemsAreWith(s.customer, former.customer)
}
