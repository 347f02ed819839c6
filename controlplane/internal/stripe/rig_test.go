package stripe_test

import (
	"fmt"
	"net/http"
	"path"
	"reflect"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/internal/stripetest"
	"github.com/allotproxy/allot/controlplane/server"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const policy = `
version: 1
limits:
  units: {quota: month}
  tiles: {quota: month}
plans:
  euro:
    units: {max: 100, cap: soft, overage: {price: 0.40, per: 10, currency: EUR}}
    tiles: {max: 0, cap: soft, overage: {price: 1, currency: EUR}}
  mixed:
    units: {max: 100, cap: soft, overage: {price: 0.40, per: 10, currency: EUR}}
    tiles: {max: 0, cap: soft, overage: {price: 5, currency: ISK}}
  free: {units: 100, tiles: 0}
  dear:
    units: {max: 0, cap: soft, overage: {price: 1_000_000_000, currency: EUR}}
    tiles: {max: 0, cap: soft, overage: {price: 1, currency: EUR}}
routes: {default: {charge: {units: 1, tiles: 1}}}
`

const (
	// January's and February's statements turn final at these times.
	endOfJanuary  = "2027-02-01 01:00"
	endOfFebruary = "2027-03-01 01:00"

	items    = "invoiceitems"
	invoices = "invoices"
)

type (
	request = stripetest.Request
	answer  = stripetest.Answer
	choice  = adminv1.SendToStripeRequest
)

func TestStripe(t *testing.T) {
	servers := stripetest.StartServers(t)
	run := func(t *testing.T, fresh func(testing.TB) string, checks ...func(*seller)) {
		t.Helper()
		for _, check := range checks {
			t.Run(path.Ext(runtime.FuncForPC(reflect.ValueOf(check).Pointer()).Name())[1:], func(t *testing.T) {
				s := &seller{t: t}
				s.Plane, s.stripe = servers.Start(t, policy, server.Options{Database: fresh(t)})
				s.customer = s.stripe.NewCustomer()
				s.Create("acme", "euro")
				s.setCustomer(s.customer)
				check(s)
			})
		}
	}
	planetest.EachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		if run(t, fresh, racingReplicas, slowReplica); !detectingRaces() {
			run(t, fresh, linesBecomeItems, oldStatementsWait, sendingInPages, unknownCustomer, killedBeforeTheRecord)
		}
	})
	if detectingRaces() {
		return
	}
	// What these check does not depend on the database.
	run(t, planetest.SQLite, nothingToBill, changedTerms, refusedCurrency, amountTooLarge, badChoices,
		lostAnswer, replayedError, lateSuccess, retriesEnd, removedCustomer, restoredBackup, keyStaysSecret,
		ownInvoices, invoiceThroughLostAnswers, invoiceWaitsForEveryItem, deletedInvoice, moreThanAnInvoiceHolds, invoiceOfOnlyARefund,
		pendingItemsMove, itemsMoveToANewInvoice, releasedDraftIsStopped, billedItemsStay)
}

// detectingRaces leaves out the checks that do one thing at a time, which the race detector would only slow down.
func detectingRaces() bool {
	build, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// seller has an account acme on the plan euro, with a customer in Stripe.
type seller struct {
	*planetest.Plane
	t        *testing.T
	stripe   *stripetest.Stripe
	customer string
}

func (s *seller) update(change *adminv1.UpdateAccountRequest) {
	change.Id = "acme"
	planetest.Must(s.Admin.UpdateAccount(s.t.Context(), change))
}

func (s *seller) setCustomer(id string) {
	s.update(&adminv1.UpdateAccountRequest{StripeCustomerId: &id})
}

func (s *seller) useTiles(amount string) {
	s.Report(s.Admit(planetest.Use{Account: "acme", Limit: "tiles", Amount: amount}))
}

func (s *seller) refundJanuary(units string) {
	planetest.Must(s.Admin.Correct(s.t.Context(), &adminv1.CorrectRequest{
		Account: "acme", Limit: "units", Amount: "-" + units, Reason: "outage", IdempotencyKey: units, Period: at("2027-01-15 00:00"),
	}))
}

func (s *seller) createInvoices() {
	s.Options.StripeMode = "invoice"
	s.Restart()
}

func (s *seller) workAfter(wait time.Duration) {
	s.Pass(wait)
	s.Work()
}

// nextAttempt moves the clock to the pending batch's next attempt.
func (s *seller) nextAttempt() { s.workAfter(s.only().NextAttemptAt.AsTime().Sub(s.Now())) }

func (s *seller) send(chosen *choice) *adminv1.SendToStripeResponse {
	return planetest.Must(s.Stripe.SendToStripe(s.t.Context(), chosen))
}

func (s *seller) retry() {
	s.t.Helper()
	done := planetest.Must(s.Stripe.RetryStripeBatches(s.t.Context(), &adminv1.RetryStripeBatchesRequest{}))
	planetest.Same(s.t, "batches queued again", done.Queued, 1)
	s.Work()
}

func (s *seller) batches(state string) (all []*adminv1.StripeBatch) {
	for query := (&adminv1.ListStripeBatchesRequest{State: state, PageSize: 7}); ; {
		page := planetest.Must(s.Stripe.ListStripeBatches(s.t.Context(), query))
		if all, query.PageToken = append(all, page.Batches...), page.NextPageToken; query.PageToken == "" {
			return all
		}
	}
}

func (s *seller) only() *adminv1.StripeBatch {
	s.t.Helper()
	all := s.batches("")
	if len(all) != 1 {
		s.t.Fatalf("want one batch, got %v", all)
	}
	return all[0]
}

// is requires one batch, in a state and with a failure that mentions some words.
func (s *seller) is(state, mention string) {
	s.t.Helper()
	if b := s.only(); b.State != state || !strings.Contains(b.Failure, mention) || (mention == "") != (b.Failure == "") {
		s.t.Fatalf("want a batch that is %s with %q, got %v", state, mention, b)
	}
}

// billed requires the customer's items in Stripe, each such as "494 eur".
func (s *seller) billed(want ...string) {
	s.t.Helper()
	var got []string
	for _, item := range s.stripe.List(items, s.customer) {
		got = append(got, fmt.Sprint(item.Amount, " ", item.Currency))
	}
	planetest.Same(s.t, "the items in Stripe", got, want)
}

func (s *seller) refused(err error, mention string) {
	s.t.Helper()
	if !strings.Contains(fmt.Sprint(err), mention) {
		s.t.Errorf("got %v, want a refusal that mentions %q", err, mention)
	}
}

// failItems answers the requests that create items, and lets others through.
func (s *seller) failItems(fault stripetest.Fault) {
	s.stripe.Fail(func(r request, carryOut func() answer) answer {
		if !r.Creates(items) {
			return carryOut()
		}
		return fault(r, carryOut)
	})
}

func loseAnswer(_ request, carryOut func() answer) answer {
	carryOut()
	return answer{Status: http.StatusGatewayTimeout, Body: "<html>Gateway timeout</html>"}
}

func breakDown(request, func() answer) answer {
	return stripetest.Error(http.StatusInternalServerError, "", "Something went wrong")
}
