package ledger

import (
	"context"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// maxPercent stops a counter far beyond its soft cap from moving with every report.
const maxPercent = 10_000

// measure notes how full a current counter is, and raises an alert for each
// threshold that it has crossed since it was last measured.
func (t *txn) measure(c *counter, standing balance.Balance) {
	before := c.percent
	c.percent = min(standing.Percent(), maxPercent)
	if c.kind != edgev1.Kind_KIND_QUOTA {
		return
	}
	if standing.Cap.Ceiling > 0 {
		t.warnOfCeiling(c, standing)
	}
	if standing.Cap.Soft && (c.unlisted || standing.Billable() > standing.Own()) {
		t.owing = append(t.owing, c.account)
	}
	for _, threshold := range t.policy.AlertPercents {
		if percent := int64(threshold); before < percent && percent <= c.percent {
			t.alerts = append(t.alerts, store.Args{c.account, c.limit, c.startUS, c.owner, percent, c.endUS, standing.Spent(), standing.Allowance(), t.nowUS})
		}
	}
}

// remeasure measures all of an account's counters, after their caps or periods may have moved.
func (t *txn) remeasure(account Account) {
	if account.HasCredits || len(t.credits.keys) > 0 {
		t.flush() // What has changed is drawn first.
	}
	t.tx.Exec("DELETE FROM standings WHERE account = $1", account.Id)
	for _, meter := range t.meters(account) {
		if !isRate(meter.Limit.Kind) && (meter.Key != 0 || t.policy.capsAccount(meter.Limit, account.Account)) {
			meter.counter.endUS, meter.counter.unlisted = meter.Period.EndUS, true
			t.measure(meter.counter, meter.Balance)
		}
	}
}

func (t *txn) saveStandings() {
	// Around a rollover a txn can hold two periods of one counter. The later stands.
	var latest orderedMap[counterID, counter]
	for _, c := range t.counters.values {
		if c.percent == c.stored.percent && (!c.unlisted || c.percent == 0) {
			continue
		}
		if standing, added := latest.at(counterID{account: c.account, limit: c.limit, owner: c.owner}); added || c.startUS > standing.startUS {
			*standing = *c
		}
	}
	rows := make([]store.Args, len(latest.values))
	for i, c := range latest.values {
		rows[i] = store.Args{c.account, c.limit, c.owner, c.percent, c.endUS}
	}
	t.tx.ExecMany(`INSERT INTO standings (account, limit_id, key_id, percent, end_us) VALUES ($1, $2, $3, $4, $5)
		ON CONFLICT (account, limit_id, key_id) DO UPDATE SET percent = excluded.percent, end_us = excluded.end_us`, rows)
	t.saveAlerts()
}

const alertColumns = "account, limit_id, start_us, key_id, percent, end_us, used, allowance, raised_us"

// saveAlerts raises a threshold again only for a larger allowance, as after an upgrade
// or a top-up. The earlier alert then moves aside, if it has yet to be delivered.
func (t *txn) saveAlerts() {
	replacing := make([]store.Args, len(t.alerts))
	for i, a := range t.alerts {
		replacing[i] = append(slices.Clone(a[:5]), a[7]) // Its key, and its allowance.
	}
	t.tx.ExecMany("INSERT INTO replaced_alerts ("+alertColumns+") SELECT "+alertColumns+` FROM alerts
		WHERE account = $1 AND limit_id = $2 AND start_us = $3 AND key_id = $4 AND percent = $5 AND allowance < $6 AND taken_us = 0
		ON CONFLICT DO NOTHING`, replacing)
	t.tx.ExecMany("INSERT INTO alerts ("+alertColumns+`)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT (account, limit_id, start_us, key_id, percent) DO UPDATE SET
			end_us = excluded.end_us, used = excluded.used, allowance = excluded.allowance, raised_us = excluded.raised_us, taken_us = 0
			WHERE alerts.allowance < excluded.allowance`, t.alerts)
}

// Standing is an account's fullest quota or gauge.
type Standing struct {
	Account Account
	Meter   Meter
	// Percent is rounded down, and passes 100 beyond the cap.
	Percent int64
}

// NearestCaps lists the accounts that are at 1% or more of some cap, fullest first.
func (l *Ledger) NearestCaps(ctx context.Context, size int) (standings []Standing, err error) {
	size = PageSize(size)
	err = l.read(ctx, func(t *txn) error {
		type candidate struct {
			limit, key uint64
			percent    int64
		}
		// An account has a row for each counter, so more rows are read than are shown.
		var fullest orderedMap[string, candidate]
		t.tx.Query("SELECT account, limit_id, key_id, percent FROM standings WHERE percent > 0 AND end_us > $1 ORDER BY percent DESC LIMIT $2",
			store.Args{t.nowUS, 16 * size}, func(row store.Row) {
				var account string
				var found candidate
				row.Scan(&account, &found.limit, &found.key, &found.percent)
				if first, added := fullest.at(account); added {
					*first = found
				}
			})
		ids := fullest.keys[:min(size, len(fullest.keys))]
		accounts := t.accounts(ids)
		for i, id := range ids {
			account, exists := accounts[id]
			if !exists {
				continue
			}
			for _, meter := range t.meters(account) {
				if found := fullest.values[i]; meter.Limit.Id == found.limit && meter.Key == found.key {
					standings = append(standings, Standing{account, meter, found.percent})
				}
			}
		}
		return nil
	})
	return standings, err
}

// Fullness gives, for each of some accounts, the percent of its fullest quota or gauge.
func (l *Ledger) Fullness(ctx context.Context, accounts []Account) (percents []int64, err error) {
	percents, args := make([]int64, len(accounts)), make([]store.Args, len(accounts))
	for i, account := range accounts {
		args[i] = store.Args{account.Id, l.nowUS()}
	}
	err = l.db.Read(ctx, func(tx *store.Tx) error {
		tx.QueryMany("SELECT percent FROM standings WHERE account = $1 AND end_us > $2", args, func(i int, row store.Row) {
			var percent int64
			row.Scan(&percent)
			percents[i] = max(percents[i], percent)
		})
		return nil
	})
	return percents, err
}
