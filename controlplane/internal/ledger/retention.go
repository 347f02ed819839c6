package ledger

import (
	"math"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
)

// rollUp folds old hours into their days, and drops old days and ended standings.
func (b *book) rollUp(accounts []string) {
	const old = " WHERE account = $1 AND (hour < $2 OR hour % 24 <> 0) AND hour < $3"
	firstDay, firstHour := (b.nowUS-keepDaysUS)/dayUS*24, (b.nowUS-keepHoursUS)/dayUS*24
	ranges, ended := make([]store.Args, len(accounts)), make([]store.Args, len(accounts))
	for i, account := range accounts {
		ranges[i], ended[i] = store.Args{account, firstDay, firstHour}, store.Args{account, b.nowUS}
	}
	var folded []store.Args
	b.tx.QueryMany(selectHistory+old, ranges, func(i int, row store.Row) {
		id, totals := scanHistory(accounts[i], row)
		if id.hour -= id.hour % 24; id.hour >= firstDay {
			b.record(id, totals)
		}
		if len(folded) == 0 || folded[len(folded)-1][0] != accounts[i] {
			folded = append(folded, ranges[i])
		}
	})
	b.tx.ExecMany("DELETE FROM history"+old, folded)
	b.tx.ExecMany("DELETE FROM standings WHERE account = $1 AND end_us <= $2", ended)
}

// pruneLeases deletes spent lease rows that no repeat can need. A proxy sends a
// holder's next batch only once it has the last one's receipt, so a row is safe
// to drop a while after a later batch. A silent proxy's last rows leave a horizon.
func (b *book) pruneLeases(accounts []string, up bool) {
	type sender struct {
		holder
		proxy string
	}
	var old []leaseRow
	var proxies []string
	latest := map[sender]uint64{}
	b.tx.QueryMany(selectLeases+" WHERE account = $1", eachOf(accounts), func(_ int, row store.Row) {
		if l := scanLease(row); l.updatedUS < b.nowUS-keepSupersededUS {
			from := sender{holder{l.account, l.key}, l.proxy}
			old, proxies, latest[from] = append(old, l), append(proxies, l.proxy), max(latest[from], l.sequence)
			b.counter(l.counted)
		}
	})
	b.load()
	slices.Sort(proxies)
	proxies = slices.Compact(proxies)
	horizons := map[string]*horizon{}
	b.tx.QueryMany("SELECT seen_us FROM proxies WHERE id = $1", eachOf(proxies), func(i int, row store.Row) {
		var seenUS int64
		if row.Scan(&seenUS); seenUS < b.nowUS-keepSilentUS && up {
			horizons[proxies[i]] = &horizon{}
		}
	})

	var unspent []leaseRow
	var deleted, moved []store.Args
	for _, l := range old {
		superseded, h := l.sequence < latest[sender{holder{l.account, l.key}, l.proxy}], horizons[l.proxy]
		if (!superseded && h == nil) || (l.held > 0 && b.counter(l.counted).endUS > b.nowUS) {
			continue
		}
		if !superseded {
			h.sequence, h.atUS = max(h.sequence, l.sequence), max(h.atUS, l.updatedUS)
		}
		if l.held > 0 {
			unspent = append(unspent, l)
		}
		deleted = append(deleted, l.args())
	}
	for _, proxy := range proxies {
		if h := horizons[proxy]; h != nil && h.atUS != 0 {
			moved = append(moved, store.Args{proxy, min(h.sequence, math.MaxInt64), h.atUS})
		}
	}
	b.takeBack(unspent)
	b.tx.ExecMany("DELETE FROM leases WHERE "+leaseKey, deleted)
	b.tx.ExecMany(`UPDATE proxies SET forgotten_sequence = CASE WHEN forgotten_sequence > $2 THEN forgotten_sequence ELSE $2 END,
		forgotten_us = CASE WHEN forgotten_us > $3 THEN forgotten_us ELSE $3 END WHERE id = $1`, moved)
}
