package billing

import (
	"context"
	"math"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/paging"
	"github.com/allotproxy/allot/controlplane/internal/store"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// List reads a page of an account's statements, newest first. The first page has its drafts too.
func (b *Biller) List(ctx context.Context, request *adminv1.ListStatementsRequest) (*adminv1.ListStatementsResponse, error) {
	last := paging.Place{Numbers: [5]int64{math.MaxInt64}}
	if err := last.Parse(request.PageToken); err != nil {
		return nil, err
	}
	if _, err := b.deps.Ledger.Account(ctx, request.Account); err != nil {
		return nil, err
	}
	page := &adminv1.ListStatementsResponse{}
	err := b.deps.Ledger.ReadBills(ctx, []string{request.Account}, func(v *ledger.Valuer) {
		v.Tx.Query("SELECT number, statement FROM statements WHERE account = $1 AND number < $2 ORDER BY number DESC LIMIT $3",
			store.Args{request.Account, last.Numbers[0], paging.Size(request.PageSize)}, func(row store.Row) {
				var encoded []byte
				row.Scan(&last.Numbers[0], &encoded)
				page.Statements = append(page.Statements, decode(v.Tx, encoded))
			})
		if request.PageToken == "" {
			page.Drafts = b.drafts(v, request.Account)
		}
	})
	if len(page.Statements) > 0 && last.Numbers[0] > 1 {
		page.NextPageToken = last.Token()
	}
	return page, err
}
