package alerts

import (
	"context"
	"fmt"

	"github.com/allotproxy/allot/controlplane/internal/store"
)

// takeEvents turns the ledger's events about credits, ceilings and money into deliveries.
func (o *Outbox) takeEvents(ctx context.Context) error {
	var waiting []Event
	var accounts []string
	err := o.deps.DB.Read(ctx, func(tx *store.Tx) error {
		tx.Query("SELECT account, type, subject, data, raised_us FROM events WHERE NOT taken ORDER BY raised_us, account, type, subject LIMIT $1",
			store.Args{thresholdsAtOnce}, func(row store.Row) {
				var e Event
				var data []byte
				row.Scan(&e.Account, &e.Type, &e.Subject, &data, &e.RaisedUS)
				e.Data = data
				waiting, accounts = append(waiting, e), append(accounts, e.Account)
			})
		return nil
	})
	if err != nil || len(waiting) == 0 {
		return err
	}
	return o.deps.DB.Write(ctx, func(tx *store.Tx) error {
		tx.LockAccounts(accounts...)
		var events []Event
		taken := make([]store.Args, len(waiting))
		for i, e := range waiting {
			taken[i] = store.Args{e.Account, e.Type, e.Subject, e.RaisedUS}
			// A threshold that is armed again comes back under its old subject, and needs a new id.
			if e.Subject = fmt.Sprint(e.Subject, " ", e.RaisedUS); o.nowUS()-e.RaisedUS < staleAfter.Microseconds() {
				events = append(events, e)
			}
		}
		tx.ExecMany("UPDATE events SET taken = TRUE WHERE account = $1 AND type = $2 AND subject = $3 AND raised_us = $4", taken)
		o.Raise(tx, events)
		return nil
	})
}
