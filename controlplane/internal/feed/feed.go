// Package feed is the log of changes that proxies follow. A change is committed
// with its cause and positions have no gaps, so any replica can serve any cursor.
package feed

import (
	"context"
	"sync"

	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// One answer's changes stop at these bounds. The proxy asks again for the rest.
const (
	maxChanges = 512
	maxBytes   = 1 << 20
)

// Feed appends to the log, and tells this replica's watchers when it has grown.
type Feed struct {
	db *store.DB

	mu    sync.Mutex
	head  int64
	grown chan struct{}
}

// New returns the feed of a database.
func New(db *store.DB) *Feed { return &Feed{db: db, grown: make(chan struct{})} }

// Publish appends changes. It holds the head's row until the commit, which is
// what keeps positions in commit order, so it must be a transaction's last step.
// An empty change only makes every watcher look again.
func (f *Feed) Publish(tx *store.Tx, nowUS int64, changes ...*edgev1.Change) {
	var head int64
	if len(changes) == 0 ||
		!tx.Get("UPDATE meta SET feed_head = feed_head + $1 RETURNING feed_head", store.Args{len(changes)}, &head) {
		return
	}
	rows := make([]store.Args, len(changes))
	for i, change := range changes {
		encoded, err := change.MarshalVT()
		tx.Fail(err)
		rows[i] = store.Args{head - int64(len(changes)-1-i), nowUS, encoded}
	}
	tx.ExecMany("INSERT INTO feed (position, at_us, change) VALUES ($1, $2, $3)", rows)
	tx.AfterCommit(func() { f.observe(head) })
}

// Grown returns a channel that closes when the log next grows. Take it before
// reading, so that nothing falls between the read and the wait.
func (f *Feed) Grown() <-chan struct{} {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.grown
}

// Head is the latest position that this replica knows of.
func (f *Feed) Head() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.head
}

// Poll notices what other replicas have published. If it fails, watchers look
// for themselves, and fail too, so that their proxies go to another replica.
func (f *Feed) Poll(ctx context.Context) error {
	err := f.db.Read(ctx, func(tx *store.Tx) error {
		var head int64
		tx.Get("SELECT feed_head FROM meta", nil, &head)
		tx.AfterCommit(func() { f.observe(head) })
		return nil
	})
	if err != nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.wake()
	}
	return err
}

func (f *Feed) wake() {
	close(f.grown)
	f.grown = make(chan struct{})
}

func (f *Feed) observe(head int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	// A head that fell is news too: the database was restored.
	if head != f.head {
		f.head = head
		f.wake()
	}
}

// Since returns the changes after a cursor and the cursor that follows them.
// If those changes are not kept, it reports them missed and moves to the head.
func Since(tx *store.Tx, cursor, head int64) (changes []*edgev1.Change, next int64, missed bool) {
	if cursor == head {
		return nil, head, false
	}
	next = cursor
	size := 0
	tx.Query("SELECT position, change FROM feed WHERE position > $1 ORDER BY position LIMIT $2",
		store.Args{cursor, maxChanges}, func(row store.Row) {
			var position int64
			var encoded []byte
			row.Scan(&position, &encoded)
			if position != next+1 || size > maxBytes {
				return
			}
			next, size = position, size+len(encoded)
			if len(encoded) > 0 {
				change := &edgev1.Change{}
				tx.Fail(change.UnmarshalVT(encoded))
				changes = append(changes, change)
			}
		})
	if next == cursor {
		return nil, head, true
	}
	return changes, next, false
}

// Prune drops changes from before a time, oldest first and at most `limit` of them.
func Prune(tx *store.Tx, beforeUS int64, limit int) {
	tx.Exec(`DELETE FROM feed WHERE position <= (
		SELECT max(position) FROM (SELECT position, at_us FROM feed ORDER BY position LIMIT $2) oldest WHERE at_us < $1)`,
		beforeUS, limit)
}
