package stripe

import (
	"context"
	"fmt"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/store"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// Queue stores the batches of statements that turn final in a transaction. Without
// a key or a customer id a statement is passed over, and only Send can queue it later.
func (e *Exporter) Queue(tx *store.Tx, statements []*adminv1.Statement) {
	statements = slices.DeleteFunc(slices.Clone(statements), func(s *adminv1.Statement) bool { return len(s.Totals) == 0 })
	var batches []*batch
	for i, customer := range ledger.StripeCustomers(tx, accountsOf(statements)...) {
		if !e.Enabled() && customer == "" {
			continue
		}
		switch planned := e.plan(statements[i], customer); {
		case len(planned) == 0:
		case !e.Enabled():
			e.warnUnsent(tx, statements[i], "this replica has no Stripe key")
		case customer == "":
			e.warnUnsent(tx, statements[i], noCustomer)
		default:
			batches = append(batches, planned...)
		}
	}
	insertBatches(tx, batches, e.nowUS())
}

func (e *Exporter) warnUnsent(tx *store.Tx, statement *adminv1.Statement, reason string) {
	tx.AfterCommit(func() {
		e.deps.Logger.Warn("a statement is not sent to Stripe", "account", statement.Account, "statement", statement.Number, "reason", reason)
	})
}

func accountsOf(statements []*adminv1.Statement) []string {
	accounts := make([]string, len(statements))
	for i, statement := range statements {
		accounts[i] = statement.Account
	}
	return accounts
}

// Retry gives failed batches all their attempts again.
func (e *Exporter) Retry(ctx context.Context, actor string, request *adminv1.RetryStripeBatchesRequest) (*adminv1.RetryStripeBatchesResponse, error) {
	switch {
	case request.Statement != 0 && request.Account == "":
		return nil, refuse(ledger.Invalid, "a statement's number needs its account")
	case !e.Enabled():
		return nil, errNoKey
	}
	if err := e.checkAccount(ctx, request.Account); err != nil {
		return nil, err
	}
	response := &adminv1.RetryStripeBatchesResponse{}
	err := e.deps.DB.Write(ctx, func(tx *store.Tx) error {
		// Rows are written in one order, so that two calls cannot deadlock.
		batches := readBatches(tx, "WHERE state = $1 AND (account = $2 OR $2 = '') AND (statement = $3 OR $3 = 0) ORDER BY account, statement, part",
			failed, request.Account, int64(request.Statement))
		if len(batches) == 0 && request.Statement != 0 {
			return refuse(ledger.Conflict, "nothing of statement %d of account %q has failed", request.Statement, request.Account)
		}
		for _, b := range batches {
			if b.state, b.nextUS, b.Attempts = pending, e.nowUS(), 0; b.save(tx) {
				e.deps.Ledger.NoteIn(tx, actor, "stripe.retry", b.account, fmt.Sprintf("statement %d in %s", b.statement, b.Currency))
				response.Queued++
			}
		}
		return nil
	})
	return response, err
}

// checkAccount passes an empty id, which means every account.
func (e *Exporter) checkAccount(ctx context.Context, id string) (err error) {
	if id != "" {
		_, err = e.deps.Ledger.Account(ctx, id)
	}
	return err
}
