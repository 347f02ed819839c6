// Package replica lets each replica of the control plane tell the others how it is.
// It does so by a write each second, which also shows whether the database takes writes.
package replica

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/store"
)

const (
	// Interval is how often to call Beat.
	Interval = time.Second
	// writeTimeout is how long the write may take before the database counts as taking none.
	writeTimeout = 3 * time.Second
	// A replica is silent after silence, and is forgotten after memory.
	silence = 10 * time.Second
	memory  = 5 * time.Minute
)

// Status is what a replica says of itself. It is stored as JSON, so names of fields do not change.
type Status struct {
	// Name is its host and process id.
	Name string
	// Skew is its clock less the database's.
	Skew time.Duration
	// Policy is a digest of the last sound policy in its file, and Faults say why the file is not in force.
	Policy string
	Faults []string
	// Redis identifies the Redis that it last reached. It is empty if it has reached none.
	Redis                string
	UsesRedis, RedisDown bool
	// RatesSplit is true if it declines to count rate limits.
	RatesSplit bool
	// Failing are its background jobs whose last run failed.
	Failing []string
	// RefusedBatch describes a batch that it has refused lately, and WrongToken is true if a proxy's token was.
	RefusedBatch string
	WrongToken   bool
}

// Replica is a status, and how long ago it was stored.
type Replica struct {
	Status
	Age time.Duration
}

// Silent reports whether the replica has frozen, has died or cannot write.
func (r Replica) Silent() bool { return r.Age > silence }

// Presence is one replica's row. It is safe for concurrent use.
type Presence struct {
	db       *store.DB
	now      func() time.Time
	describe func(context.Context) Status
	id, name string

	mu     sync.Mutex
	latest Status
	err    error
}

// New returns a presence whose status comes from describe.
func New(db *store.DB, now func() time.Time, describe func(context.Context) Status) *Presence {
	host, _ := os.Hostname() // The process id will do alone.
	return &Presence{db: db, now: now, describe: describe, id: rand.Text(), name: fmt.Sprintf("%s (process %d)", host, os.Getpid())}
}

// clock gives the database's time, and how far ours is from it for certain.
func (p *Presence) clock(tx *store.Tx) (nowUS int64, skew time.Duration, isServer bool) {
	before := p.now()
	nowUS = tx.ClockUS()
	if nowUS == 0 {
		return before.UnixMicro(), 0, false
	}
	theirs := time.UnixMicro(nowUS)
	return nowUS, max(before.Sub(theirs), 0) + min(p.now().Sub(theirs), 0), true
}

// Beat stores the replica's status.
func (p *Presence) Beat(ctx context.Context) error {
	status := p.describe(ctx)
	status.Name = p.name
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	err := p.db.Write(ctx, func(tx *store.Tx) error {
		nowUS, skew, isServer := p.clock(tx)
		status.Skew = skew
		encoded, err := json.Marshal(status)
		// A SQLite file has one user, so any other row is that of a predecessor that was killed.
		tx.Exec("DELETE FROM replicas WHERE id <> $1 AND (seen_us < $2 OR $3)", p.id, nowUS-memory.Microseconds(), !isServer)
		tx.Exec(`INSERT INTO replicas (id, seen_us, status) VALUES ($1, $2, $3)
			ON CONFLICT (id) DO UPDATE SET seen_us = excluded.seen_us, status = excluded.status`, p.id, nowUS, string(encoded))
		return err
	})
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.latest = status; !errors.Is(err, context.Canceled) {
		p.err = err
	}
	return err
}

// Latest gives the status of the last Beat, and its error.
func (p *Presence) Latest() (Status, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.latest, p.err
}

// All lists the replicas that have not left, this one included.
func (p *Presence) All(ctx context.Context) (all []Replica, err error) {
	err = p.db.Read(ctx, func(tx *store.Tx) error {
		nowUS, _, _ := p.clock(tx)
		tx.Query("SELECT seen_us, status FROM replicas ORDER BY status", nil, func(row store.Row) {
			var seenUS int64
			var encoded string
			row.Scan(&seenUS, &encoded)
			found := Replica{Age: time.Duration(nowUS-seenUS) * time.Microsecond}
			tx.Fail(json.Unmarshal([]byte(encoded), &found.Status))
			all = append(all, found)
		})
		return nil
	})
	return all, err
}

// Leave removes the row. If that fails, the replica shows as silent for a few minutes.
func (p *Presence) Leave(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), writeTimeout)
	defer cancel()
	_ = p.db.Write(ctx, func(tx *store.Tx) error {
		tx.Exec("DELETE FROM replicas WHERE id = $1", p.id)
		return nil
	})
}
