package ledger

import (
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/terms"
)

// Under a limit that counts per key, an account's callers without a key have an allowance
// of their own. They have no row: their usage is the account's total less its keys', as
// on a statement. Their leases, grants and alerts are on the account's row.

// countedOwner gives whose cap a row stands for: owner.Keyless, or else the row's own owner.
func (p *Policy) countedOwner(limit *edgev1.Limit, account *edgev1.Account, row owner.ID) owner.ID {
	if row == owner.Account && limit != nil && account != nil && p.perKey(limit, account) && p.capsAccount(limit, account) {
		return owner.Keyless
	}
	return row
}

// balanceOf gives an owner's figures under a cap, from the counter that carries them.
func (t *txn) balanceOf(c *counter, of owner.ID, bound terms.Cap) balance.Balance {
	standing := balance.Balance{Cap: bound, Figures: c.figures()}
	if c.credits != nil {
		standing.Credits, standing.Drawn = c.credits.at(t.nowUS), c.drawn
	}
	if of == owner.Keyless {
		t.sumKeys([]*counter{c})
		standing.Figures = standing.Without(c.ofKeys)
	}
	standing.Carry = t.carryOf(c, of, standing)
	return standing
}

// sumKeys adds what the keys had stored to some accounts' counters, once for each.
func (t *txn) sumKeys(totals []*counter) {
	totals = slices.DeleteFunc(totals, func(c *counter) (done bool) {
		done, c.keysSummed = c.keysSummed, true
		return done
	})
	ids := make([]store.Args, len(totals))
	for i, c := range totals {
		ids[i] = store.Args{c.account, c.limit, int64(c.kind), c.startUS}
	}
	t.tx.QueryMany("SELECT used, internal, corrected FROM counters WHERE account = $1 AND limit_id = $2 AND kind = $3 AND start_us = $4 AND key_id <> 0",
		ids, func(i int, row store.Row) {
			var key balance.Figures
			row.Scan(&key.Used, &key.Internal, &key.Corrected)
			totals[i].ofKeys = totals[i].ofKeys.Plus(key)
		})
}
