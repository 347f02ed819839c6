package fleet

import "github.com/allotproxy/allot/controlplane/internal/store"

// Proxy is one life of one Envoy process.
type Proxy struct {
	Heartbeat
	StartedUS, SeenUS int64
	// Connected is true if it was heard from within SilenceUS.
	Connected, Draining bool
	// Releases is how often its leases have been taken back.
	Releases int64
}

const selectProxies = "SELECT id, name, policy_version, newest_format, started_us, seen_us, drain, releases FROM proxies "

func read(tx *store.Tx, nowUS int64, rest string, args store.Args) (proxies []Proxy) {
	tx.Query(selectProxies+rest, args, func(row store.Row) {
		var p Proxy
		row.Scan(&p.ID, &p.Name, &p.PolicyVersion, &p.NewestFormat, &p.StartedUS, &p.SeenUS, &p.Draining, &p.Releases)
		p.Connected = nowUS-p.SeenUS < SilenceUS
		proxies = append(proxies, p)
	})
	return proxies
}

// All lists the proxies by name and id.
func All(tx *store.Tx, nowUS int64) []Proxy { return read(tx, nowUS, "ORDER BY name, id", nil) }

// Find reads one proxy.
func Find(tx *store.Tx, nowUS int64, id string) (_ Proxy, found bool) {
	for _, p := range read(tx, nowUS, "WHERE id = $1", store.Args{id}) {
		return p, true
	}
	return Proxy{}, false
}

// Silent lists the proxies that have gone, and have not been released since.
func Silent(tx *store.Tx, nowUS int64) []Proxy {
	return read(tx, nowUS, "WHERE seen_us + $2 <= $1 AND released_us < seen_us + $2 ORDER BY id", store.Args{nowUS, SilenceUS})
}

// OlderThan lists, by name and id, the connected proxies that cannot run a format.
func OlderThan(tx *store.Tx, nowUS int64, format int) []Proxy {
	return read(tx, nowUS, "WHERE seen_us > $1 AND newest_format < $2 ORDER BY name, id", store.Args{nowUS - SilenceUS, format})
}

// SetDraining starts or ends a drain, and reports whether that is a change.
func SetDraining(tx *store.Tx, id string, draining bool) bool {
	return tx.Exec("UPDATE proxies SET drain = $2 WHERE id = $1 AND drain <> $2", id, draining) > 0
}

// NoteReleased records that a proxy's leases were taken back.
func NoteReleased(tx *store.Tx, nowUS int64, id string) {
	tx.Exec("UPDATE proxies SET releases = releases + 1, released_us = $2 WHERE id = $1", id, nowUS)
}
