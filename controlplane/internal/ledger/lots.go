package ledger

import (
	"context"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/admission"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// Never is the expiry of a lot that has none.
const Never = neverUS

// addLot is Grant for credits.
func (l *Ledger) addLot(ctx context.Context, actor string, lot Adjustment) (repeated bool, err error) {
	if err := checkReasonAndKey(lot.Reason, lot.IdempotencyKey); err != nil {
		return false, err
	}
	err = l.write(ctx, []string{lot.Account}, func(t *txn) error {
		account, err := t.account(lot.Account)
		if err != nil {
			return err
		}
		if repeated, err = t.repeats(grantKind, lot); repeated || err != nil {
			return err
		}
		limit, err := t.checkLot(account, lot)
		if err != nil {
			return err
		}
		// A renewal may have begun a period a moment ahead of this replica's clock.
		boughtUS := max(t.nowUS, t.openPeriod(limit, account).StartUS)
		t.tx.Exec(`INSERT INTO lots (account, limit_id, id, amount, drawn, topped_up_to, bought_us, expires_us, from_version, until_version)
			VALUES ($1, $2, $3, $4, 0, $5, $6, $7, $8, 0)`,
			lot.Account, limit.Id, lot.IdempotencyKey, lot.Amount, t.creditsNow(lot.Account, limit.Id).AfterTopUp(lot.Amount), boughtUS, lot.ExpiresUS, account.Version+1)
		t.saveAdjustment(actor, grantKind, lot, counterID{limit: limit.Id}, versions{account.Version, t.policy.Version})
		t.audit(actor, "quota."+grantKind, lot.Account, lot.describe())
		account.HasCredits = true
		t.lotsChanged(account, limit.Id, boughtUS)
		t.revise(account, 0)
		t.remeasure(account)
		return nil
	})
	return repeated, err
}

// creditsNow leaves the txn's working copy alone, since that has to be loaded after the lots have changed.
func (t *txn) creditsNow(account string, limit uint64) balance.Credits {
	id := store.Args{account, limit}
	sum := t.lots([]store.Args{id})[0].At(t.nowUS)
	t.tx.Query("SELECT amount FROM debts"+ofCredits, id, func(row store.Row) {
		var debt amount.Amount
		row.Scan(&debt)
		sum.Debt = sum.Debt.Plus(debt)
	})
	return sum
}

// checkLot allows a lot that the present plan makes no use of, since a customer may pay before the plan changes.
func (t *txn) checkLot(account Account, lot Adjustment) (*edgev1.Limit, error) {
	if lot.Key != 0 {
		return nil, refuse(Invalid, "credits belong to the account, so a grant that has an expiry cannot name a key")
	}
	limit, err := t.policy.limitOfKind(lot.Limit, edgev1.Kind_KIND_QUOTA)
	if err != nil {
		return nil, err
	}
	switch bought := t.creditsNow(lot.Account, limit.Id).Bought; {
	case !admission.IsTallied(limit):
		return nil, refuse(Invalid, "%q counts %s, so an account cannot have credits of it", lot.Limit, countedFor(limit))
	case t.policy.perKey(limit, account.Account):
		return nil, refuse(Conflict, "%q counts per key on this plan, and only a quota that counts per account uses credits", lot.Limit)
	case lot.ExpiresUS <= t.nowUS:
		return nil, refuse(Invalid, "the expiry, %s, is not in the future", timeText(lot.ExpiresUS))
	case lot.Amount > amount.Max/2-bought:
		return nil, refuse(Invalid, "an account's lots of one quota can add up to %s at most", amount.Max/2)
	}
	return limit, nil
}

// lotsChanged sees to it that the period of a moment gets a statement, and that the balance is looked at.
func (t *txn) lotsChanged(account Account, limit uint64, atUS int64) {
	c := t.creditsOf(account.Id, limit)
	c.leftBefore = amount.Max
	if t.policy.quota(limit) != nil {
		p := t.policy.calendar(limit, account).At(atUS)
		total := t.counter(c.counter(p.StartUS))
		if t.load(); !total.exists {
			total.endUS, total.kept = p.EndUS, true
		}
	}
}

// revokeLot has the periods that used a lot drawn afresh without it.
func (t *txn) revokeLot(account Account, grant Grant) {
	id := creditsID{account.Id, grant.limit}
	t.tx.Exec("UPDATE lots SET amount = 0"+ofCredits+" AND id = $3", id.args(grant.IdempotencyKey)...)
	c := t.creditsOf(account.Id, grant.limit)
	t.tx.Query("SELECT start_us FROM draws"+ofCredits+" AND lot = $3 AND amount > 0", id.args(grant.IdempotencyKey), func(row store.Row) {
		var startUS int64
		row.Scan(&startUS)
		c.stale = append(c.stale, startUS)
	})
	t.lotsChanged(account, grant.limit, t.nowUS)
}

// expireLots gives an account a version without each of its lots that has expired by a time. So a
// report says by its version which lots were valid, and all leases that a lot backed come back.
func (t *txn) expireLots(id string, byUS int64) {
	type expiry struct {
		limit  uint64
		lot    string
		atUS   int64
		unused bool
	}
	var due []expiry
	t.tx.Query("SELECT limit_id, id, expires_us, amount > drawn FROM lots WHERE account = $1 AND until_version = 0 AND expires_us <= $2 ORDER BY expires_us, id",
		store.Args{id, byUS}, func(row store.Row) {
			var e expiry
			row.Scan(&e.limit, &e.lot, &e.atUS, &e.unused)
			due = append(due, e)
		})
	for _, e := range due {
		t.nested(max(t.nowUS, byUS), func(t *txn) {
			account, exists := t.accounts([]string{id})[id]
			t.tx.Exec("UPDATE lots SET until_version = $4"+ofCredits+" AND id = $3", id, e.limit, e.lot, account.GetVersion()+1)
			if !exists {
				return
			}
			if t.saveRevision(revision{Account: account, sinceUS: e.atUS}, 0); e.unused {
				t.lotsChanged(account, e.limit, e.atUS-1)
				t.remeasure(account)
			}
		})
	}
}

// withExpiredLots keeps those of some accounts that have a lot for expireLots.
func (t *txn) withExpiredLots(accounts []string, byUS int64) (due []string) {
	ids := make([]store.Args, len(accounts))
	for i, account := range accounts {
		ids[i] = store.Args{account, byUS}
	}
	t.tx.QueryMany("SELECT id FROM lots WHERE account = $1 AND until_version = 0 AND expires_us <= $2", ids, func(i int, row store.Row) {
		row.Scan(new(string))
		due = append(due, accounts[i])
	})
	return slices.Compact(due)
}
