package alerts

import (
	"context"
	"math"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/paging"
	"github.com/allotproxy/allot/controlplane/internal/store"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// List reads a page of deliveries, newest first.
func (o *Outbox) List(ctx context.Context, request *adminv1.ListDeliveriesRequest) (*adminv1.ListDeliveriesResponse, error) {
	switch request.State {
	case "", pending, delivered, failed:
	default:
		return nil, &ledger.Error{Code: ledger.Invalid, Message: "a delivery's state is pending, delivered or failed"}
	}
	last := paging.Place{Numbers: [5]int64{math.MaxInt64}}
	if err := last.Parse(request.PageToken); err != nil {
		return nil, err
	}
	size := paging.Size(request.PageSize)
	where, args := "(raised_us, id) < ($1, $2) AND (state = $3 OR $3 = '')", store.Args{last.Numbers[0], last.Text, request.State, size + 1}
	if request.Account != "" {
		if _, err := o.deps.Ledger.Account(ctx, request.Account); err != nil {
			return nil, err
		}
		where, args = where+" AND account = $5", append(args, request.Account)
	}
	page := &adminv1.ListDeliveriesResponse{}
	err := o.deps.DB.Read(ctx, func(tx *store.Tx) error {
		gone := o.Wanted() && o.isMarked(tx)
		tx.Query("SELECT id, type, account, raised_us, state, attempts, result, next_us FROM deliveries WHERE "+where+
			" ORDER BY raised_us DESC, id DESC LIMIT $4", args, func(row store.Row) {
			if len(page.Deliveries) == size {
				page.NextPageToken = last.Token()
				return
			}
			d := &adminv1.Delivery{}
			var attempts, nextUS int64
			row.Scan(&d.Id, &d.Type, &d.Account, &last.Numbers[0], &d.State, &attempts, &d.LastResult, &nextUS)
			last.Text, d.RaisedAt, d.Attempts = d.Id, timestamppb.New(utc(last.Numbers[0])), int32(attempts)
			if d.State == pending && !gone {
				d.NextAttemptAt = timestamppb.New(utc(nextUS))
			}
			page.Deliveries = append(page.Deliveries, d)
		})
		return nil
	})
	return page, err
}
