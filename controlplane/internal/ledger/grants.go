package ledger

import (
	"context"
	"fmt"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// Grant is a grant that was made.
type Grant struct {
	Adjustment
	Actor string
	// StartUS is that of the period that it adds to.
	StartUS, GrantedUS int64
	// RevokedUS is zero while it stands.
	RevokedUS int64
	// Credits are a lot's own figures.
	Credits balance.Credits

	limit uint64
	under versions
}

// ofLot is SQL for a column of an adjustment's lot, which is null if it has none.
func ofLot(column string) string {
	return "(SELECT " + column + " FROM lots WHERE account = adjustments.account AND limit_id = adjustments.limit_id AND id = idempotency_key) AS " + column
}

var selectGrants = `SELECT idempotency_key, limit_id, key_id, start_us, amount, reason, actor, at_us, revoked_us, account_version, policy_version,
	` + ofLot("expires_us") + ", " + ofLot("drawn") + ` FROM adjustments WHERE account = $1 AND kind = '` + grantKind + `'`

func (t *txn) grants(account, condition string, args ...any) (grants []Grant) {
	t.tx.Query(selectGrants+condition, append(store.Args{account}, args...), func(row store.Row) {
		var g Grant
		var drawn amount.Amount
		row.Scan(&g.IdempotencyKey, &g.limit, &g.Key, &g.StartUS, &g.Amount, &g.Reason, &g.Actor, &g.GrantedUS, &g.RevokedUS,
			&g.under.account, &g.under.policy, &g.ExpiresUS, &drawn)
		if g.ExpiresUS != 0 && g.RevokedUS == 0 {
			g.Credits = balance.Lots{{Amount: g.Amount, Drawn: drawn, ExpiresUS: g.ExpiresUS}}.At(t.nowUS)
		}
		g.Account, g.Limit = account, t.policy.Name(g.limit)
		grants = append(grants, g)
	})
	return grants
}

// Grants reads a page of an account's grants, newest first. It starts past the time and key of `after`.
func (l *Ledger) Grants(ctx context.Context, account string, after Grant, size int) (grants []Grant, more bool, err error) {
	size = PageSize(size)
	err = l.read(ctx, func(t *txn) error {
		if _, err := t.account(account); err != nil {
			return err
		}
		grants = t.grants(account, " AND (at_us, idempotency_key) < ($2, $3) ORDER BY at_us DESC, idempotency_key DESC LIMIT $4",
			after.GrantedUS, after.IdempotencyKey, size+1)
		return nil
	})
	return grants[:min(len(grants), size)], len(grants) > size, err
}

// RevokeGrant takes a grant or a lot back. Its periods are then valued as if it had
// never been made. It is `repeated`, and changes nothing, if that was done before.
func (l *Ledger) RevokeGrant(ctx context.Context, actor, id, idempotencyKey, reason string) (grant Grant, repeated bool, err error) {
	if err := checkReasonAndKey(reason, idempotencyKey); err != nil {
		return Grant{}, false, err
	}
	err = l.write(ctx, []string{id}, func(t *txn) error {
		account, err := t.account(id)
		if err != nil {
			return err
		}
		found := t.grants(id, " AND idempotency_key = $2", idempotencyKey)
		if len(found) == 0 {
			return refuse(NotFound, "account %q has no grant under idempotency key %q", id, idempotencyKey)
		}
		if grant, repeated = found[0], found[0].RevokedUS != 0; repeated {
			return nil
		}
		grant.RevokedUS = t.nowUS
		t.tx.Exec("UPDATE adjustments SET revoked_us = $3 WHERE account = $1 AND idempotency_key = $2", id, idempotencyKey, grant.RevokedUS)
		if grant.Credits = (balance.Credits{}); grant.ExpiresUS != 0 {
			t.revokeLot(account, grant)
		} else {
			c := t.counter(counterID{id, grant.limit, edgev1.Kind_KIND_QUOTA, grant.StartUS, owner.ID(grant.Key)})
			total := t.counter(c.total())
			t.nameCredits(total, account)
			t.load()
			c.gain(total, grant.under, balance.Figures{Granted: -grant.Amount})
		}
		t.audit(actor, "quota.revoke_grant", id, fmt.Sprintf("%s; reason for revoking: %q", grant.describe(), reason))
		t.revise(account, 0)
		t.remeasure(account)
		return nil
	})
	return grant, repeated, err
}
