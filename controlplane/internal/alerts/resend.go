package alerts

import (
	"context"
	"fmt"
	"regexp"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/store"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

var deliveryID = regexp.MustCompile(`^msg_[0-9a-f]{32}$`)

// Resend gives a failed delivery all its attempts again, with the same id and body. If that one
// marks the endpoint as gone, the others follow it.
func (o *Outbox) Resend(ctx context.Context, actor, id string) (*adminv1.Delivery, error) {
	if !deliveryID.MatchString(id) {
		return nil, refuse(ledger.Invalid, `a webhook's id is "msg_" and 32 hex digits, as allot webhooks lists it`)
	}
	if !o.Wanted() {
		return nil, refuse(ledger.Conflict, "the control plane has no --webhook-url, so there is nowhere to send the webhook")
	}
	d := &adminv1.Delivery{Id: id}
	err := o.deps.DB.Write(ctx, func(tx *store.Tx) error {
		var raisedUS, bodyBytes int64
		found := tx.Get("SELECT type, account, raised_us, state, result, length(body) FROM deliveries WHERE id = $1", store.Args{id},
			&d.Type, &d.Account, &raisedUS, &d.State, &d.LastResult, &bodyBytes)
		switch {
		case !found:
			return refuse(ledger.NotFound, "there is no webhook "+id+" among those of the last 30 days")
		case d.State != failed:
			return refuse(ledger.Conflict, fmt.Sprintf("webhook %s is %s, and only a failed one can be sent again", id, d.State))
		case bodyBytes == 0:
			return refuse(ledger.Conflict, "webhook "+id+" failed under an earlier release, which did not keep its body")
		}
		nowUS := o.nowUS()
		if tx.Exec("UPDATE deliveries SET state = $2, attempts = 0, next_us = $3 WHERE id = $1 AND state = $4", id, pending, nowUS, failed) > 0 {
			o.deps.Ledger.NoteIn(tx, actor, "webhook.resend", d.Account, d.Type+" "+id)
		}
		d.State, d.RaisedAt, d.NextAttemptAt = pending, timestamppb.New(utc(raisedUS)), timestamppb.New(utc(nowUS))
		return nil
	})
	return d, err
}

func refuse(code ledger.Code, message string) error {
	return &ledger.Error{Code: code, Message: message}
}
