package ledger

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/policy"
	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
)

// This file raises the webhooks about credits and ceilings, by putting them in the `events` table.

const warningsAtOnce = 200

func (p *Policy) moneyAlerts() *edgev1.MoneyAlerts { return policy.MoneyAlerts(p.Policy) }

// raise stores an event, unless the account has had one of that type and subject.
func raise[Data any](t *txn, account, eventType, subject string, data Data) {
	encoded, err := json.Marshal(data)
	t.tx.Fail(err)
	t.tx.Exec("INSERT INTO events (account, type, subject, data, raised_us) VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING",
		account, eventType, subject, encoded, t.nowUS)
}

// periodData is null for a quota that never resets.
type periodData struct {
	PeriodStart *time.Time `json:"periodStart"`
	PeriodEnd   *time.Time `json:"periodEnd"`
}

func utc(us int64) time.Time { return time.UnixMicro(us).UTC() }

// warnOfCeiling names the ceiling in its subject, so that a higher one arms the thresholds again. Internal keys' use arms none.
func (t *txn) warnOfCeiling(c *counter, standing balance.Balance) {
	before := standing
	before.Used -= c.Used - c.stored.Used
	for _, threshold := range t.policy.moneyAlerts().GetCeilingPercents() {
		percent := int64(threshold)
		if standing.CeilingPercent() < percent || before.CeilingPercent() >= percent && !c.unlisted {
			continue
		}
		data := struct {
			Account string `json:"account"`
			Limit   string `json:"limit"`
			KeyID   string `json:"keyId"`
			Percent int64  `json:"percent"`
			Used    string `json:"used"`
			Ceiling string `json:"ceiling"`
			periodData
		}{Account: c.account, Limit: t.policy.Name(c.limit), Percent: percent, Used: standing.Spent().String(), Ceiling: standing.Ceiling().String()}
		if c.owner.IsKey() {
			data.KeyID = render.KeyID(c.owner.Key())
		}
		if c.endUS != neverUS {
			data.periodData = periodData{new(utc(c.startUS)), new(utc(c.endUS))}
		}
		raise(t, c.account, "ceiling.threshold", fmt.Sprint(c.limit, c.startUS, c.owner, percent, standing.Ceiling()-standing.Internal), data)
	}
}

// warnOfLowBalance names the latest lot in its subject, so that a top-up arms the thresholds again.
func (t *txn) warnOfLowBalance(c *credits) {
	latest, now := c.lots.Latest(), c.at(t.nowUS)
	for _, percent := range t.policy.moneyAlerts().GetBalancePercents() {
		low := amount.Amount(amount.MulDivFloor(int64(latest.ToppedUpTo), int64(percent), 100))
		if latest.ID != "" && now.Left <= low && low < c.leftBefore {
			raise(t, c.account, "credits.low", fmt.Sprint(c.limit, percent, latest.From), struct {
				Account string `json:"account"`
				Limit   string `json:"limit"`
				Percent uint32 `json:"percent"`
				Left    string `json:"left"`
				Debt    string `json:"debt"`
			}{c.account, t.policy.Name(c.limit), percent, now.Left.String(), now.Debt.String()})
		}
	}
}

// warnOfExpiries looks at each lot once, when its expiry comes near.
func (l *Ledger) warnOfExpiries(ctx context.Context) error {
	const due = " FROM lots WHERE until_version = 0 AND NOT warned AND expires_us <= $1"
	var accounts []string
	var untilUS int64
	err := l.read(ctx, func(t *txn) error {
		if leadUS := t.policy.moneyAlerts().GetExpiryUs(); leadUS > 0 && t.nextDueUS <= t.nowUS+leadUS {
			untilUS = t.nowUS + leadUS
			accounts = texts(t.tx, "SELECT account"+due+" ORDER BY expires_us LIMIT $2", untilUS, warningsAtOnce)
		}
		return nil
	})
	if err != nil || len(accounts) == 0 {
		return err
	}
	return l.write(ctx, accounts, func(t *txn) error {
		for _, account := range accounts {
			type warning struct {
				Account   string    `json:"account"`
				Limit     string    `json:"limit"`
				Grant     string    `json:"grant"`
				Left      string    `json:"left"`
				ExpiresAt time.Time `json:"expiresAt"`
			}
			var warnings []warning
			t.tx.Query("SELECT limit_id, id, amount - drawn, expires_us"+due+" AND account = $2 AND amount > drawn", store.Args{untilUS, account}, func(row store.Row) {
				var limit uint64
				var lot balance.Lot
				row.Scan(&limit, &lot.ID, &lot.Amount, &lot.ExpiresUS)
				warnings = append(warnings, warning{account, t.policy.Name(limit), lot.ID, lot.Amount.String(), utc(lot.ExpiresUS)})
			})
			for _, w := range warnings {
				raise(t, account, "credits.expiring", w.Grant, w)
			}
			t.tx.Exec("UPDATE lots SET warned = TRUE WHERE account = $1 AND expires_us <= $2", account, untilUS)
		}
		return nil
	})
}
