package ledger

import (
	"math"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
)

// rollUp folds old hours into their days, and drops old days, their combinations, old keys and events, and ended standings.
func (t *txn) rollUp(accounts []string) {
	const selectRows = "SELECT hour, limit_id, start_us, key_id, route_id, used, internal, requests, shadow_refusals FROM history"
	const old = " WHERE account = $1 AND (hour < $2 OR hour % 24 <> 0) AND hour < $3"
	firstDay, firstHour := (t.nowUS-keepDaysUS)/dayUS*24, (t.nowUS-keepHoursUS)/dayUS*24
	ranges, ended, stale := make([]store.Args, len(accounts)), make([]store.Args, len(accounts)), make([]store.Args, len(accounts))
	for i, account := range accounts {
		ranges[i], ended[i] = store.Args{account, firstDay, firstHour}, store.Args{account, t.nowUS}
		stale[i] = store.Args{account, t.nowUS - keepRecordedUS - dayUS}
	}
	var folded, dropped []store.Args
	t.tx.QueryMany(selectRows+old, ranges, func(i int, row store.Row) {
		id, totals := historyID{account: accounts[i]}, Totals{}
		row.Scan(&id.hour, &id.limit, &id.startUS, &id.key, &id.route, &totals.Used, &totals.Internal, &totals.Requests, &totals.ShadowRefusals)
		if id.hour -= id.hour % 24; id.hour >= firstDay {
			t.record(id, totals)
		} else if isCombinationID(id.route) && (len(dropped) == 0 || dropped[len(dropped)-1][0] != accounts[i]) {
			dropped = append(dropped, store.Args{accounts[i], firstDay / 24})
		}
		if len(folded) == 0 || folded[len(folded)-1][0] != accounts[i] {
			folded = append(folded, ranges[i])
		}
	})
	t.tx.ExecMany("DELETE FROM history"+old, folded)
	t.tx.ExecMany("DELETE FROM combinations WHERE account = $1 AND day < $2", dropped)
	t.tx.ExecMany("DELETE FROM recorded WHERE account = $1 AND recorded_us < $2", stale)
	t.tx.ExecMany("DELETE FROM events WHERE account = $1 AND raised_us < $2", stale)
	t.tx.ExecMany("DELETE FROM replaced_alerts WHERE account = $1 AND raised_us < $2", stale)
	t.tx.ExecMany("DELETE FROM standings WHERE account = $1 AND end_us <= $2", ended)
}

// pruneLeases deletes spent lease rows that no repeat can need. A proxy sends a
// holder's next batch only once it has the last one's receipt, so a row is safe
// to drop a while after a later batch. A silent proxy's last rows leave a horizon.
func (t *txn) pruneLeases(accounts []string, up bool) {
	type sender struct {
		owner.Owner
		proxy string
	}
	var old []leaseRow
	var proxies []string
	latest := map[sender]uint64{}
	t.tx.QueryMany(selectLeases+" WHERE account = $1", eachOf(accounts), func(_ int, row store.Row) {
		if l := scanLease(row); l.updatedUS < t.nowUS-keepSupersededUS {
			from := sender{owner.Owner{Account: l.account, ID: l.owner}, l.proxy}
			old, proxies, latest[from] = append(old, l), append(proxies, l.proxy), max(latest[from], l.sequence)
			t.counter(l.counted)
		}
	})
	t.load()
	slices.Sort(proxies)
	proxies = slices.Compact(proxies)
	horizons := map[string]*horizon{}
	t.tx.QueryMany("SELECT seen_us FROM proxies WHERE id = $1", eachOf(proxies), func(i int, row store.Row) {
		var seenUS int64
		if row.Scan(&seenUS); seenUS < t.nowUS-keepSilentUS && up {
			horizons[proxies[i]] = &horizon{}
		}
	})

	var unspent []leaseRow
	var deleted, moved []store.Args
	for _, l := range old {
		superseded, h := l.sequence < latest[sender{owner.Owner{Account: l.account, ID: l.owner}, l.proxy}], horizons[l.proxy]
		if (!superseded && h == nil) || (l.held > 0 && t.counter(l.counted).endUS > t.nowUS) {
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
	t.takeBack(unspent)
	t.tx.ExecMany("DELETE FROM leases WHERE "+leaseKey, deleted)
	t.tx.ExecMany(`UPDATE proxies SET forgotten_sequence = CASE WHEN forgotten_sequence > $2 THEN forgotten_sequence ELSE $2 END,
		forgotten_us = CASE WHEN forgotten_us > $3 THEN forgotten_us ELSE $3 END WHERE id = $1`, moved)
}
