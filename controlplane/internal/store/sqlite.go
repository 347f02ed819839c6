package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
	"github.com/pressly/goose/v3"
	driver "modernc.org/sqlite"
)

const (
	sqliteReaders = 4
	// A commit logs a whole page for each scattered row, so pages are small.
	// fullfsync matters on macOS alone, where fsync does not reach the disk.
	sqliteSettings = "_pragma=page_size(2048)&_busy_timeout=2000&_journal_mode=WAL&_synchronous=FULL&_pragma=fullfsync(1)" +
		"&_pragma=wal_autocheckpoint(8000)&_pragma=journal_size_limit(67108864)"
	sqliteWriterCache = "PRAGMA cache_size = -65536" // KiB
)

var errClosed = errors.New("the database is closed")

// sqlite keeps its connections in channels, so that callers queue in order and
// can give up.
type sqlite struct {
	db      *sql.DB
	owner   *flock.Flock
	writer  chan *sqliteConn
	readers chan *sqliteConn
}

func openSQLite(ctx context.Context, path string) (_ engine, err error) {
	// As durable as fsync, without the timestamps. Where it is missing, fsync stays.
	_, _ = driver.Fdatasync(true)
	s := &sqlite{}
	source := Memory
	if path != Memory {
		if s.owner, err = own(path); err != nil {
			return nil, err
		}
		source = fileURI(path, sqliteSettings)
	}
	defer func() {
		if err != nil {
			_ = s.close()
		}
	}()
	if err := createPrivate(path); err != nil {
		return nil, err
	}
	if s.db, err = sql.Open("sqlite", source); err != nil {
		return nil, err
	}
	// Each connection to Memory is a database of its own, so there is only one.
	s.db.SetMaxOpenConns(1)
	if err := migrate(ctx, s.db, goose.DialectSQLite3); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if s.writer, err = s.connect(ctx, 1, sqliteWriterCache, newTableVersions()); err != nil || path == Memory {
		return s, err
	}
	s.db.SetMaxOpenConns(1 + sqliteReaders)
	s.readers, err = s.connect(ctx, sqliteReaders, "PRAGMA query_only = 1", nil)
	return s, err
}

// own marks a database file as in use, until it is closed or the process ends.
func own(path string) (*flock.Flock, error) {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil, fmt.Errorf("%s is a directory", path)
	}
	owner := flock.New(path + ".lock")
	switch locked, err := owner.TryLock(); {
	case err != nil:
		return nil, err
	case !locked:
		return nil, fmt.Errorf("%s is in use by a running allot", path)
	}
	return owner, nil
}

// createPrivate makes a missing file, because SQLite would let everybody read it.
func createPrivate(path string) error {
	if path == Memory {
		return nil
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	return file.Close()
}

func fileURI(path, settings string) string {
	return "file:" + url.PathEscape(path) + "?" + settings
}

func (s *sqlite) connect(ctx context.Context, count int, setting string, tables *tableVersions) (chan *sqliteConn, error) {
	var conns []*sqliteConn
	var err error
	for len(conns) < count && err == nil {
		var conn *sql.Conn
		if conn, err = s.db.Conn(ctx); err == nil {
			conns = append(conns, &sqliteConn{conn: conn, statements: map[string]*sqliteStatement{}, tables: tables})
			_, err = conn.ExecContext(ctx, setting)
		}
	}
	pool := make(chan *sqliteConn, len(conns))
	for _, conn := range conns {
		pool <- conn
	}
	return pool, err
}

func (s *sqlite) transact(ctx context.Context, write bool, work func(session) error) error {
	pool, begin := s.writer, "BEGIN IMMEDIATE"
	if !write && s.readers != nil {
		pool, begin = s.readers, "BEGIN"
	}
	select {
	case <-ctx.Done():
		return ctx.Err()
	case c, open := <-pool:
		if !open {
			return errClosed
		}
		defer func() { pool <- c }()
		return c.transact(begin, work)
	}
}

func (s *sqlite) writers() int { return 1 }

// lockReplica always succeeds: owning the file has excluded other processes.
func (s *sqlite) lockReplica(context.Context, bool) (bool, error) { return true, nil }

func (s *sqlite) close() (err error) {
	for _, pool := range []chan *sqliteConn{s.readers, s.writer} {
		for range cap(pool) {
			c, open := <-pool
			if !open {
				return nil
			}
			err = errors.Join(err, c.close())
		}
		if pool != nil {
			close(pool)
		}
	}
	if s.db != nil {
		err = errors.Join(err, s.db.Close())
	}
	if s.owner != nil {
		err = errors.Join(err, s.owner.Close())
	}
	return err
}
