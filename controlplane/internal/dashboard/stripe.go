package dashboard

import (
	"net/http"
	"net/url"
	"slices"
	"strconv"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const (
	batchesOnAccount = 6
	batchesInPage    = 25
)

// stripeView is a page of batches, of all accounts or of one.
type stripeView struct {
	Enabled        bool
	Account, State string
	// Unsent is what the statements on an account's page that were never queued would become.
	Unsent, Batches []*adminv1.StripeBatch
	Next            string
}

// batchTable is a table of batches, with what its forms need of the page.
type batchTable struct {
	page
	Batches []*adminv1.StripeBatch
}

func newBatchTable(on page, lists ...[]*adminv1.StripeBatch) batchTable {
	return batchTable{on, slices.Concat(lists...)}
}

func (d *Dashboard) stripePage(v *visit) error {
	view := stripeView{Enabled: d.Stripe.Enabled(), Account: v.query("id"), State: v.query("state")}
	page, err := d.Stripe.List(v.Context(), &adminv1.ListStripeBatchesRequest{
		Account: view.Account, State: view.State, PageSize: batchesInPage, PageToken: v.query("after"),
	})
	if err != nil {
		return err
	}
	if view.Batches = page.Batches; page.NextPageToken != "" {
		view.Next = "/stripe?" + url.Values{"id": {view.Account}, "state": {view.State}, "after": {page.NextPageToken}}.Encode()
	}
	return v.render(http.StatusOK, "stripe", "Stripe", view)
}

func (d *Dashboard) accountStripe(v *visit, account string, shown []*adminv1.Statement) (stripeView, error) {
	view := stripeView{Enabled: d.Stripe.Enabled(), Account: account}
	page, err := d.Stripe.List(v.Context(), &adminv1.ListStripeBatchesRequest{Account: account, PageSize: batchesOnAccount})
	if err != nil {
		return view, err
	}
	if view.Batches = page.Batches; page.NextPageToken != "" {
		view.Next = v.with("/stripe")
	}
	dryRun := &adminv1.SendToStripeRequest{Account: account, DryRun: true}
	for _, statement := range shown {
		dryRun.Statements = append(dryRun.Statements, statement.Number)
	}
	if len(shown) == 0 {
		return view, nil
	}
	planned, err := d.Stripe.Send(v.Context(), actor, dryRun)
	view.Unsent = planned.GetBatches()
	return view, err
}

func (d *Dashboard) sendToStripe(v *visit, account string) (outcome, error) {
	number, err := postedStatement(v)
	if err == nil {
		_, err = d.Stripe.Send(v.Context(), actor, &adminv1.SendToStripeRequest{Account: account, Statements: []int32{number}})
	}
	return outcome{done: "stripe"}, err
}

func (d *Dashboard) retryStripe(v *visit, account string) (outcome, error) {
	number, err := postedStatement(v)
	if err == nil {
		_, err = d.Stripe.Retry(v.Context(), actor, &adminv1.RetryStripeBatchesRequest{Account: account, Statement: number})
	}
	return outcome{done: "stripe"}, err
}

func postedStatement(v *visit) (int32, error) {
	number, err := strconv.ParseInt(v.PostFormValue("statement"), 10, 32)
	if err != nil || number < 1 {
		return 0, problem{http.StatusBadRequest, "the form names no statement"}
	}
	return int32(number), nil
}
