// Package ledger owns accounts, keys and counters, and lends proxies their leases.
//
// Whatever belongs to an account changes only under that account's lock. Locks
// are taken in one order: the policy, accounts, proxies, the feed.
package ledger

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"log/slog"
	"math"
	"sync/atomic"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/feed"
	"github.com/allotproxy/allot/controlplane/internal/fleet"
	"github.com/allotproxy/allot/controlplane/internal/rates"
	"github.com/allotproxy/allot/controlplane/internal/store"
)

const (
	secondUS = int64(time.Second / time.Microsecond)
	minuteUS = 60 * secondUS
	hourUS   = 60 * minuteUS
	dayUS    = 24 * hourUS
	// neverUS is the end of a period that has none.
	neverUS = math.MaxInt64
)

// Config is what a ledger is made of. Every field is needed.
type Config struct {
	DB    *store.DB
	Feed  *feed.Feed
	Rates rates.Store
	// SharedRates says that other replicas see the same Rates.
	SharedRates bool
	Now         func() time.Time
	// Random is the source of keys and epochs.
	Random io.Reader
	Logger *slog.Logger
}

// Ledger is safe for concurrent use. An error of type *Error is the caller's
// fault; any other comes from storage, and is for the log alone.
type Ledger struct {
	db          *store.DB
	feed        *feed.Feed
	fleet       *fleet.Fleet
	rates       rates.Store
	sharedRates bool
	now         func() time.Time
	random      io.Reader
	logger      *slog.Logger

	policy atomic.Pointer[Policy]
	// published is the last version that this replica published.
	published     atomic.Int64
	ratesLock     atomic.Int32
	ratesDown     atomic.Bool
	ratesFailedUS atomic.Int64
	lanes         []lane
	caches        *caches
	sweep         sweep
	uses          lastUses
	owing         owedQueue
}

// Open prepares a ledger, giving a new or restored database its epoch.
func Open(ctx context.Context, config Config) (*Ledger, error) {
	l := &Ledger{
		db: config.DB, feed: config.Feed, rates: config.Rates, sharedRates: config.SharedRates,
		now: config.Now, random: config.Random, logger: config.Logger, lanes: newLanes(config.DB.Writers()), caches: newCaches(),
	}
	l.fleet = fleet.New(l.db, l.nowUS)
	epoch := make([]byte, 8)
	if _, err := io.ReadFull(l.random, epoch); err != nil {
		return nil, fmt.Errorf("make an epoch: %w", err)
	}
	err := l.db.Write(ctx, func(tx *store.Tx) error {
		if tx.Exec("UPDATE meta SET epoch = $1 WHERE epoch = ''", hex.EncodeToString(epoch)) > 0 {
			// A backup's leases were handed back long ago, and would never be again.
			tx.Exec("UPDATE leases SET held = 0 WHERE held > 0")
			tx.Exec("UPDATE counters SET lent = 0, lent_to_keys = 0 WHERE lent > 0")
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("open the ledger: %w", err)
	}
	return l, nil
}

func (l *Ledger) nowUS() int64 { return l.now().UnixMicro() }

// read runs work on a snapshot.
func (l *Ledger) read(ctx context.Context, work func(*txn) error) error {
	return l.db.Read(ctx, func(tx *store.Tx) error { return work(l.begin(tx)) })
}

// write runs work with the accounts locked, and commits what it did to the txn.
func (l *Ledger) write(ctx context.Context, accounts []string, work func(*txn) error) error {
	return l.db.Write(ctx, func(tx *store.Tx) error { return l.inTxn(tx, accounts, work) })
}

// writeTerms is write for work that puts accounts on plans, which must not be
// dropped meanwhile.
func (l *Ledger) writeTerms(ctx context.Context, accounts []string, work func(*txn) error) error {
	return l.db.Write(ctx, func(tx *store.Tx) error {
		tx.LockPolicy(false)
		return l.inTxn(tx, accounts, work)
	})
}

func (l *Ledger) inTxn(tx *store.Tx, accounts []string, work func(*txn) error) error {
	tx.LockAccounts(accounts...)
	t := l.begin(tx)
	t.makeDueChanges(accounts, t.nowUS)
	if err := work(t); err != nil {
		return err
	}
	t.save()
	l.feed.Publish(tx, t.nowUS, t.changes...)
	if len(t.owing) > 0 {
		tx.AfterCommit(func() { l.owing.add(t.owing) })
	}
	return nil
}

// message is a protobuf message, the form in which terms are stored.
type message interface {
	MarshalVT() ([]byte, error)
	UnmarshalVT([]byte) error
}

func decode(tx *store.Tx, encoded []byte, into message) {
	if err := into.UnmarshalVT(encoded); err != nil {
		tx.Fail(fmt.Errorf("%w: %w", store.ErrCorrupt, err))
	}
}

func encode(tx *store.Tx, m message) []byte {
	encoded, err := m.MarshalVT()
	tx.Fail(err)
	return encoded
}
