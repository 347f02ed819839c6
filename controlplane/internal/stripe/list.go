package stripe

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/paging"
	"github.com/allotproxy/allot/controlplane/internal/store"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// List reads a page of batches, newest first.
func (e *Exporter) List(ctx context.Context, request *adminv1.ListStripeBatchesRequest) (*adminv1.ListStripeBatchesResponse, error) {
	switch request.State {
	case "", pending, sent, failed:
	default:
		return nil, refuse(ledger.Invalid, "a batch's state is pending, sent or failed")
	}
	last := paging.Place{Numbers: [5]int64{math.MaxInt64}}
	if err := cmp.Or(last.Parse(request.PageToken), e.checkAccount(ctx, request.Account)); err != nil {
		return nil, err
	}
	size := paging.Size(request.PageSize)
	where, args := "WHERE (queued_us, account, statement, part) < ($1, $2, $3, $4)", store.Args{last.Numbers[0], last.Text, last.Numbers[1], last.Numbers[2], size + 1}
	keep := func(column, value string) {
		if value != "" {
			args = append(args, value)
			where += fmt.Sprintf(" AND %s = $%d", column, len(args))
		}
	}
	keep("account", request.Account)
	keep("state", request.State)
	page := &adminv1.ListStripeBatchesResponse{}
	return page, e.deps.DB.Read(ctx, func(tx *store.Tx) error {
		batches := readBatches(tx, where+" ORDER BY queued_us DESC, account DESC, statement DESC, part DESC LIMIT $5", args...)
		if len(batches) > size {
			b := batches[size-1]
			batches, page.NextPageToken = batches[:size], (&paging.Place{Text: b.account, Numbers: [5]int64{b.queuedUS, b.statement, b.part}}).Token()
		}
		page.Batches = messages(batches)
		return nil
	})
}

// Failed counts the batches that wait for the seller.
func (e *Exporter) Failed(ctx context.Context) (count int64, err error) {
	err = e.deps.DB.Read(ctx, func(tx *store.Tx) error {
		tx.Get("SELECT count(*) FROM stripe_batches WHERE state = $1", store.Args{failed}, &count)
		return nil
	})
	return count, err
}

func messages(batches []*batch) (all []*adminv1.StripeBatch) {
	for _, b := range batches {
		message := &adminv1.StripeBatch{
			Account: b.account, Statement: int32(b.statement), Currency: b.Currency, StripeCustomerId: b.Customer, State: b.state,
			CreatesInvoice: b.CreatesInvoice, StripeInvoiceId: b.Invoice, QueuedAt: optionalTimestamp(b.queuedUS),
			Attempts: int32(b.Attempts), Failure: b.Failure, NextAttemptAt: optionalTimestamp(b.nextUS), Note: strings.Join(b.LeftBehind, "; "),
		}
		for _, it := range b.Items {
			state, note := sent, it.Note
			if it.StripeID == "" {
				state, note = b.state, cmp.Or(it.Note, b.Failure)
			}
			if note == "" && it.Unrounded != "" {
				note = fmt.Sprintf("rounded from %s %s, since Stripe charges fewer decimal places", it.Unrounded, b.Currency)
			}
			message.Items = append(message.Items, &adminv1.StripeItem{
				Id: it.ID, Line: int32(it.Line), Description: it.Description, Amount: it.Amount, MinorUnits: it.MinorUnits,
				PeriodStart: timestamppb.New(time.Unix(it.Start, 0)), PeriodEnd: timestamppb.New(time.Unix(it.End, 0)),
				State: state, StripeItemId: it.StripeID, Note: note, StripeCustomerId: cmp.Or(it.Customer, b.Customer),
			})
		}
		all = append(all, message)
	}
	return all
}

func optionalTimestamp(us int64) *timestamppb.Timestamp {
	if us == 0 {
		return nil
	}
	return timestamppb.New(time.UnixMicro(us))
}
