package alerts

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
)

const (
	thresholdsAtOnce = 500
	// staleAfter spares a newly configured endpoint all the thresholds of the past.
	staleAfter = 24 * time.Hour
)

// crossing is a row of the ledger's `alerts` or `replaced_alerts`.
type crossing struct {
	account                  string
	limit, key               uint64
	percent                  int64
	startUS, endUS, raisedUS int64
	used, included           amount.Amount
}

// takeThresholds turns the thresholds that the ledger has seen crossed into deliveries.
func (o *Outbox) takeThresholds(ctx context.Context) error {
	var waiting []crossing
	var accounts []string
	err := o.deps.DB.Read(ctx, func(tx *store.Tx) error {
		const columns = "SELECT account, limit_id, key_id, percent, start_us, end_us, raised_us, used, allowance FROM "
		for _, source := range []string{"replaced_alerts", "alerts WHERE taken_us = 0"} {
			tx.Query(columns+source+" ORDER BY raised_us LIMIT $1", store.Args{thresholdsAtOnce}, func(row store.Row) {
				var c crossing
				row.Scan(&c.account, &c.limit, &c.key, &c.percent, &c.startUS, &c.endUS, &c.raisedUS, &c.used, &c.included)
				waiting, accounts = append(waiting, c), append(accounts, c.account)
			})
		}
		return nil
	})
	if err != nil || len(waiting) == 0 {
		return err
	}
	policy, err := o.deps.Ledger.Policy(ctx)
	if err != nil {
		return err
	}
	// Another replica may take the same rows. Its events have the same ids, so they are stored once.
	return o.deps.DB.Write(ctx, func(tx *store.Tx) error {
		tx.LockAccounts(accounts...)
		nowUS := o.nowUS()
		var events []Event
		ids, taken := make([]store.Args, len(waiting)), make([]store.Args, len(waiting))
		for i, c := range waiting {
			ids[i] = store.Args{c.account, c.limit, c.startUS, c.key, c.percent, c.included}
			taken[i] = append(slices.Clip(ids[i]), nowUS)
			if nowUS-c.raisedUS < staleAfter.Microseconds() {
				events = append(events, c.event(tx, policy))
			}
		}
		const ofCrossing = " WHERE account = $1 AND limit_id = $2 AND start_us = $3 AND key_id = $4 AND percent = $5 AND allowance = $6"
		tx.ExecMany("UPDATE alerts SET taken_us = $7"+ofCrossing, taken)
		tx.ExecMany("DELETE FROM replaced_alerts"+ofCrossing, ids)
		o.Raise(tx, events)
		return nil
	})
}

func (c crossing) event(tx *store.Tx, policy *ledger.Policy) Event {
	data := struct {
		Account     string     `json:"account"`
		Limit       string     `json:"limit"`
		KeyID       string     `json:"keyId"`
		Percent     int64      `json:"percent"`
		Used        string     `json:"used"`
		Included    string     `json:"included"`
		PeriodStart *time.Time `json:"periodStart"`
		PeriodEnd   *time.Time `json:"periodEnd"`
	}{Account: c.account, Limit: policy.Name(c.limit), Percent: c.percent, Used: c.used.String(), Included: c.included.String()}
	if c.key != 0 {
		data.KeyID = render.KeyID(c.key)
	}
	if c.endUS != math.MaxInt64 {
		data.PeriodStart, data.PeriodEnd = new(utc(c.startUS)), new(utc(c.endUS))
	}
	encoded, err := json.Marshal(data)
	tx.Fail(err)
	return Event{
		Type: "quota.threshold", Account: c.account, RaisedUS: c.raisedUS, Data: encoded,
		Subject: fmt.Sprintf("%d %d %d %d %d", c.limit, c.startUS, c.key, c.percent, c.included),
	}
}
