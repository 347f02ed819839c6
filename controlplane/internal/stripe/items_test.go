package stripe_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/internal/stripetest"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func at(text string) *timestamppb.Timestamp { return timestamppb.New(planetest.Time(text)) }

func summaries(objects []stripetest.Object) (all []string) {
	text := func(seconds int64) string { return time.Unix(seconds, 0).UTC().Format(time.DateTime) }
	for _, o := range objects {
		all = append(all, fmt.Sprintf("%s %s: %s, %s to %s",
			o.Metadata["allot_account"], o.Metadata["allot_statement"], o.Description, text(o.Period.Start), text(o.Period.End)))
	}
	return all
}

func linesBecomeItems(s *seller) {
	s.update(&adminv1.UpdateAccountRequest{Plan: "mixed"})
	s.Use("acme", "223.5")
	s.useTiles("3")
	preview := s.send(&choice{Account: "acme", Drafts: true, DryRun: true}).Batches
	s.WorkAt("2027-02-01 00:59")
	s.billed()
	s.WorkAt(endOfJanuary)
	s.refundJanuary("25")
	s.WorkAt("2027-02-02 00:00")
	s.WorkAt(endOfFebruary)
	s.billed("494 eur", "1500 isk", "-100 eur")
	inStripe := s.stripe.List(items, s.customer)
	planetest.Same(s.t, "the items", summaries(inStripe), []string{
		"acme 1: units overage: 123.5 at 0.4 EUR per 10, 2027-01-01 00:00:00 to 2027-01-31 23:59:59",
		"acme 1: tiles overage: 3 at 5 ISK each, 2027-01-01 00:00:00 to 2027-01-31 23:59:59",
		"acme 2: Adjustment to units overage: -25 at 0.4 EUR per 10, 2027-01-01 00:00:00 to 2027-01-31 23:59:59",
	})
	for i, b := range s.batches("sent") {
		item := inStripe[2-i]
		planetest.Same(s.t, "our record", []string{b.Items[0].StripeItemId, b.Items[0].Id, item.Invoice}, []string{item.ID, item.Metadata["allot_item"], ""})
	}
	planetest.Same(s.t, "the dry run", []int64{preview[0].Items[0].MinorUnits, preview[1].Items[0].MinorUnits}, []int64{494, 1500})
	planetest.Same(s.t, "batches and invoices", []int{len(s.batches("sent")), len(s.stripe.List(invoices, s.customer))}, []int{3, 0})
}

func nothingToBill(s *seller) {
	s.Use("acme", "100.01")
	s.WorkAt(endOfJanuary)
	s.update(&adminv1.UpdateAccountRequest{Plan: "free"})
	s.Use("acme", "150")
	s.WorkAt(endOfFebruary)
	skipped := s.send(&choice{Account: "acme", Statements: []int32{1, 2}}).Skipped
	planetest.Same(s.t, "skipped statements, and batches", []int{len(skipped), len(s.batches(""))}, []int{2, 0})
	s.billed()
}

func changedTerms(s *seller) {
	s.Use("acme", "110")
	s.SetTime("2027-01-20 00:00")
	s.update(&adminv1.UpdateAccountRequest{Plan: "mixed"})
	s.Pass(2 * time.Hour)
	s.Use("acme", "10")
	s.failItems(loseAnswer)
	s.WorkAt(endOfJanuary)
	s.stripe.Fail(nil)
	s.nextAttempt()
	planetest.Same(s.t, "two lines with the same figures", summaries(s.stripe.List(items, s.customer)), []string{
		"acme 1: units overage: 10 at 0.4 EUR per 10, 2027-01-01 00:00:00 to 2027-01-19 23:59:59",
		"acme 1: units overage: 10 at 0.4 EUR per 10, 2027-01-20 00:00:00 to 2027-01-31 23:59:59",
	})
}

func oldStatementsWait(s *seller) {
	s.Options.StripeKey = ""
	s.Restart()
	s.Use("acme", "110")
	s.WorkAt(endOfJanuary)
	first := &choice{Account: "acme", Statements: []int32{1}}
	_, err := s.Stripe.SendToStripe(s.t.Context(), first)
	s.refused(err, "no Stripe key")
	planetest.Same(s.t, "a dry run without a key", len(s.send(&choice{Since: at(endOfJanuary), DryRun: true}).Batches), 1)

	s.Options.StripeKey = stripetest.Key
	s.Restart()
	s.setCustomer("")
	s.Use("acme", "120")
	s.WorkAt(endOfFebruary)
	_, err = s.Stripe.SendToStripe(s.t.Context(), first)
	s.refused(err, "no Stripe customer id")
	planetest.Same(s.t, "skipped for want of a customer", len(s.send(&choice{Since: at(endOfJanuary)}).Skipped), 2)
	planetest.Same(s.t, "warnings", strings.Count(s.Log(), "a statement is not sent to Stripe"), 2)

	s.setCustomer(s.customer)
	planetest.Same(s.t, "a dry run until March", len(s.send(&choice{Since: at(endOfJanuary), Until: at(endOfFebruary), DryRun: true}).Batches), 1)
	s.workAfter(time.Hour)
	s.billed()

	s.send(first)
	s.Work()
	s.billed("40 eur")
	planetest.Same(s.t, "a repeat", s.send(first).Skipped[0].Reason, "it has been queued before")
	s.send(&choice{Account: "acme", Since: at(endOfJanuary)})
	s.Work()
	s.billed("40 eur", "80 eur")
	event := planetest.Must(s.Admin.ListAuditEvents(s.t.Context(), &adminv1.ListAuditEventsRequest{Account: "acme"})).Events[0]
	planetest.Same(s.t, "the audit log", event.Action+" "+event.Detail, "stripe.send statement 2 to "+s.customer)
}

// manyAccounts gives each of them overage in January, and returns records that give them the customer.
func (s *seller) manyAccounts(count int) (withCustomers *adminv1.ImportAccountsRequest) {
	withCustomers = &adminv1.ImportAccountsRequest{}
	withUsage := &adminv1.ImportAccountsRequest{}
	for i := range count {
		id := fmt.Sprintf("a&b=%d [é]", i)
		withUsage.Accounts = append(withUsage.Accounts, &adminv1.AccountRecord{Id: id, Plan: "euro", Used: map[string]string{"units": "110"}})
		withCustomers.Accounts = append(withCustomers.Accounts, &adminv1.AccountRecord{Id: id, StripeCustomerId: s.customer})
	}
	planetest.Must(s.Admin.ImportAccounts(s.t.Context(), withUsage))
	return withCustomers
}

func sendingInPages(s *seller) {
	withCustomers := s.manyAccounts(130)
	s.WorkAt(endOfJanuary)
	planetest.Must(s.Admin.ImportAccounts(s.t.Context(), withCustomers))
	first := s.send(&choice{Since: at(endOfJanuary)})
	second := s.send(&choice{Since: at(endOfJanuary), PageToken: first.NextPageToken})
	planetest.Same(s.t, "the pages, and all that waits", []int{len(first.Batches), len(second.Batches), len(second.NextPageToken), len(s.batches("pending"))}, []int{100, 30, 0, 130})
}

func (s *seller) failedGauge() string {
	recorder := httptest.NewRecorder()
	s.Handler().ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	_, rest, _ := strings.Cut(recorder.Body.String(), "\nallot_stripe_failed_batches ")
	return strings.Fields(rest)[0]
}

func unknownCustomer(s *seller) {
	s.setCustomer("cus_mistyped")
	s.Use("acme", "110")
	s.WorkAt(endOfJanuary)
	s.is("failed", "Stripe has no customer cus_mistyped")
	planetest.Same(s.t, "the metric", s.failedGauge(), "1")
	s.setCustomer(s.customer)
	s.workAfter(time.Hour)
	s.billed()
	s.retry()
	s.is("sent", "")
	s.billed("40 eur")
	planetest.Same(s.t, "the metric", s.failedGauge(), "0")
}

func refusedCurrency(s *seller) {
	s.update(&adminv1.UpdateAccountRequest{Plan: "mixed"})
	s.Use("acme", "110")
	s.useTiles("1")
	s.failItems(func(r request, carryOut func() answer) answer {
		if strings.Contains(r.Body, "currency=isk") {
			return stripetest.Error(http.StatusBadRequest, "currency", "Invalid currency: isk")
		}
		return carryOut()
	})
	s.WorkAt(endOfJanuary)
	s.billed("40 eur")
	item := s.batches("failed")[0].Items[0]
	planetest.Same(s.t, "the item", item.State+": "+item.Note, "failed: Stripe refused the currency ISK (HTTP 400: Invalid currency: isk)")
	// Stripe still has the refusal under the first idempotency key.
	s.stripe.Fail(nil)
	s.retry()
	s.billed("40 eur", "500 isk")
}

func amountTooLarge(s *seller) {
	s.update(&adminv1.UpdateAccountRequest{Plan: "dear"})
	s.Use("acme", "1000000000")
	s.useTiles("1")
	s.WorkAt(endOfJanuary)
	s.is("failed", "too large")
	s.billed("100 eur")
}

func badChoices(s *seller) {
	for mention, chosen := range map[string]*choice{
		"exactly one way":      {Account: "acme"},
		"in exactly one":       {Account: "acme", Statements: []int32{1}, Since: at(endOfJanuary)},
		"need their account":   {Statements: []int32{1}},
		"only in a dry run":    {Account: "acme", Drafts: true},
		"until needs since":    {Account: "acme", Statements: []int32{1}, Until: at(endOfJanuary)},
		"not after since":      {Since: at(endOfJanuary), Until: at(endOfJanuary)},
		"years 1 to 9999":      {Since: &timestamppb.Timestamp{Seconds: 1 << 60}},
		"the most is 100":      {Account: "acme", Statements: make([]int32, 101)},
		"no final statement 7": {Account: "acme", Statements: []int32{7}},
		`no account "other"`:   {Account: "other", Statements: []int32{1}},
		"page token":           {Since: at(endOfJanuary), PageToken: "?"},
	} {
		_, err := s.Stripe.SendToStripe(s.t.Context(), chosen)
		s.refused(err, mention)
	}
	_, err := s.Stripe.RetryStripeBatches(s.t.Context(), &adminv1.RetryStripeBatchesRequest{Account: "acme", Statement: 1})
	s.refused(err, "nothing of statement 1")
	_, err = s.Stripe.ListStripeBatches(s.t.Context(), &adminv1.ListStripeBatchesRequest{State: "lost"})
	s.refused(err, "pending, sent or failed")
}
