package ledger

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// Hold is one thing that counts against a gauge until it is released.
type Hold struct {
	// ID comes from a response or a path, so it need not be UTF-8.
	Limit, ID string
	// Key is zero for a hold that counts against the account alone.
	Key    uint64
	Amount amount.Amount
	// ExpiresUS is zero if the gauge has no time-out.
	TakenUS, ExpiresUS int64
}

// Holds reads an account's holds on one gauge, or on all if limit is empty, in order of limit and id.
func (l *Ledger) Holds(ctx context.Context, account, limit string) (holds []Hold, err error) {
	err = l.read(ctx, func(t *txn) error {
		if _, err := t.account(account); err != nil {
			return err
		}
		if _, err := t.policy.limitOfKind(limit, edgev1.Kind_KIND_GAUGE); err != nil && limit != "" {
			return err
		}
		for _, gauge := range t.policy.Limits {
			if gauge.Kind == edgev1.Kind_KIND_GAUGE && (limit == "" || limit == gauge.Name) {
				holds = append(holds, t.holdsOn(account, gauge)...)
			}
		}
		holds = slices.DeleteFunc(holds, func(h Hold) bool { return h.ExpiresUS != 0 && h.ExpiresUS <= t.nowUS })
		return nil
	})
	return holds, err
}

func (t *txn) holdsOn(account string, gauge *edgev1.Limit) (holds []Hold) {
	t.tx.Query("SELECT id, key_id, amount, at_us, expires_us FROM holds WHERE account = $1 AND limit_id = $2 AND amount > 0 ORDER BY id",
		store.Args{account, gauge.Id}, func(row store.Row) {
			h := Hold{Limit: gauge.Name}
			var id []byte
			row.Scan(&id, &h.Key, &h.Amount, &h.TakenUS, &h.ExpiresUS)
			h.ID = string(id)
			holds = append(holds, h)
		})
	return holds
}

func checkHoldID(id string) error {
	if id == "" || len(id) > maxIDBytes {
		return refuse(Invalid, "a hold's id is %d bytes long, and must be 1 to %d", len(id), maxIDBytes)
	}
	return nil
}

// ReleaseHolds gives holds back, and returns how many of them were held. It also
// voids a take that was admitted before now and is not yet reported.
func (l *Ledger) ReleaseHolds(ctx context.Context, actor, account, limit string, ids []string) (released int, err error) {
	if len(ids) == 0 {
		return 0, refuse(Invalid, "no hold is named")
	}
	err = l.changeHolds(ctx, account, limit, func(t *txn, gauge *edgev1.Limit) error {
		for _, id := range ids {
			if err := checkHoldID(id); err != nil {
				return err
			}
			t.hold(holdID{account, gauge.Id, id}, owner.Account)
		}
		t.loadHolds()
		for _, h := range t.holds.values {
			if t.release(h, max(t.nowUS, h.atUS)) {
				released++
			}
		}
		if released > 0 {
			t.audit(actor, "holds.release", account, fmt.Sprintf("%s: %d released of %d named, from %q", limit, released, len(ids), ids[0]))
		}
		return nil
	})
	return released, err
}

// SetHolds replaces an account's holds on a gauge, even past its cap. It reads
// each one's ID, Key and Amount, which is 1 if zero. A hold that stays keeps its
// time-out, and its key unless another is named.
func (l *Ledger) SetHolds(ctx context.Context, actor, account, limit string, holds []Hold) error {
	return l.changeHolds(ctx, account, limit, func(t *txn, gauge *edgev1.Limit) error {
		wanted, err := t.indexHolds(account, holds)
		if err != nil {
			return err
		}
		before := t.holdsOn(account, gauge)
		for _, h := range slices.Concat(before, holds) {
			t.hold(holdID{account, gauge.Id, h.ID}, owner.ID(h.Key))
		}
		t.loadHolds()
		for _, h := range t.holds.values {
			old, atUS := h.holdState, max(t.nowUS, h.atUS)
			t.release(h, atUS)
			if next, stays := wanted[h.id]; stays && old.amount > 0 {
				h.holdState = holdState{cmp.Or(owner.ID(next.Key), old.owner), next.Amount, old.atUS, old.expiresUS}
				t.countHold(h, h.amount)
			} else if stays {
				t.start(h, owner.ID(next.Key), next.Amount, atUS)
			}
		}
		// What proxies hold was lent against the old total.
		t.recall(slices.DeleteFunc(slices.Clone(t.counters.values), func(c *counter) bool { return c.Used <= c.stored.Used }))
		t.audit(actor, "holds.set", account, fmt.Sprintf("%s: %d -> %d holds", limit, len(before), len(holds)))
		return nil
	})
}

func (t *txn) indexHolds(account string, holds []Hold) (map[string]Hold, error) {
	index := make(map[string]Hold, len(holds))
	checked := map[uint64]bool{0: true}
	for _, h := range holds {
		if err := checkHoldID(h.ID); err != nil {
			return nil, err
		}
		if _, twice := index[h.ID]; twice {
			return nil, refuse(Invalid, "hold %q is named twice", h.ID)
		}
		if h.Amount < 0 {
			return nil, refuse(Invalid, "hold %q has a negative amount", h.ID)
		}
		if !checked[h.Key] {
			if _, err := t.keyOf(account, h.Key); err != nil {
				return nil, err
			}
		}
		h.Amount = cmp.Or(h.Amount, amount.One)
		index[h.ID], checked[h.Key] = h, true
	}
	return index, nil
}

func (l *Ledger) changeHolds(ctx context.Context, account, limit string, change func(*txn, *edgev1.Limit) error) error {
	if err := l.expireHolds(ctx); err != nil {
		return err
	}
	return l.write(ctx, []string{account}, func(t *txn) error {
		if _, err := t.account(account); err != nil {
			return err
		}
		gauge, err := t.policy.limitOfKind(limit, edgev1.Kind_KIND_GAUGE)
		if err != nil {
			return err
		}
		if err := change(t, gauge); err != nil {
			return err
		}
		t.measureGauges()
		return nil
	})
}
