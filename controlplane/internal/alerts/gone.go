package alerts

import (
	"context"

	"github.com/allotproxy/allot/controlplane/internal/store"
)

// An endpoint that answers 410 gets nothing more. That webhook fails, with the endpoint's mark as its
// next_us, and the others wait for as long as the mark is there. So every replica stops, a restart
// changes nothing, and sending that webhook again is what resumes.

// neverUS, in the year 9000, is the next_us of a failed delivery, and endpoints' marks lie above it.
// Unlike zero it is in the index of due deliveries, so the failed are found without reading the delivered.
const neverUS int64 = 221_845_392_000_000_000

// isGone reports whether the endpoint is marked. A webhook with another endpoint's mark goes to this one.
func (o *Outbox) isGone(ctx context.Context) (bool, error) {
	var marked string
	var moved bool
	err := o.deps.DB.Read(ctx, func(tx *store.Tx) error {
		tx.Query("SELECT id, next_us FROM deliveries WHERE next_us > 0 AND next_us > $1", store.Args{neverUS}, func(row store.Row) {
			var id string
			var mark int64
			if row.Scan(&id, &mark); mark == o.endpoint.mark {
				marked = id
			} else {
				moved = true
			}
		})
		return nil
	})
	if err == nil && moved {
		err = o.deps.DB.Write(ctx, func(tx *store.Tx) error {
			tx.Exec("UPDATE deliveries SET state = $3, attempts = 0, next_us = $4 WHERE next_us > 0 AND next_us > $1 AND next_us <> $2",
				neverUS, o.endpoint.mark, pending, o.nowUS())
			return nil
		})
	}
	if err != nil {
		return false, err
	}
	gone := marked != ""
	switch wasGone := o.gone.Swap(gone); {
	case gone && !wasGone:
		o.deps.Logger.Error("the webhook endpoint answered 410 Gone, so webhooks are kept and not sent", "resume", "allot webhooks --resend "+marked)
	case wasGone && !gone:
		o.deps.Logger.Info("webhooks are being sent again")
	}
	return gone, nil
}

// isMarked reports whether some webhook has the endpoint's mark. Of those that get 410 together, only the first takes it.
func (o *Outbox) isMarked(tx *store.Tx) bool {
	var id string
	return tx.Get("SELECT id FROM deliveries WHERE next_us > 0 AND next_us = $1 LIMIT 1", store.Args{o.endpoint.mark}, &id)
}
