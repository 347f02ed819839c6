package fleet

import (
	"cmp"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
)

// Proxy is one life of one Envoy process.
type Proxy struct {
	Heartbeat
	StartedUS, SeenUS int64
	// Connected is true if it was heard from within SilenceUS.
	Connected, Draining bool
	// Releases is how often its leases have been taken back.
	Releases int64
}

const (
	selectProxies = "SELECT id, name, policy_version, newest_format, started_us, seen_us, drain, releases FROM proxies "
	// Every start of an Envoy adds a row, so the frequent queries go through the index unreleased_proxies.
	// That takes its condition word for word, with SilenceUS written out, and no ORDER BY.
	whereUnreleased = "WHERE released_us < seen_us + 30000000"
	whereLive       = whereUnreleased + " AND seen_us > $1"
)

func read(tx *store.Tx, nowUS int64, rest string, args store.Args) (proxies []Proxy) {
	tx.Query(selectProxies+rest, args, func(row store.Row) {
		var p Proxy
		row.Scan(&p.ID, &p.Name, &p.PolicyVersion, &p.NewestFormat, &p.StartedUS, &p.SeenUS, &p.Draining, &p.Releases)
		p.Connected = nowUS-p.SeenUS < SilenceUS
		proxies = append(proxies, p)
	})
	return proxies
}

// Recent lists, by name and id, the proxies that were heard from after a time, and others by their ids.
func Recent(tx *store.Tx, nowUS, afterUS int64, others []string) []Proxy {
	proxies := read(tx, nowUS, "WHERE seen_us > $1", store.Args{afterUS})
	for _, id := range others {
		if p, found := Find(tx, nowUS, id); found && p.SeenUS <= afterUS {
			proxies = append(proxies, p)
		}
	}
	return byName(proxies)
}

func byName(proxies []Proxy) []Proxy {
	slices.SortFunc(proxies, func(a, b Proxy) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID)) })
	return proxies
}

// Find reads one proxy.
func Find(tx *store.Tx, nowUS int64, id string) (_ Proxy, found bool) {
	for _, p := range read(tx, nowUS, "WHERE id = $1", store.Args{id}) {
		return p, true
	}
	return Proxy{}, false
}

// Silent lists the proxies that have gone, and have not been released since.
func Silent(tx *store.Tx, nowUS int64) []Proxy {
	return byName(slices.DeleteFunc(read(tx, nowUS, whereUnreleased, nil), func(p Proxy) bool { return p.Connected }))
}

// OlderThan lists, by name and id, the connected proxies that cannot run a format.
func OlderThan(tx *store.Tx, nowUS int64, format int) []Proxy {
	return byName(read(tx, nowUS, whereLive+" AND newest_format < $2", store.Args{nowUS - SilenceUS, format}))
}

// SetDraining starts or ends a drain, and reports whether that is a change.
func SetDraining(tx *store.Tx, id string, draining bool) bool {
	return tx.Exec("UPDATE proxies SET drain = $2 WHERE id = $1 AND drain <> $2", id, draining) > 0
}

// NoteReleased records that a proxy's leases were taken back.
func NoteReleased(tx *store.Tx, nowUS int64, id string) {
	tx.Exec("UPDATE proxies SET releases = releases + 1, released_us = $2 WHERE id = $1", id, nowUS)
}
