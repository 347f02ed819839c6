package stripe

import (
	"context"
	"fmt"

	sdk "github.com/stripe/stripe-go/v85"
)

// This file takes an unfinished batch away from the customers that its account used to have.

// leaveFormerCustomers deletes their items, so that the present customer can be sent them. An item on
// a finalised invoice has been billed, so it stays and is not sent again. `present` are the present customer's items.
func (a *attempt) leaveFormerCustomers(ctx context.Context, present map[string]*sdk.InvoiceItem) *failure {
	billed := map[*item]bool{}
	var leftBehind []string
	for _, former := range a.FormerCustomers {
		if former == a.Customer {
			continue
		}
		notes, err := a.stopInvoices(ctx, former)
		if err == nil {
			err = a.takeBackItems(ctx, former, billed)
		}
		// A mistyped id that has since been corrected was sent nothing.
		if err != nil && !isUnknownCustomer(err) {
			return a.explain(ctx, err, "to take back what the former customer "+former+" has")
		}
		leftBehind = append(leftBehind, notes...)
	}
	a.LeftBehind = leftBehind
	for _, it := range a.Items {
		if it.StripeID == "" || billed[it] || present[it.ID] != nil && present[it.ID].ID == it.StripeID {
			continue
		}
		// No list has it. It may have been deleted without an answer, or its customer may have been.
		found, err := a.api.V1InvoiceItems.Retrieve(ctx, it.StripeID, nil)
		if isMissing(err) {
			it.forget()
			continue
		}
		if err == nil && it.Customer != a.Customer {
			_, err = a.takeBack(ctx, it, found, it.Customer)
		}
		if err != nil {
			return a.explain(ctx, err, "to take back item "+it.StripeID)
		}
	}
	return nil
}

// stopInvoices sees to it that none of a former customer's drafts is collected, and says what is left.
func (a *attempt) stopInvoices(ctx context.Context, former string) (notes []string, err error) {
	if !a.CreatesInvoice {
		return nil, nil
	}
	invoices, err := a.listInvoices(ctx, former)
	for _, invoice := range invoices {
		fate := "is " + string(invoice.Status)
		if invoice.Status == sdk.InvoiceStatusDraft {
			fate = "is left in Stripe as a draft without these items, and is not collected: you can delete it"
		}
		if invoice.Status == sdk.InvoiceStatusDraft && invoice.AutoAdvance {
			if _, err := a.api.V1Invoices.Update(ctx, invoice.ID, &sdk.InvoiceUpdateParams{AutoAdvance: new(false)}); err != nil {
				return nil, err
			}
		}
		notes = append(notes, formerInvoice(invoice.ID, former, fate))
	}
	return notes, err
}

func formerInvoice(id, customer, fate string) string {
	return fmt.Sprintf("invoice %s of the former customer %s %s", id, customer, fate)
}

func (a *attempt) takeBackItems(ctx context.Context, former string, billed map[*item]bool) error {
	found, err := a.listItems(ctx, former)
	if err != nil {
		return err
	}
	for _, it := range a.Items {
		if found[it.ID] == nil {
			continue
		}
		stays, err := a.takeBack(ctx, it, found[it.ID], former)
		if err != nil {
			return err
		}
		billed[it] = billed[it] || stays
	}
	return nil
}

// takeBack reports whether a former customer's item stays with them. Stripe refuses
// to delete one whose invoice has just been finalised, so no race can bill it twice.
func (a *attempt) takeBack(ctx context.Context, it *item, found *sdk.InvoiceItem, former string) (stays bool, err error) {
	status := sdk.InvoiceStatusDraft
	if found.Invoice != nil {
		invoice, err := a.api.V1Invoices.Retrieve(ctx, found.Invoice.ID, nil)
		if err == nil {
			status = invoice.Status
		} else if !isMissing(err) {
			return false, err
		}
	}
	switch status {
	case sdk.InvoiceStatusVoid:
		if it.StripeID == found.ID {
			it.forget()
		}
	case sdk.InvoiceStatusDraft:
		if _, err := a.api.V1InvoiceItems.Delete(ctx, found.ID, nil); err != nil {
			return false, err
		}
		if it.StripeID == "" || it.StripeID == found.ID {
			it.forget()
		}
	default:
		a.adopt(it, found, former)
		it.Note = fmt.Sprintf("it stays with the former customer, whose invoice %s is already %s", it.Invoice, status)
		return true, nil
	}
	return false, nil
}

// forget makes an item unsent. Its idempotency key would only bring back the one that is gone.
func (it *item) forget() {
	it.StripeID, it.Customer, it.Invoice, it.Note, it.KeysSpent = "", "", "", "", it.KeysSpent+1
}
