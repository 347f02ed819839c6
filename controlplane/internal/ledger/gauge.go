package ledger

import (
	"context"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// tombstoneUS is how long an ended hold can void a take that arrives late.
const tombstoneUS = dayUS

type holdID struct {
	account string
	limit   uint64
	id      string
}

func (id holdID) counter(by owner.ID) counterID {
	return counterID{account: id.account, limit: id.limit, kind: edgev1.Kind_KIND_GAUGE, owner: by}
}

// holdState is a live hold, or with no amount the tombstone of one.
type holdState struct {
	owner           owner.ID
	amount          amount.Amount
	atUS, expiresUS int64
}

type hold struct {
	holdID
	holdState
	stored holdState
}

// hold names a hold, and the counters that a take by a key would change.
func (t *txn) hold(id holdID, by owner.ID) *hold {
	h, _ := t.holds.at(id)
	h.holdID = id
	t.counter(id.counter(owner.Account))
	t.counter(id.counter(by))
	return h
}

// loadHolds reads the named holds, once, and then all named counters.
func (t *txn) loadHolds() {
	ids := make([]store.Args, len(t.holds.keys))
	for i, id := range t.holds.keys {
		ids[i] = store.Args{id.account, id.limit, []byte(id.id)}
	}
	t.tx.QueryMany("SELECT key_id, amount, at_us, expires_us FROM holds WHERE account = $1 AND limit_id = $2 AND id = $3", ids,
		func(i int, row store.Row) {
			h := t.holds.values[i]
			row.Scan(&h.owner, &h.amount, &h.atUS, &h.expiresUS)
			h.stored = h.holdState
			t.counter(h.counter(h.owner))
		})
	t.load()
}

// take starts a hold, unless it is held already or has since ended, and returns
// what it added.
func (t *txn) take(h *hold, by owner.ID, size amount.Amount, atUS int64) amount.Amount {
	if h.amount > 0 || atUS <= h.atUS {
		h.atUS = max(h.atUS, atUS)
		return 0
	}
	t.start(h, by, size, atUS)
	return size
}

func (t *txn) start(h *hold, by owner.ID, size amount.Amount, atUS int64) {
	h.holdState = holdState{owner: by, amount: size, atUS: atUS}
	if timeoutUS := t.policy.Limit(h.limit).GetHoldTimeoutUs(); timeoutUS > 0 {
		h.expiresUS = atUS + min(timeoutUS, neverUS-atUS)
	}
	t.countHold(h, size)
}

// release ends a hold, unless it was taken afterwards, and reports whether it was held.
func (t *txn) release(h *hold, atUS int64) bool {
	if atUS < h.atUS {
		return false
	}
	held := h.amount > 0
	t.countHold(h, -h.amount)
	h.holdState = holdState{atUS: atUS, expiresUS: t.nowUS + tombstoneUS}
	return held
}

func (t *txn) countHold(h *hold, change amount.Amount) {
	t.counter(h.counter(owner.Account)).attribute(h.owner, versions{}, balance.Figures{Used: change})
	for _, of := range slices.Compact([]owner.ID{owner.Account, h.owner}) {
		c := t.counter(h.counter(of))
		c.Used, c.freed = max(c.Used.Plus(change), 0), c.freed || change < 0
	}
}

// saveHolds also tells proxies of every gauge that has been given room.
func (t *txn) saveHolds() {
	var saved, deleted []store.Args
	for _, h := range t.holds.values {
		switch h.holdState {
		case h.stored:
		case holdState{}:
			deleted = append(deleted, store.Args{h.account, h.limit, []byte(h.id)})
		default:
			saved = append(saved, store.Args{h.account, h.limit, []byte(h.id), h.owner, h.amount, h.atUS, h.expiresUS})
		}
	}
	t.tx.ExecMany("DELETE FROM holds WHERE account = $1 AND limit_id = $2 AND id = $3", deleted)
	t.tx.ExecMany(`INSERT INTO holds (account, limit_id, id, key_id, amount, at_us, expires_us) VALUES ($1, $2, $3, $4, $5, $6, $7)
		ON CONFLICT (account, limit_id, id) DO UPDATE SET key_id = excluded.key_id, amount = excluded.amount,
			at_us = excluded.at_us, expires_us = excluded.expires_us`, saved)

	var refreshes ownerSet
	for _, c := range t.counters.values {
		if c.freed {
			refreshes.add(c.account, c.owner)
		}
	}
	for some := range refreshes.inChunks() {
		t.publish(&edgev1.Change{Refreshes: some})
	}
}

// expireHolds ends the holds that have timed out, and forgets old tombstones.
func (l *Ledger) expireHolds(ctx context.Context) error {
	for {
		if more, err := l.expireSomeHolds(ctx); err != nil || !more {
			return err
		}
	}
}

// expireSomeHolds is one short transaction of expireHolds. When none is due it takes no write lock.
func (l *Ledger) expireSomeHolds(ctx context.Context) (more bool, err error) {
	const atOnce = 500
	var due []holdID
	var accounts []string
	err = l.db.Read(ctx, func(tx *store.Tx) error {
		tx.Query("SELECT account, limit_id, id FROM holds WHERE expires_us > 0 AND expires_us <= $1 ORDER BY expires_us LIMIT $2",
			store.Args{l.nowUS(), atOnce}, func(row store.Row) {
				var account string
				var limit uint64
				var id []byte
				row.Scan(&account, &limit, &id)
				due, accounts = append(due, holdID{account, limit, string(id)}), append(accounts, account)
			})
		return nil
	})
	if err != nil || len(due) == 0 {
		return false, err
	}
	return len(due) == atOnce, l.write(ctx, accounts, func(t *txn) error { t.expire(due); return nil })
}

func (t *txn) expire(due []holdID) {
	for _, id := range due {
		t.hold(id, owner.Account)
	}
	t.loadHolds()
	for _, h := range t.holds.values {
		switch {
		case h.expiresUS == 0 || h.expiresUS > t.nowUS:
			// Changed while we waited for the lock.
		case h.amount > 0:
			t.release(h, h.atUS)
		default:
			h.holdState = holdState{}
		}
	}
	t.measureGauges()
}

// measureGauges measures the gauges that changed other than by a report of their own.
func (t *txn) measureGauges() {
	var changed []*counter
	var accountIDs []string
	var keyIDs []uint64
	for _, c := range t.counters.values {
		if c.kind == edgev1.Kind_KIND_GAUGE && c.Used != c.stored.Used && t.policy.Limit(c.limit) != nil {
			changed, accountIDs, keyIDs = append(changed, c), append(accountIDs, c.account), append(keyIDs, c.owner.Key())
		}
	}
	accounts, keys := t.accounts(accountIDs), t.keys(keyIDs)
	for _, c := range changed {
		account, limit, key := accounts[c.account].Account, t.policy.Limit(c.limit), keys[c.owner.Key()].Key
		if account == nil || c.owner.IsKey() != (key != nil) {
			continue
		}
		if bound, ok := t.policy.Cap(limit, account, key); ok && (key != nil || t.policy.capsAccount(limit, account)) {
			t.measure(c, t.balanceOf(c, t.policy.countedOwner(limit, account, c.owner), bound))
		}
	}
}
