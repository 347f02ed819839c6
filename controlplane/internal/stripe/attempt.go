package stripe

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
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

	// drafts are the batch's invoices of the present customer that can still take items, and closed counts its others.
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

// lookUp finds what the customer already has of the batch. It lists, since Stripe's search lags behind its writes.
func (a *attempt) lookUp(ctx context.Context) *failure {
	found, err := a.listItems(ctx, a.Customer)
	if err == nil && a.CreatesInvoice {
		err = a.findInvoices(ctx)
	}
	if err != nil {
		return a.explain(ctx, err, "to list what the customer has")
	}
	if len(a.FormerCustomers) > 0 {
		if f := a.leaveFormerCustomers(ctx, found); f != nil {
			return f
		}
	}
	for _, it := range a.unsent() {
		if existing := found[it.ID]; existing != nil {
			a.adopt(it, existing, a.Customer)
		}
	}
	return nil
}

// listItems gives the batch's items that a customer has, by our ids.
func (a *attempt) listItems(ctx context.Context, customer string) (map[string]*sdk.InvoiceItem, error) {
	items := map[string]*sdk.InvoiceItem{}
	params := &sdk.InvoiceItemListParams{ListParams: fullPages(), Customer: &customer, CreatedRange: a.createdSince()}
	for found, err := range a.api.V1InvoiceItems.List(ctx, params).All(ctx) {
		if err != nil {
			return nil, err
		}
		if id := found.Metadata[itemMetadata]; slices.ContainsFunc(a.Items, func(it *item) bool { return it.ID == id }) {
			items[id] = found
		}
	}
	return items, nil
}

// adopt takes an item that Stripe already has as sent.
func (a *attempt) adopt(it *item, found *sdk.InvoiceItem, customer string) {
	if it.StripeID, it.Customer, it.Invoice = found.ID, customer, ""; found.Invoice != nil {
		it.Invoice = found.Invoice.ID
	}
	if found.Amount != it.MinorUnits {
		it.Note = fmt.Sprintf("Stripe already had this item, for %d minor units and not %d; it was left as it is", found.Amount, it.MinorUnits)
		a.logger.Warn("an item in Stripe differs from its statement", "item", found.ID, "difference", it.Note)
	}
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
	it.StripeID, it.Customer, it.Invoice = created.ID, a.Customer, a.Invoice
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
