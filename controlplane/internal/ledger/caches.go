package ledger

import (
	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/store"
)

// caches spare a report the reads of rows that the last one left as they are.
type caches struct {
	accounts store.Cache[string, Account]
	counters store.Cache[counterID, counterRow]
	leases   store.Cache[leaseID, lease]
}

// counterRow is all that txn.load reads of a counter.
type counterRow struct {
	counterState
	carry     balance.Carry
	carriedTo versions
}

func newCaches() *caches {
	c := &caches{}
	c.accounts.Table, c.counters.Table, c.leases.Table = "accounts", "counters", "leases"
	return c
}

// termsOf finds accounts for work that only counts their usage. They must be neither changed nor
// saved: other transactions get the same values, and they lack their names and details, which can be long.
func (t *txn) termsOf(ids []string) map[string]Account {
	cached, found := t.caches.accounts.In(t.tx), make(map[string]Account, len(ids))
	var unknown []string
	for _, id := range ids {
		if account, ok := cached.Get(id); ok {
			found[id] = account
		} else {
			unknown = append(unknown, id)
		}
	}
	t.tx.QueryMany(selectAccounts+" WHERE id = $1", eachOf(unknown), func(i int, row store.Row) {
		account := t.scanAccount(row)
		account.Name, account.Details = "", Details{}
		found[unknown[i]] = account
		cached.Put(unknown[i], account)
	})
	return found
}
