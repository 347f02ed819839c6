package stripe

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"time"

	sdk "github.com/stripe/stripe-go/v85"
)

const (
	itemMetadata = "allot_item"
	tooLarge     = "the amount is too large for Stripe"

	// reconcileFor is how long Stripe gets to finish a request that it answered with a 500,
	// before one with a new idempotency key follows.
	reconcileFor = time.Hour
	// clockSlack covers the difference between Stripe's clock and ours.
	clockSlack = 24 * time.Hour
)

// attempt is one try at a batch. It notes its progress in the batch.
type attempt struct {
	*batch
	api    *sdk.Client
	logger *slog.Logger

	// drafts are the batch's invoices that can still take items, and closed counts its others.
	drafts []*sdk.Invoice
	closed int
}

func (a *attempt) run(ctx context.Context) *failure {
	for _, it := range a.unsent() {
		it.Note = ""
	}
	if a.Customer == "" {
		return &failure{refused, noCustomer}
	}
	if f := a.lookUp(ctx); f != nil {
		return f
	}
	if a.CreatesInvoice && len(a.unsent()) > 0 {
		if f := a.openInvoice(ctx); f != nil {
			return f
		}
	}
	var refusal *failure
	for _, it := range a.unsent() {
		f := a.create(ctx, it)
		if f == nil {
			continue
		}
		// A refusal may be for this item alone, so the others still go.
		if it.Note = f.message; f.kind != refused {
			return f
		}
		refusal = cmp.Or(refusal, f)
	}
	if refusal != nil {
		return refusal
	}
	return a.releaseInvoices(ctx)
}

// lookUp finds what Stripe already has of the batch. It lists, since Stripe's search lags behind its writes.
func (a *attempt) lookUp(ctx context.Context) *failure {
	customers := []string{a.Customer}
	for _, former := range a.FormerCustomers {
		if former != a.Customer {
			customers = append(customers, former)
		}
	}
	for _, customer := range customers {
		err := a.findItems(ctx, customer)
		if err == nil && a.CreatesInvoice {
			err = a.findInvoices(ctx, customer)
		}
		// A mistyped id that has since been corrected was sent nothing.
		if err != nil && (customer == a.Customer || !isUnknownCustomer(err)) {
			return a.explain(ctx, err, "to list what the customer has")
		}
	}
	return nil
}

func (a *attempt) findItems(ctx context.Context, customer string) error {
	wanted := map[string]*item{}
	for _, it := range a.unsent() {
		wanted[it.ID] = it
	}
	params := &sdk.InvoiceItemListParams{ListParams: fullPages(), Customer: &customer, CreatedRange: a.createdSince()}
	for found, err := range a.api.V1InvoiceItems.List(ctx, params).All(ctx) {
		if err != nil {
			return err
		}
		it := wanted[found.Metadata[itemMetadata]]
		if it == nil {
			continue
		}
		if it.StripeID = found.ID; found.Invoice != nil {
			it.Invoice = found.Invoice.ID
		}
		if found.Amount != it.MinorUnits {
			it.Note = fmt.Sprintf("Stripe already had this item, for %d minor units and not %d; it was left as it is", found.Amount, it.MinorUnits)
			a.logger.Warn("an item in Stripe differs from its statement", "item", found.ID, "difference", it.Note)
		}
	}
	return nil
}

func fullPages() sdk.ListParams { return sdk.ListParams{Limit: new(int64(100))} }

func (a *attempt) createdSince() *sdk.RangeQueryParams {
	return &sdk.RangeQueryParams{GreaterThanOrEqual: time.Unix(a.Since, 0).Add(-clockSlack).Unix()}
}

func (a *attempt) create(ctx context.Context, it *item) *failure {
	if it.MinorUnits == 0 {
		return &failure{refused, tooLarge}
	}
	params := &sdk.InvoiceItemCreateParams{
		Customer: &a.Customer, Amount: &it.MinorUnits, Currency: new(strings.ToLower(a.Currency)), Description: &it.Description,
		Period:   &sdk.InvoiceItemCreatePeriodParams{Start: &it.Start, End: &it.End},
		Metadata: a.metadata(itemMetadata, it.ID),
	}
	if a.CreatesInvoice {
		params.Invoice = &a.Invoice
	}
	params.SetIdempotencyKey(fmt.Sprintf("allot-item-%s-%d", it.ID, it.KeysSpent))
	created, err := a.api.V1InvoiceItems.Create(ctx, params)
	if err == nil && created.ID == "" {
		err = errNoID
	}
	if err != nil {
		return a.spend(&it.KeysSpent, a.explain(ctx, err, "the item"))
	}
	it.StripeID, it.Invoice = created.ID, a.Invoice
	return nil
}

func (a *attempt) metadata(name, id string) map[string]string {
	return map[string]string{name: id, "allot_account": a.account, "allot_statement": strconv.FormatInt(a.statement, 10)}
}

// spend moves on from an idempotency key under which Stripe would repeat a failure. Any
// other key stays, so that a request that is still on its way cannot make a second object.
func (a *attempt) spend(keysSpent *int, f *failure) *failure {
	if f.kind == refused || f.kind == replayed && a.wait() >= reconcileFor {
		*keysSpent++
	}
	return f
}
