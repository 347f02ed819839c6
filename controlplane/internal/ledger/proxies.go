package ledger

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/fleet"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// Proxy is a proxy, and how many quotas and gauges it holds a part of.
type Proxy struct {
	fleet.Proxy
	Leases int
	// TooOld is true if it cannot run the policy in force, and so has the last one that it can.
	TooOld bool
	// Stuck is true if it calls, and yet has long been without a policy that it could run.
	Stuck bool
}

// policyOverdueUS is longer than a proxy takes to get over a long poll that was lost.
const policyOverdueUS = 15 * secondUS

// Lease is the part of a quota or gauge that a proxy may spend. That of the whole API has no account.
type Lease struct {
	Account, Limit string
	Key            uint64
	Held           amount.Amount
}

// openLease is the condition for a row of `leases` that can still be spent at $1.
const openLease = `held > 0 AND (SELECT end_us FROM counters c WHERE c.account = leases.account AND c.limit_id = leases.limit_id
	AND c.kind = leases.kind AND c.start_us = leases.start_us + leases.shift_us AND c.key_id = leases.key_id) > $1`

// LiveProxies is how many proxies any replica has heard from lately.
func (l *Ledger) LiveProxies() int { return l.fleet.Live() }

func (l *Ledger) hear(ctx context.Context, proxy *edgev1.Proxy, policyVersion int64) error {
	if err := requireText("the proxy's id", proxy.GetId(), maxIDBytes); err != nil {
		return err
	}
	return l.fleet.Hear(ctx, fleet.Heartbeat{ID: proxy.Id, Name: printable(proxy.Name), PolicyVersion: policyVersion, NewestFormat: newestFormat(proxy)})
}

// Proxies lists, by name and id, the proxies that hold leases or were heard from in the last hour.
func (l *Ledger) Proxies(ctx context.Context) (proxies []Proxy, err error) {
	_ = l.fleet.Flush(ctx) // If the database takes no writes, the list is only a little older.
	err = l.read(ctx, func(t *txn) error {
		leases := map[string]int{}
		t.tx.Query("SELECT proxy, count(*) FROM leases WHERE "+openLease+" GROUP BY proxy", store.Args{t.nowUS}, func(row store.Row) {
			var proxy string
			var count int
			row.Scan(&proxy, &count)
			leases[proxy] = count
		})
		var publishedUS int64
		t.tx.Get("SELECT published_us FROM policies WHERE version = $1", store.Args{t.policy.Version}, &publishedUS)
		for _, p := range fleet.Recent(t.tx, t.nowUS, t.nowUS-hourUS, slices.Collect(maps.Keys(leases))) {
			overdue := p.SeenUS-max(publishedUS, p.StartedUS) > policyOverdueUS
			proxies = append(proxies, Proxy{
				Proxy: p, Leases: leases[p.ID], TooOld: p.NewestFormat < int(t.policy.Format),
				Stuck: p.Connected && overdue && p.PolicyVersion < t.policyFor(p.NewestFormat).Version,
			})
		}
		return nil
	})
	return proxies, err
}

// Leases lists what a proxy holds, by account.
func (l *Ledger) Leases(ctx context.Context, proxy string) (leases []Lease, err error) {
	err = l.read(ctx, func(t *txn) error {
		if err := t.checkProxy(proxy); err != nil {
			return err
		}
		t.tx.Query(selectLeases+" WHERE proxy = $2 AND "+openLease+" ORDER BY account, key_id, limit_id", store.Args{t.nowUS, proxy}, func(row store.Row) {
			found := scanLease(row)
			lease := Lease{Account: found.account, Limit: t.policy.Name(found.limit), Held: found.held}
			if found.kind != untalliedQuota {
				lease.Key = found.owner.Key()
			} else if found.owner == owner.Global {
				lease.Account = ""
			}
			leases = append(leases, lease)
		})
		return nil
	})
	return leases, err
}

func (t *txn) checkProxy(id string) error {
	if err := requireText("the proxy's id", id, maxIDBytes); err != nil {
		return err
	}
	if _, found := fleet.Find(t.tx, t.nowUS, id); !found {
		return refuse(NotFound, "there is no proxy %q", id)
	}
	return nil
}

// DrainProxy asks a proxy to hand back its leases and hold none ahead, or ends that.
func (l *Ledger) DrainProxy(ctx context.Context, actor, proxy string, drain bool) error {
	return l.write(ctx, nil, func(t *txn) error {
		if err := t.checkProxy(proxy); err != nil {
			return err
		}
		if fleet.SetDraining(t.tx, proxy, drain) {
			t.audit(actor, "proxy.drain", "", fmt.Sprintf("%s: %t", proxy, drain))
			t.publish(&edgev1.Change{})
		}
		return nil
	})
}

// ReleaseProxy returns a proxy's leases to the pool and changes its epoch. What
// it has spent of them is still settled if it ever reports, and can pass a cap.
func (l *Ledger) ReleaseProxy(ctx context.Context, actor, proxy string) (released int, err error) {
	if err := l.read(ctx, func(t *txn) error { return t.checkProxy(proxy) }); err != nil {
		return 0, err
	}
	return l.releaseProxy(ctx, proxy, func(t *txn, released int) {
		t.audit(actor, "proxy.release", "", fmt.Sprintf("%s: %d leases", proxy, released))
		t.publish(&edgev1.Change{})
	})
}

// releaseProxy works in short transactions, so that other proxies are served
// meanwhile. The epoch changes last: a lease taken under the new one is good.
func (l *Ledger) releaseProxy(ctx context.Context, proxy string, finish func(t *txn, released int)) (released int, err error) {
	var accounts []string
	err = l.db.Read(ctx, func(tx *store.Tx) error {
		accounts = texts(tx, "SELECT DISTINCT account FROM leases WHERE proxy = $1 AND held > 0 ORDER BY account", proxy)
		return nil
	})
	if err != nil {
		return 0, err
	}
	for chunk := range slices.Chunk(accounts, maxBatches) {
		err := l.write(ctx, chunk, func(t *txn) error {
			ids := make([]store.Args, len(chunk))
			for i, account := range chunk {
				ids[i] = store.Args{proxy, account}
			}
			var leases []leaseRow
			t.tx.QueryMany(selectLeases+" WHERE proxy = $1 AND account = $2 AND held > 0", ids, func(_ int, row store.Row) {
				leases = append(leases, scanLease(row))
			})
			t.takeBack(leases)
			released += len(leases)
			return nil
		})
		if err != nil {
			return 0, err
		}
	}
	return released, l.write(ctx, nil, func(t *txn) error {
		fleet.NoteReleased(t.tx, t.nowUS, proxy)
		finish(t, released)
		return nil
	})
}

// releaseSilent frees the leases of proxies that have gone, if the policy allows that.
func (l *Ledger) releaseSilent(ctx context.Context) error {
	var silent []fleet.Proxy
	err := l.read(ctx, func(t *txn) error {
		if !t.policy.DenyOnOutage {
			silent = fleet.Silent(t.tx, t.nowUS)
		}
		return nil
	})
	for _, proxy := range silent {
		released, err := l.releaseProxy(ctx, proxy.ID, func(*txn, int) {})
		if err != nil {
			return err
		}
		l.logger.Info("a proxy fell silent, and its leases were released", "proxy", proxy.ID, "leases", released)
	}
	return err
}

// texts reads a query's one column.
func texts(tx *store.Tx, query string, args ...any) (column []string) {
	tx.Query(query, args, func(row store.Row) {
		var text string
		row.Scan(&text)
		column = append(column, text)
	})
	return column
}
