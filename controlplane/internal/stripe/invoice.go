package stripe

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	sdk "github.com/stripe/stripe-go/v85"
)

const invoiceMetadata = "allot_invoice"

func (b *batch) invoiceTag() string {
	return digest(fmt.Sprintf("%q %d %s %d", b.account, b.statement, b.Currency, b.part))
}

// listInvoices gives those that were made for the batch, of one customer.
func (a *attempt) listInvoices(ctx context.Context, customer string) (invoices []*sdk.Invoice, _ error) {
	params := &sdk.InvoiceListParams{ListParams: fullPages(), Customer: &customer, CreatedRange: a.createdSince()}
	for found, err := range a.api.V1Invoices.List(ctx, params).All(ctx) {
		if err != nil {
			return nil, err
		}
		if found.Metadata[invoiceMetadata] == a.invoiceTag() {
			invoices = append(invoices, found)
		}
	}
	return invoices, nil
}

func (a *attempt) findInvoices(ctx context.Context) error {
	invoices, err := a.listInvoices(ctx, a.Customer)
	for _, found := range invoices {
		if a.Invoice = cmp.Or(a.Invoice, found.ID); found.Status == sdk.InvoiceStatusDraft {
			a.drafts = append(a.drafts, found)
		} else {
			a.closed++
		}
	}
	return err
}

// openInvoice finds or makes a draft for the items to name. An invoice that took in
// pending items instead would also take the seller's own, and could lose ours to a subscription's.
func (a *attempt) openInvoice(ctx context.Context) *failure {
	if len(a.drafts) > 0 {
		a.Invoice = a.drafts[0].ID
		return nil
	}
	params := &sdk.InvoiceCreateParams{
		Customer: &a.Customer, Currency: new(strings.ToLower(a.Currency)), Metadata: a.metadata(invoiceMetadata, a.invoiceTag()),
		AutoAdvance: new(false), PendingInvoiceItemsBehavior: new("exclude"),
	}
	params.SetIdempotencyKey(fmt.Sprintf("allot-invoice-%s-%d-%d", digest(a.invoiceTag()+a.Customer), a.closed, a.InvoiceKeysSpent))
	created, err := a.api.V1Invoices.Create(ctx, params)
	if err == nil && created.ID == "" {
		err = errNoID
	}
	if err != nil {
		return a.spend(&a.InvoiceKeysSpent, a.explain(ctx, err, "the invoice"))
	}
	// From here on the invoice is found by its metadata. If the seller deletes it, its key would only bring back its id.
	a.InvoiceKeysSpent++
	a.Invoice, a.drafts = created.ID, append(a.drafts, created)
	return nil
}

// releaseInvoices lets Stripe finalise and collect the drafts, now that they have all their items.
func (a *attempt) releaseInvoices(ctx context.Context) *failure {
	for _, draft := range a.drafts {
		if draft.AutoAdvance || !slices.ContainsFunc(a.Items, func(it *item) bool { return it.Invoice == draft.ID }) {
			continue
		}
		// Repeating this is harmless, so the library's random idempotency key will do.
		if _, err := a.api.V1Invoices.Update(ctx, draft.ID, &sdk.InvoiceUpdateParams{AutoAdvance: new(true)}); err != nil {
			return a.explain(ctx, err, "to collect invoice "+draft.ID)
		}
	}
	return nil
}
