package stripe

import (
	"encoding/json"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
)

// The states of a batch, and of an item.
const (
	pending = "pending"
	sent    = "sent"
	failed  = "failed"
)

// batch is a row of stripe_batches. One replica at a time works on it.
type batch struct {
	account                    string
	statement, part            int64
	state                      string
	queuedUS, revision, nextUS int64
	content
}

// content is stored as JSON.
type content struct {
	Currency string  `json:"currency"`
	Items    []*item `json:"items"`
	// Since is the start of the statement's earliest period, in seconds. Stripe has nothing of it from before.
	Since    int64  `json:"since"`
	Customer string `json:"customer"`
	// FormerCustomers may have been sent items before the account's id changed.
	FormerCustomers []string `json:"formerCustomers,omitempty"`

	CreatesInvoice bool   `json:"createsInvoice,omitempty"`
	Invoice        string `json:"invoice,omitempty"`
	// InvoiceKeysSpent is to the invoice what KeysSpent is to an item.
	InvoiceKeysSpent int `json:"invoiceKeysSpent,omitempty"`
	// LeftBehind says what becomes of each invoice that was made for a former customer.
	LeftBehind []string `json:"leftBehind,omitempty"`

	Attempts int    `json:"attempts,omitempty"`
	Failure  string `json:"failure,omitempty"`
}

type item struct {
	ID          string `json:"id"`
	Line        int    `json:"line"`
	Description string `json:"description"`
	Amount      string `json:"amount"`
	// Unrounded is the line's amount, if Stripe cannot charge exactly that.
	Unrounded string `json:"unrounded,omitempty"`
	// MinorUnits is zero only if the amount is too large.
	MinorUnits int64 `json:"minorUnits"`
	// Start and End are in seconds, and both inclusive.
	Start int64 `json:"start"`
	End   int64 `json:"end"`

	// KeysSpent counts the idempotency keys under which Stripe would only repeat an error.
	KeysSpent int    `json:"keysSpent,omitempty"`
	StripeID  string `json:"stripeId,omitempty"`
	Customer  string `json:"customer,omitempty"`
	Invoice   string `json:"invoice,omitempty"`
	Note      string `json:"note,omitempty"`
}

func (b *batch) unsent() []*item {
	return slices.DeleteFunc(slices.Clone(b.Items), func(it *item) bool { return it.StripeID != "" })
}

// billTo remembers the customer that it replaces, if Stripe may have heard of it.
func (b *batch) billTo(customer string) {
	if customer == b.Customer {
		return
	}
	if b.Customer != "" && b.revision > 0 && !slices.Contains(b.FormerCustomers, b.Customer) {
		b.FormerCustomers = append(b.FormerCustomers, b.Customer)
	}
	if b.Invoice != "" {
		b.LeftBehind = append(b.LeftBehind, formerInvoice(b.Invoice, b.Customer, "is still in Stripe"))
	}
	b.Customer, b.Invoice = customer, ""
}

const batchColumns = "account, statement, part, state, queued_us, revision, next_us, content"

// readBatches takes the rest of a query, from its WHERE on.
func readBatches(tx *store.Tx, rest string, args ...any) (batches []*batch) {
	tx.Query("SELECT "+batchColumns+" FROM stripe_batches "+rest, args, func(row store.Row) {
		b := &batch{}
		var encoded string
		row.Scan(&b.account, &b.statement, &b.part, &b.state, &b.queuedUS, &b.revision, &b.nextUS, &encoded)
		tx.Fail(json.Unmarshal([]byte(encoded), &b.content))
		batches = append(batches, b)
	})
	return batches
}

// insertBatches makes batches pending and due. The caller holds their accounts' locks.
func insertBatches(tx *store.Tx, batches []*batch, nowUS int64) {
	rows := make([]store.Args, len(batches))
	for i, b := range batches {
		b.state, b.queuedUS, b.nextUS = pending, nowUS, nowUS
		rows[i] = store.Args{b.account, b.statement, b.part, b.state, b.queuedUS, b.revision, b.nextUS, b.encode(tx)}
	}
	tx.ExecMany("INSERT INTO stripe_batches ("+batchColumns+") VALUES ($1, $2, $3, $4, $5, $6, $7, $8)", rows)
}

// save reports false, and writes nothing, if the row has changed since it was read.
func (b *batch) save(tx *store.Tx) bool {
	b.revision++
	return tx.Exec(`UPDATE stripe_batches SET revision = $4, state = $5, next_us = $6, content = $7
		WHERE account = $1 AND statement = $2 AND part = $3 AND revision + 1 = $4`,
		b.account, b.statement, b.part, b.revision, b.state, b.nextUS, b.encode(tx)) > 0
}

func (b *batch) encode(tx *store.Tx) string {
	encoded, err := json.Marshal(b.content)
	tx.Fail(err)
	return string(encoded)
}
