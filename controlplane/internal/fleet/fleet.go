// Package fleet knows which proxies are alive, draining or released. What they
// hold is the ledger's business.
package fleet

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/store"
)

const (
	secondUS = int64(time.Second / time.Microsecond)
	// SilenceUS is how long a proxy may go unheard before it counts as gone.
	SilenceUS = 30 * secondUS
	// heartbeatUS is how stale a proxy's stored heartbeat may be.
	heartbeatUS = 2 * secondUS
	// lapseUS is the longest gap in upkeep that does not count as an outage of our own.
	lapseUS = 10 * secondUS
)

// Heartbeat is any call from a proxy.
type Heartbeat struct {
	ID, Name      string
	PolicyVersion int64
	// NewestFormat is the latest format of policy that its filter can run.
	NewestFormat int
}

type heartbeat struct {
	Heartbeat
	seenUS  int64
	unsaved bool
}

// Fleet gathers heartbeats in memory, so that a thousand proxies cost one write
// each time Flush runs. It is safe for concurrent use.
type Fleet struct {
	db    *store.DB
	nowUS func() int64

	mu         sync.Mutex
	heartbeats map[string]*heartbeat
	live       int
	// This replica and its database have been working from upSinceUS to checkedUS.
	upSinceUS, checkedUS int64
}

// New returns the fleet of a database.
func New(db *store.DB, nowUS func() int64) *Fleet {
	return &Fleet{db: db, nowUS: nowUS, heartbeats: map[string]*heartbeat{}, upSinceUS: nowUS(), checkedUS: nowUS()}
}

// Live is how many proxies any replica has heard from lately.
func (f *Fleet) Live() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.live
}

// Hear notes a heartbeat. A new proxy's is stored at once, so that every lease
// belongs to a proxy that can be listed and released.
func (f *Fleet) Hear(ctx context.Context, beat Heartbeat) error {
	nowUS := f.nowUS()
	f.mu.Lock()
	known := f.heartbeats[beat.ID]
	if known != nil && (nowUS-known.seenUS >= heartbeatUS || known.Heartbeat != beat) {
		*known = heartbeat{beat, nowUS, true}
	}
	f.mu.Unlock()
	if known != nil {
		return nil
	}
	first := heartbeat{Heartbeat: beat, seenUS: nowUS}
	if err := f.save(ctx, []heartbeat{first}); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.heartbeats[beat.ID] = &first
	return nil
}

// Flush stores new heartbeats. If that fails they are lost, which is harmless since more will come.
func (f *Fleet) Flush(ctx context.Context) error {
	nowUS := f.nowUS()
	var unsaved []heartbeat
	f.mu.Lock()
	for _, id := range slices.Sorted(maps.Keys(f.heartbeats)) {
		switch beat := f.heartbeats[id]; {
		case beat.unsaved:
			unsaved, beat.unsaved = append(unsaved, *beat), false
		case nowUS-beat.seenUS >= SilenceUS:
			delete(f.heartbeats, id)
		}
	}
	f.mu.Unlock()
	return f.save(ctx, unsaved)
}

// save also counts the live proxies. The heartbeats are in order of id, which is the order of their locks.
func (f *Fleet) save(ctx context.Context, beats []heartbeat) error {
	rows := make([]store.Args, len(beats))
	for i, beat := range beats {
		rows[i] = store.Args{beat.ID, beat.Name, beat.seenUS, beat.PolicyVersion, beat.NewestFormat}
	}
	transact := f.db.Write
	if len(rows) == 0 {
		transact = f.db.Read
	}
	return transact(ctx, func(tx *store.Tx) error {
		tx.ExecMany(`INSERT INTO proxies (id, name, started_us, seen_us, policy_version, newest_format) VALUES ($1, $2, $3, $3, $4, $5)
			ON CONFLICT (id) DO UPDATE SET seen_us = excluded.seen_us, policy_version = excluded.policy_version, newest_format = excluded.newest_format
			WHERE proxies.seen_us <= excluded.seen_us`, rows)
		var live int
		tx.Get("SELECT count(*) FROM proxies "+whereLive, store.Args{f.nowUS() - SilenceUS}, &live)
		tx.AfterCommit(func() {
			f.mu.Lock()
			defer f.mu.Unlock()
			f.live = live
		})
		return nil
	})
}

// NoteUpkeep records whether this replica's latest upkeep worked.
func (f *Fleet) NoteUpkeep(worked bool) {
	nowUS := f.nowUS()
	f.mu.Lock()
	defer f.mu.Unlock()
	if gap := nowUS - f.checkedUS; !worked || gap > lapseUS || gap < 0 {
		f.upSinceUS = nowUS
	}
	f.checkedUS = nowUS
}

// Listening reports whether upkeep has worked for so long that a proxy's silence is its own, and not our outage.
func (f *Fleet) Listening() bool {
	nowUS := f.nowUS()
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.checkedUS-f.upSinceUS >= SilenceUS && nowUS-f.checkedUS <= lapseUS
}
