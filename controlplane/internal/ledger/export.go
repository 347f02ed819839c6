package ledger

import (
	"context"
	"maps"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// Export reads a page of accounts as Import takes them, in order of id. `after`
// is the `next` of the page before, and empty at either end.
func (l *Ledger) Export(ctx context.Context, after string, size int) (records []Record, next string, err error) {
	if err := checkText("the page token", after, maxIDBytes); err != nil {
		return nil, "", err
	}
	size = PageSize(size)
	err = l.read(ctx, func(t *txn) error {
		var accounts []Account
		var ids []string
		t.tx.Query(selectAccounts+" WHERE id > $1 ORDER BY id LIMIT $2", store.Args{after, size + 1}, func(row store.Row) {
			account := t.scanAccount(row)
			accounts, ids = append(accounts, account), append(ids, account.Id)
		})
		keys := t.keysOfEach(ids)
		for _, account := range accounts {
			t.quotaCounters(account, 0)
			for _, key := range keys[account.Id] {
				t.quotaCounters(account, key.Id)
			}
		}
		t.load()
		for _, account := range accounts {
			records = append(records, t.export(account, keys[account.Id]))
		}
		return nil
	})
	if len(records) > size {
		records, next = records[:size], records[size-1].ID
	}
	return records, next, err
}

// quotaCounters names an account's or key's current counter of each quota.
func (t *txn) quotaCounters(account Account, key uint64) (counters []*counter) {
	for _, limit := range t.policy.Limits {
		if limit.Kind == edgev1.Kind_KIND_QUOTA && admission.IsTallied(limit) {
			c, _ := t.currentCounter(limit, account, owner.ID(key))
			counters = append(counters, c)
		}
	}
	return counters
}

func (t *txn) export(account Account, keys []Key) Record {
	record := Record{
		ID: account.Id, RenewedUS: account.RenewedUs, AsOfUS: t.nowUS, Used: Figures{},
		AccountEdit: AccountEdit{
			Name: &account.Name, Plan: account.Plan, AnchorUS: &account.AnchorUs, Suspended: &account.Suspended,
			Set: t.policy.overridesInForce(account.Overrides, false), Prices: account.Prices(),

			DetailsEdit: DetailsEdit{StripeCustomer: &account.StripeCustomer, SetMetadata: account.Metadata()},
		},
	}
	maps.DeleteFunc(record.Prices, func(name, _ string) bool {
		limit, err := t.policy.overridable(name, false)
		return err != nil || limit.Cycle == edgev1.Cycle_CYCLE_NEVER
	})
	for _, c := range t.quotaCounters(account, 0) {
		if c.spent() > 0 {
			record.Used[t.policy.Name(c.limit)] = c.spent()
		}
	}
	for _, key := range keys {
		used := Figures{}
		for _, c := range t.quotaCounters(account, key.Id) {
			// A zero is written beside the account's figure, which an import would otherwise give to a key.
			if name := t.policy.Name(c.limit); c.spent() > 0 || record.Used[name] > 0 {
				used[name] = max(c.spent(), 0)
			}
		}
		record.Keys = append(record.Keys, t.policy.exportKey(key, used))
	}
	return record
}

func (p *Policy) exportKey(key Key, used Figures) KeyRecord {
	record := KeyRecord{
		Hash: key.Hash, Revoked: key.RevokedUS != 0, Used: used,
		KeyEdit: KeyEdit{Internal: &key.Internal, SetLabels: key.LabelMap(), Set: p.overridesInForce(key.Overrides, true), Routes: p.exportedRoutes(key)},
	}
	if key.rotated() {
		record.ID = key.Id
	}
	if key.ExpiresUs != 0 {
		record.ExpiresUS = &key.ExpiresUs
	}
	return record
}
