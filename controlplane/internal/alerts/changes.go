package alerts

import (
	"context"
	"encoding/json"
	"strconv"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/store"
)

const failedChangesAtOnce = 500

// takeFailedChanges turns the scheduled changes that could not be made into deliveries.
func (o *Outbox) takeFailedChanges(ctx context.Context) error {
	var waiting bool
	err := o.deps.DB.Read(ctx, func(tx *store.Tx) error { waiting = ledger.HasFailedChanges(tx); return nil })
	if err != nil || !waiting {
		return err
	}
	return o.deps.DB.Write(ctx, func(tx *store.Tx) error {
		var events []Event
		for _, c := range ledger.TakeFailedChanges(tx, failedChangesAtOnce) {
			id := strconv.FormatInt(c.ID, 10)
			data, err := json.Marshal(struct {
				Account     string    `json:"account"`
				ID          string    `json:"id"`
				At          time.Time `json:"at"`
				Description string    `json:"description"`
				Failure     string    `json:"failure"`
			}{c.Account, id, utc(c.AtUS), c.Description(), c.Failure})
			tx.Fail(err)
			events = append(events, Event{Type: "scheduled_change.failed", Account: c.Account, Subject: id, RaisedUS: o.nowUS(), Data: data})
		}
		o.Raise(tx, events)
		return nil
	})
}
