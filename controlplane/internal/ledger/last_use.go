package ledger

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	// maxUses bounds each map of lastUses. A key that finds no room is noted when it is next used.
	maxUses = 100_000
	// useStepUS is how much later a use must be than the stored one to be worth a write.
	useStepUS = 30 * secondUS
	// usesInWrite keeps a transaction short, since SQLite's Syncs wait for it.
	usesInWrite = 1000
)

// lastUses gathers in memory when keys were used, so that no Sync pays a statement for it.
type lastUses struct {
	mu             sync.Mutex
	unsaved, saved map[uint64]int64
}

// noteSync takes the uses that a call tells of. An old proxy names none, so its lookups and tallies stand in.
func (u *lastUses) noteSync(request *edgev1.SyncRequest, callers []*edgev1.Caller, nowUS int64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, id := range request.UsedKeys {
		u.note(id, nowUS)
	}
	if newestFormat(request.Proxy) >= keysFormat {
		return
	}
	for _, caller := range callers {
		u.note(caller.Key.GetId(), nowUS)
	}
	for _, batch := range request.Batches {
		for _, report := range batch.Reports {
			for _, tally := range report.Tallies {
				// A report can be late, and then only its hour dates it.
				hour := min(max(tally.Hour, 0), nowUS/hourUS)
				u.note(cmp.Or(batch.Key, tally.Key), min((hour+1)*hourUS, nowUS))
			}
		}
	}
}

// note needs the lock.
func (u *lastUses) note(id uint64, atUS int64) {
	knownUS, known := u.unsaved[id]
	if !owner.ID(id).IsKey() || atUS < u.saved[id]+useStepUS || !known && len(u.unsaved) >= maxUses {
		return
	}
	if u.unsaved == nil {
		u.unsaved = map[uint64]int64{}
	}
	u.unsaved[id] = max(knownUS, atUS)
}

func (u *lastUses) take() (uses map[uint64]int64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	uses, u.unsaved = u.unsaved, nil
	return uses
}

// finish remembers the uses that were stored, and takes back those that were not.
func (u *lastUses) finish(uses map[uint64]int64, stored, failed []uint64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.saved == nil || len(u.saved)+len(stored) > maxUses {
		u.saved = map[uint64]int64{}
	}
	for _, id := range stored {
		u.saved[id] = uses[id]
	}
	for _, id := range failed {
		u.note(id, uses[id])
	}
}

// saveUses writes in order of id, which is the order of the rows' locks on every replica.
func (l *Ledger) saveUses(ctx context.Context) (err error) {
	uses := l.uses.take()
	ids, done := slices.Sorted(maps.Keys(uses)), 0
	for chunk := range slices.Chunk(ids, usesInWrite) {
		if err = l.db.Write(ctx, func(tx *store.Tx) error { writeUses(tx, chunk, uses); return nil }); err != nil {
			break
		}
		done += len(chunk)
	}
	l.uses.finish(uses, ids[:done], ids[done:])
	return err
}

// writeUses leaves out ids that no key has, so the table never outgrows `keys`.
func writeUses(tx *store.Tx, ids []uint64, uses map[uint64]int64) {
	var rows []store.Args
	tx.QueryMany("SELECT id FROM keys WHERE id = $1", eachOf(ids), func(i int, _ store.Row) {
		rows = append(rows, store.Args{ids[i], uses[ids[i]]})
	})
	tx.ExecMany(`INSERT INTO key_uses (key_id, used_us) VALUES ($1, $2)
		ON CONFLICT (key_id) DO UPDATE SET used_us = excluded.used_us WHERE key_uses.used_us < excluded.used_us`, rows)
}
