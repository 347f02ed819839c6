package store_test

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/testserver"
)

func open(t *testing.T, location string) *store.DB {
	t.Helper()
	db, err := store.Open(t.Context(), location)
	ok(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fails(t *testing.T, err error, mention string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), mention) {
		t.Errorf("got %v, want an error that mentions %q", err, mention)
	}
}

func exec(t *testing.T, db *store.DB, query string) {
	t.Helper()
	ok(t, db.Write(t.Context(), func(tx *store.Tx) error { tx.Exec(query); return nil }))
}

func names(t *testing.T, db *store.DB) (count int) {
	t.Helper()
	ok(t, db.Read(t.Context(), func(tx *store.Tx) error { tx.Get("SELECT count(*) FROM names", nil, &count); return nil }))
	return count
}

func TestEveryDatabase(t *testing.T) {
	postgres := testserver.Postgres(t)
	for name, location := range map[string]string{
		"sqlite": filepath.Join(t.TempDir(), "a b?c#d%20.db"), "memory": store.Memory, "postgres": postgres.NewDatabase(t),
	} {
		t.Run(name, func(t *testing.T) {
			db := open(t, location)
			checkBulk(t, db)
			checkAlikeArguments(t, db)
			checkRollback(t, db)
			if location != store.Memory {
				exec(t, db, "INSERT INTO schema_versions (version_id, is_applied) VALUES (9999, TRUE)")
				ok(t, db.Close())
				_, err := store.Open(t.Context(), location)
				fails(t, err, "newer release")
			}
		})
	}
	t.Run("replicas start together", func(t *testing.T) {
		location, failures := postgres.NewDatabase(t), make([]error, 4)
		var starting sync.WaitGroup
		for i := range failures {
			starting.Go(func() {
				var db *store.DB
				if db, failures[i] = store.Open(t.Context(), location); db != nil {
					failures[i] = db.Close()
				}
			})
		}
		starting.Wait()
		ok(t, errors.Join(failures...))
	})
}

func checkBulk(t *testing.T, db *store.DB) {
	t.Helper()
	const huge = uint64(math.MaxUint64 - 1)
	found := make([]string, 3)
	ok(t, db.Write(t.Context(), func(tx *store.Tx) error {
		tx.ExecMany("INSERT INTO names (name, id) VALUES ($2, $1)", []store.Args{{huge, "it's $1"}, {2, "two"}, {3, "three"}})
		tx.ExecMany("DELETE FROM names WHERE id = $1", []store.Args{{3}, {4}})
		tx.QueryMany("SELECT id, name FROM names WHERE id = $1", []store.Args{{2}, {3}, {huge}}, func(i int, row store.Row) {
			var id uint64
			if row.Scan(&id, &found[i]); i == 2 && id != huge {
				t.Errorf("an unsigned id came back as %d", id)
			}
		})
		return nil
	}))
	if want := []string{"two", "", "it's $1"}; !slices.Equal(found, want) {
		t.Errorf("got %q, want %q", found, want)
	}
}

// checkAlikeArguments tries every choice of five numbers to be the same in all rows, which is more than PostgreSQL gets forms for.
func checkAlikeArguments(t *testing.T, db *store.DB) {
	t.Helper()
	const rows, numbers = 20, 5
	for alike := range 1 << numbers {
		want, got := make([][numbers]int, rows), make([][numbers]int, rows)
		args := func() (all []store.Args) {
			for i := range want {
				row := store.Args{fmt.Sprint("account", alike, "-", i)}
				for j := range numbers {
					if want[i][j] = j + 1; alike>>j&1 == 0 {
						want[i][j] += 10 * (i / (rows - 1)) // Only the last row differs.
					}
					row = append(row, want[i][j])
				}
				all = append(all, append(row, 0)) // No statement uses this one.
			}
			return all
		}
		ok(t, db.Write(t.Context(), func(tx *store.Tx) error {
			tx.ExecMany(`INSERT INTO history (account, hour, limit_id, start_us, key_id, route_id, used, internal, requests, shadow_refusals)
				VALUES ($1, $2, $3, $4, $5, $6, 0, 0, 0, 0)`, args())
			tx.QueryMany("SELECT hour, limit_id, start_us, key_id, route_id FROM history WHERE account = $1 AND hour = $2 AND start_us = $4 LIMIT $3",
				args(), func(i int, row store.Row) { row.Scan(&got[i][0], &got[i][1], &got[i][2], &got[i][3], &got[i][4]) })
			return nil
		}))
		if !slices.Equal(got, want) {
			t.Errorf("with %05b alike, got %v, want %v", alike, got, want)
		}
	}
}

func checkRollback(t *testing.T, db *store.DB) {
	t.Helper()
	before := names(t, db)
	attempt := func(last func(*store.Tx) error) error {
		return db.Write(t.Context(), func(tx *store.Tx) error {
			tx.Exec("INSERT INTO names (id, name) VALUES (10, 'ten')")
			tx.AfterCommit(func() { t.Error("told of a commit that did not happen") })
			return last(tx)
		})
	}
	fails(t, attempt(func(*store.Tx) error { return errors.New("changed my mind") }), "changed my mind")
	fails(t, attempt(func(tx *store.Tx) error { tx.Exec("DELETE FROM absent"); return nil }), "absent")
	fails(t, attempt(func(tx *store.Tx) error { tx.Get("SELECT id FROM absent", nil); return errors.New("not found") }), "absent")
	// On PostgreSQL these wait to be sent, with the commit or with the next query.
	twice := func(tx *store.Tx) {
		tx.ExecMany("INSERT INTO names (id, name) VALUES ($1, $2)", []store.Args{{11, "eleven"}, {10, "ten again"}})
	}
	if err := attempt(func(tx *store.Tx) error { twice(tx); return nil }); !store.IsDataError(err) {
		t.Errorf("a last statement that breaks a constraint gave %v", err)
	}
	if err := attempt(func(tx *store.Tx) error { twice(tx); tx.Get("SELECT id FROM names", nil, new(int)); return nil }); !store.IsDataError(err) {
		t.Errorf("a statement that breaks a constraint before a query gave %v", err)
	}
	func() {
		defer func() { _ = recover() }()
		_ = attempt(func(*store.Tx) error { panic("a bug") })
	}()
	if after := names(t, db); after != before {
		t.Errorf("%d rows became %d", before, after)
	}
}

func TestBackupAndRestore(t *testing.T) {
	dir := t.TempDir()
	live, backup, junk := filepath.Join(dir, "live?.db"), filepath.Join(dir, "backup #1.db"), filepath.Join(dir, "junk")
	db := open(t, live)
	exec(t, db, "INSERT INTO names (id, name) VALUES (1, 'kept')")
	ok(t, db.Write(t.Context(), func(tx *store.Tx) error {
		tx.Exec("INSERT INTO names (id, name) VALUES (2, 'not yet committed')")
		return store.Backup(t.Context(), live, backup)
	}))
	fails(t, store.Backup(t.Context(), live, backup), "already exists")
	fails(t, store.Backup(t.Context(), junk, filepath.Join(dir, "other")), "no such file")
	fails(t, store.Restore(t.Context(), backup, live), "in use")
	_, err := store.Open(t.Context(), live)
	fails(t, err, "in use")
	ok(t, db.Close())

	ok(t, os.WriteFile(junk, []byte(strings.Repeat("not a database", 100)), 0o600))
	fails(t, store.Restore(t.Context(), junk, live), "not a readable allot database")
	db = open(t, live)
	if count := names(t, db); count != 2 {
		t.Errorf("a refused restore left %d rows of 2", count)
	}
	ok(t, db.Close())
	ok(t, store.Restore(t.Context(), backup, live))
	if count := names(t, open(t, live)); count != 1 {
		t.Errorf("restored %d rows, want 1", count)
	}
	for _, path := range []string{live, backup} {
		if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%s is not private: %v, %v", path, info, err)
		}
	}
}

func TestBadLocations(t *testing.T) {
	dir := t.TempDir()
	for location, mention := range map[string]string{
		"": "path of a SQLite file", "mysql://host/db": "postgres://", "host=db password=x": "postgres://",
		dir: "directory", filepath.Join(dir, "no", "a.db"): "no such file",
	} {
		_, err := store.Open(t.Context(), location)
		fails(t, err, mention)
	}
}

func BenchmarkOpenMemory(b *testing.B) {
	for b.Loop() {
		db, err := store.Open(b.Context(), store.Memory)
		if err != nil {
			b.Fatal(err)
		}
		_ = db.Close()
	}
}
