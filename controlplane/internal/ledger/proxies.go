package ledger

import (
	"context"
	"fmt"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// Proxy is one life of one Envoy process.
type Proxy struct {
	ID, Name          string
	StartedUS, SeenUS int64
	PolicyVersion     int64
	// Connected is true if it was heard from in the last 30 seconds.
	Connected, Draining bool
	// Leases is how many quotas and gauges it holds a part of.
	Leases int
}

// Lease is the part of a quota or gauge that a proxy may spend.
type Lease struct {
	Account, Limit string
	Key            uint64
	Held           amount.Amount
}

// openLease is the condition for a row of `leases` that can still be spent at $1.
const openLease = `held > 0 AND (SELECT end_us FROM counters c WHERE c.account = leases.account AND c.limit_id = leases.limit_id
	AND c.kind = leases.kind AND c.start_us = leases.start_us + leases.shift_us AND c.key_id = leases.key_id) > $1`

// Proxies lists, by name and id, the proxies that hold leases or were heard from in the last hour.
func (l *Ledger) Proxies(ctx context.Context) (proxies []Proxy, err error) {
	if err := l.flushSightings(ctx); err != nil {
		return nil, err
	}
	err = l.read(ctx, func(b *book) error {
		b.tx.Query(`SELECT id, name, started_us, seen_us, policy_version, drain,
			(SELECT count(*) FROM leases WHERE proxy = proxies.id AND `+openLease+`) FROM proxies ORDER BY name, id`,
			store.Args{b.nowUS}, func(row store.Row) {
				var p Proxy
				row.Scan(&p.ID, &p.Name, &p.StartedUS, &p.SeenUS, &p.PolicyVersion, &p.Draining, &p.Leases)
				p.Connected = b.nowUS-p.SeenUS < silenceUS
				if p.Leases > 0 || b.nowUS-p.SeenUS < hourUS {
					proxies = append(proxies, p)
				}
			})
		return nil
	})
	return proxies, err
}

// Leases lists what a proxy holds, by account.
func (l *Ledger) Leases(ctx context.Context, proxy string) (leases []Lease, err error) {
	err = l.read(ctx, func(b *book) error {
		if err := b.checkProxy(proxy); err != nil {
			return err
		}
		b.tx.Query(selectLeases+" WHERE proxy = $2 AND "+openLease+" ORDER BY account, key_id, limit_id", store.Args{b.nowUS, proxy}, func(row store.Row) {
			found := scanLease(row)
			leases = append(leases, Lease{found.account, b.policy.Name(found.limit), found.key, found.held})
		})
		return nil
	})
	return leases, err
}

func (b *book) checkProxy(id string) error {
	if err := requireText("the proxy's id", id, maxIDBytes); err != nil {
		return err
	}
	if !b.tx.Get("SELECT id FROM proxies WHERE id = $1", store.Args{id}, &id) {
		return refuse(NotFound, "there is no proxy %q", id)
	}
	return nil
}

// DrainProxy asks a proxy to hand back its leases and hold none ahead, or ends that.
func (l *Ledger) DrainProxy(ctx context.Context, actor, proxy string, drain bool) error {
	return l.write(ctx, nil, func(b *book) error {
		if err := b.checkProxy(proxy); err != nil {
			return err
		}
		if b.tx.Exec("UPDATE proxies SET drain = $2 WHERE id = $1 AND drain <> $2", proxy, drain) > 0 {
			b.audit(actor, "proxy.drain", "", fmt.Sprintf("%s: %t", proxy, drain))
			b.publish(&edgev1.Change{})
		}
		return nil
	})
}

// ReleaseProxy returns a proxy's leases to the pool and changes its epoch. What
// it has spent of them is still settled if it ever reports, and can pass a cap.
func (l *Ledger) ReleaseProxy(ctx context.Context, actor, proxy string) (released int, err error) {
	if err := l.read(ctx, func(b *book) error { return b.checkProxy(proxy) }); err != nil {
		return 0, err
	}
	return l.releaseProxy(ctx, proxy, func(b *book, released int) {
		b.audit(actor, "proxy.release", "", fmt.Sprintf("%s: %d leases", proxy, released))
		b.publish(&edgev1.Change{})
	})
}

// releaseProxy works in short transactions, so that other proxies are served
// meanwhile. The epoch changes last: a lease taken under the new one is good.
func (l *Ledger) releaseProxy(ctx context.Context, proxy string, finish func(b *book, released int)) (released int, err error) {
	var accounts []string
	err = l.DB.Read(ctx, func(tx *store.Tx) error {
		accounts = texts(tx, "SELECT DISTINCT account FROM leases WHERE proxy = $1 AND held > 0 ORDER BY account", proxy)
		return nil
	})
	if err != nil {
		return 0, err
	}
	for chunk := range slices.Chunk(accounts, maxBatches) {
		err := l.write(ctx, chunk, func(b *book) error {
			ids := make([]store.Args, len(chunk))
			for i, account := range chunk {
				ids[i] = store.Args{proxy, account}
			}
			var leases []leaseRow
			b.tx.QueryMany(selectLeases+" WHERE proxy = $1 AND account = $2 AND held > 0", ids, func(_ int, row store.Row) {
				leases = append(leases, scanLease(row))
			})
			b.takeBack(leases)
			released += len(leases)
			return nil
		})
		if err != nil {
			return 0, err
		}
	}
	return released, l.write(ctx, nil, func(b *book) error {
		b.tx.Exec("UPDATE proxies SET releases = releases + 1, released_us = $2 WHERE id = $1", proxy, b.nowUS)
		finish(b, released)
		return nil
	})
}

// releaseSilent frees the leases of proxies that have gone, if the policy allows that.
func (l *Ledger) releaseSilent(ctx context.Context) error {
	var silent []string
	err := l.read(ctx, func(b *book) error {
		if !b.policy.DenyOnOutage {
			silent = texts(b.tx, "SELECT id FROM proxies WHERE seen_us + $2 <= $1 AND released_us < seen_us + $2 ORDER BY id", b.nowUS, silenceUS)
		}
		return nil
	})
	for _, proxy := range silent {
		released, err := l.releaseProxy(ctx, proxy, func(*book, int) {})
		if err != nil {
			return err
		}
		l.Logger.Info("a proxy fell silent, and its leases were released", "proxy", proxy, "leases", released)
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
