// Package store runs transactions on SQLite or PostgreSQL, so that the ledger
// is written once, in SQL that both understand, with parameters $1, $2 and so on.
package store

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// Memory is the location of a database that lasts until it is closed.
const Memory = ":memory:"

// keywords matches PostgreSQL's other way to name a database, which may hold a password.
var keywords = regexp.MustCompile(`^\s*(host|hostaddr|port|dbname|user|password|service|sslmode)\s*=`)

// engine is what differs between the databases.
type engine interface {
	// transact commits if work returns nil, and otherwise rolls back.
	transact(ctx context.Context, write bool, work func(session) error) error
	lockReplica(ctx context.Context, exclusive bool) (bool, error)
	writers() int
	close() error
}

// session is a connection inside a transaction. Arguments are already plain.
type session interface {
	exec(query string, args []any) (int64, error)
	query(query string, args []any, each func([]any)) error
	execMany(query string, rows [][]any) error
	queryMany(query string, rows [][]any, each func(int, []any)) error
	lock(ids []int64, shared bool) error
	// versions is nil unless every write to the database goes through this connection.
	versions() *tableVersions
	bulk() error
	clockUS() (int64, error)
}

// DB is an open, migrated database.
type DB struct{ engine engine }

// Open opens a postgres:// URL, Memory, or the path of a SQLite file, and
// brings its schema up to date. A SQLite file has one user at a time.
func Open(ctx context.Context, location string) (*DB, error) {
	var (
		opened engine
		err    error
	)
	switch {
	case isPostgres(location):
		opened, err = openPostgres(ctx, location)
	case location == "" || strings.Contains(location, "://") || keywords.MatchString(location):
		err = errors.New("want the path of a SQLite file or a postgres:// URL")
	default:
		opened, err = openSQLite(ctx, location)
	}
	if err != nil {
		return nil, fmt.Errorf("open the database: %w", err)
	}
	return &DB{engine: opened}, nil
}

// isPostgres reports whether a location names PostgreSQL.
func isPostgres(location string) bool {
	return strings.HasPrefix(location, "postgres://") || strings.HasPrefix(location, "postgresql://")
}

// Read runs work on a snapshot. It waits for no writer. Transactions do not nest.
func (db *DB) Read(ctx context.Context, work func(*Tx) error) error {
	return db.transact(ctx, false, work)
}

// Write runs work and returns nil only once it is durable. On PostgreSQL other
// writers run alongside, so work must lock what it reads in order to change.
func (db *DB) Write(ctx context.Context, work func(*Tx) error) error {
	return db.transact(ctx, true, work)
}

func (db *DB) transact(ctx context.Context, write bool, work func(*Tx) error) error {
	var tx Tx
	err := db.engine.transact(ctx, write, func(s session) error {
		tx.session = s
		err := work(&tx)
		if tx.err != nil {
			// Whatever work concluded, it did so from missing rows.
			return tx.err
		}
		return err
	})
	if err != nil {
		return err
	}
	for _, committed := range tx.afterCommit {
		committed()
	}
	return nil
}

// Writers is how many busy writers are worth running at once.
func (db *DB) Writers() int { return db.engine.writers() }

// WriterOf shares accounts out among Writers, so that no two need the same lock.
func (db *DB) WriterOf(account string) int { return int(lockOf(account)) % db.Writers() }

// LockReplica takes, or checks that it still has, a lock that lasts as long as this
// process's connection. It is false if another replica's lock stands in the way.
func (db *DB) LockReplica(ctx context.Context, exclusive bool) (bool, error) {
	return db.engine.lockReplica(ctx, exclusive)
}

// Close waits for open transactions and closes the database.
func (db *DB) Close() error { return db.engine.close() }
