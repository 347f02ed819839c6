package alerts

import (
	"context"

	"github.com/allotproxy/allot/controlplane/internal/store"
)

// Trouble is what is wrong with delivery. The zero value is nothing.
type Trouble struct {
	// Retrying webhooks wait after a failed attempt. Failed ones have given up, and wait to be sent again.
	Retrying, Failed int64
	// Gone is true while nothing is sent, because the endpoint answered 410. That webhook is among the Failed.
	Gone bool
	// LastError is the result of the latest failed attempt that this replica knows of. It holds no credential.
	LastError string
}

// failure is a failed attempt that was made no earlier than atUS.
type failure struct {
	atUS   int64
	result string
}

// Trouble reads only the webhooks that are not delivered, so it can be called often.
func (o *Outbox) Trouble(ctx context.Context) (Trouble, error) {
	var trouble Trouble
	if !o.Wanted() {
		return trouble, nil
	}
	var last failure
	if own := o.lastFailure.Load(); own != nil {
		last = *own
	}
	var goneResult string
	err := o.deps.DB.Read(ctx, func(tx *store.Tx) error {
		tx.Query("SELECT state, result, count(*), max(raised_us), max(next_us) FROM deliveries WHERE next_us > 0 AND result <> '' GROUP BY state, result",
			nil, func(row store.Row) {
				var state string
				var found failure
				var count, nextUS int64
				if row.Scan(&state, &found.result, &count, &found.atUS, &nextUS); state == failed {
					trouble.Failed += count
				} else {
					trouble.Retrying += count
				}
				if nextUS == o.endpoint.mark {
					trouble.Gone, goneResult = true, found.result
				}
				// An attempt's time is not stored, but it came after its webhook was raised.
				if found.atUS > last.atUS {
					last = found
				}
			})
		return nil
	})
	switch {
	case err != nil:
		return Trouble{}, err
	case trouble.Gone:
		trouble.LastError = goneResult
	case trouble.Retrying+trouble.Failed > 0:
		trouble.LastError = last.result
	}
	return trouble, nil
}
