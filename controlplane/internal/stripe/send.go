package stripe

import (
	"context"
	"fmt"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/paging"
	"github.com/allotproxy/allot/controlplane/internal/store"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const statementsInCall = 100

// Why a statement is skipped.
const (
	noCustomer    = "the account has no Stripe customer id"
	nothingToBill = "it has no priced line other than zero"
	alreadyQueued = "it has been queued before"
)

// Send queues the statements that the seller picks, or in a dry run shows what they would become.
func (e *Exporter) Send(ctx context.Context, actor string, request *adminv1.SendToStripeRequest) (*adminv1.SendToStripeResponse, error) {
	if err := checkChoice(request); err != nil {
		return nil, err
	}
	if !request.DryRun && !e.Enabled() {
		return nil, errNoKey
	}
	err := e.checkAccount(ctx, request.Account)
	if err != nil {
		return nil, err
	}
	var statements []*adminv1.Statement
	response := &adminv1.SendToStripeResponse{}
	switch {
	case request.Drafts:
		statements, err = e.drafts(ctx, request.Account)
	case request.Since == nil:
		statements, err = e.numbered(ctx, request.Account, request.Statements)
	default:
		statements, response.NextPageToken, err = e.finalBetween(ctx, request)
	}
	if err != nil {
		return nil, err
	}
	transact := e.deps.DB.Write
	if request.DryRun {
		transact = e.deps.DB.Read
	}
	return response, transact(ctx, func(tx *store.Tx) error { return e.send(tx, actor, request, statements, response) })
}

func checkChoice(request *adminv1.SendToStripeRequest) error {
	ways := 0
	for _, chosen := range []bool{len(request.Statements) > 0, request.Since != nil, request.Drafts} {
		if chosen {
			ways++
		}
	}
	invalid := func(at *timestamppb.Timestamp) bool { return at != nil && !at.IsValid() }
	switch {
	case ways != 1:
		return refuse(ledger.Invalid, "pick statements in exactly one way: by their numbers, by the time since which they turned final, or as the drafts")
	case request.Since == nil && request.Account == "":
		return refuse(ledger.Invalid, "statements' numbers and drafts need their account")
	case len(request.Statements) > statementsInCall:
		return refuse(ledger.Invalid, "%d statements are named, and the most is %d", len(request.Statements), statementsInCall)
	case request.Drafts && !request.DryRun:
		return refuse(ledger.Invalid, "a draft can still change, so it can be shown only in a dry run")
	case invalid(request.Since) || invalid(request.Until):
		return refuse(ledger.Invalid, "since and until must be in the years 1 to 9999")
	case request.Until != nil && request.Since == nil:
		return refuse(ledger.Invalid, "until needs since")
	case request.Until != nil && !request.Until.AsTime().After(request.Since.AsTime()):
		return refuse(ledger.Invalid, "until is not after since")
	}
	return nil
}

func (e *Exporter) send(tx *store.Tx, actor string, request *adminv1.SendToStripeRequest, statements []*adminv1.Statement, response *adminv1.SendToStripeResponse) error {
	accounts, named := accountsOf(statements), request.Since == nil
	if !request.DryRun {
		tx.LockAccounts(accounts...)
	}
	for i, customer := range ledger.StripeCustomers(tx, accounts...) {
		s, reason := statements[i], ""
		batches := e.plan(s, customer)
		switch {
		case len(batches) == 0:
			reason = nothingToBill
		case tx.Get("SELECT part FROM stripe_batches WHERE account = $1 AND statement = $2 LIMIT 1", store.Args{s.Account, int64(s.Number)}, new(int64)):
			reason = alreadyQueued
		case customer == "" && named && !request.DryRun:
			return refuse(ledger.Conflict, "account %q has no Stripe customer id: give it one first", s.Account)
		case customer == "":
			reason = noCustomer
		case !request.DryRun:
			insertBatches(tx, batches, e.nowUS())
			e.deps.Ledger.NoteIn(tx, actor, "stripe.send", s.Account, fmt.Sprintf("statement %d to %s", s.Number, customer))
		}
		if reason == "" {
			response.Batches = append(response.Batches, messages(batches)...)
		} else if named || reason == noCustomer {
			response.Skipped = append(response.Skipped, &adminv1.SkippedStatement{Account: s.Account, Statement: s.Number, Reason: reason})
		}
	}
	return nil
}

func (e *Exporter) drafts(ctx context.Context, account string) ([]*adminv1.Statement, error) {
	page, err := e.deps.Statements(ctx, &adminv1.ListStatementsRequest{Account: account, PageSize: 1})
	return page.GetDrafts(), err
}

func (e *Exporter) numbered(ctx context.Context, account string, numbers []int32) (statements []*adminv1.Statement, err error) {
	err = e.deps.DB.Read(ctx, func(tx *store.Tx) error {
		for _, number := range slices.Compact(slices.Sorted(slices.Values(numbers))) {
			found := readStatements(tx, "WHERE account = $1 AND number = $2", account, int64(number))
			if len(found) == 0 {
				return refuse(ledger.NotFound, "account %q has no final statement %d", account, number)
			}
			statements = append(statements, found...)
		}
		return nil
	})
	return statements, err
}

func (e *Exporter) finalBetween(ctx context.Context, request *adminv1.SendToStripeRequest) (statements []*adminv1.Statement, next string, err error) {
	last, untilUS := paging.Place{Numbers: [5]int64{request.Since.AsTime().UnixMicro()}}, int64(math.MaxInt64)
	if err := last.Parse(request.PageToken); err != nil {
		return nil, "", err
	}
	if request.Until != nil {
		untilUS = request.Until.AsTime().UnixMicro()
	}
	where, args := "WHERE (final_us, account, number) > ($1, $2, $3) AND final_us < $4", store.Args{last.Numbers[0], last.Text, last.Numbers[1], untilUS, statementsInCall}
	if request.Account != "" {
		where, args = where+" AND account = $6", append(args, request.Account)
	}
	err = e.deps.DB.Read(ctx, func(tx *store.Tx) error {
		statements = readStatements(tx, where+" ORDER BY final_us, account, number LIMIT $5", args...)
		return nil
	})
	if len(statements) == statementsInCall {
		s := statements[len(statements)-1]
		next = (&paging.Place{Text: s.Account, Numbers: [5]int64{s.FinalAt.AsTime().UnixMicro(), int64(s.Number)}}).Token()
	}
	return statements, next, err
}

func readStatements(tx *store.Tx, rest string, args ...any) (statements []*adminv1.Statement) {
	tx.Query("SELECT statement FROM statements "+rest, args, func(row store.Row) {
		var encoded []byte
		statement := &adminv1.Statement{}
		row.Scan(&encoded)
		tx.Fail(proto.Unmarshal(encoded, statement))
		statements = append(statements, statement)
	})
	return statements
}
