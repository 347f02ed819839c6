package store_test

import (
	"database/sql"
	"errors"
	"path/filepath"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/testserver"
)

const setName = "INSERT INTO names (id, name) VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET name = excluded.name"

// cachedNames is a cache of the table `names`, and its database.
type cachedNames struct {
	t     *testing.T
	db    *store.DB
	cache store.Cache[int, string]
}

func openNames(t *testing.T, location string) *cachedNames {
	t.Helper()
	return &cachedNames{t: t, db: open(t, location), cache: store.Cache[int, string]{Table: "names"}}
}

func (n *cachedNames) put(tx *store.Tx, id int, name string) {
	rows := n.cache.In(tx)
	rows.Put(id, name)
	rows.Write(setName, []store.Args{{id, name}})
}

func (n *cachedNames) write(work func(*store.Tx)) {
	n.t.Helper()
	ok(n.t, n.db.Write(n.t.Context(), func(tx *store.Tx) error { work(tx); return nil }))
}

func (n *cachedNames) expect(tx *store.Tx, after, want string) {
	n.t.Helper()
	if got, _ := n.cache.In(tx).Get(1); got != want {
		n.t.Errorf("after %s the cache has %q, want %q", after, got, want)
	}
}

func TestACacheKeepsOnlyWhatCannotHaveChanged(t *testing.T) {
	path := filepath.Join(t.TempDir(), "allot.db")
	n := openNames(t, path)
	run := func(statement string) func() { return func() { exec(t, n.db, statement) } }
	undone := func(last func(*store.Tx) error) func() {
		return func() {
			defer func() { _ = recover() }()
			_ = n.db.Write(t.Context(), func(tx *store.Tx) error { n.put(tx, 1, "undone"); return last(tx) })
		}
	}
	for _, c := range []struct {
		event string
		cause func()
		want  string
	}{
		{"a read", run("SELECT name FROM names"), "one"},
		{"a write to another table", run("UPDATE meta SET salt = 'names'"), "one"},
		{"a write through the cache", func() { n.write(func(tx *store.Tx) { n.put(tx, 2, "two") }) }, "one"},
		{"an update", run("UPDATE names SET name = 'other'"), ""},
		{"a delete", run("DELETE FROM names"), ""},
		{"an unusual statement", run(`WITH new(name) AS (VALUES ('other')) UPDATE "names" SET name = (SELECT name FROM new)`), ""},
		{"a script", run("UPDATE meta SET salt = ''; DELETE FROM names"), ""},
		{"a refusal", undone(func(*store.Tx) error { return errors.New("changed my mind") }), ""},
		{"a failure", undone(func(tx *store.Tx) error { tx.Get("SELECT id FROM absent", nil); return nil }), ""},
		{"a panic", undone(func(*store.Tx) error { panic("a bug") }), ""},
		{"another cache's write", func() {
			other := &cachedNames{cache: store.Cache[int, string]{Table: "names"}}
			n.write(func(tx *store.Tx) { other.put(tx, 1, "other") })
		}, ""},
		{"a write just before the cache's own", func() {
			n.write(func(tx *store.Tx) {
				rows := n.cache.In(tx)
				tx.Exec("DELETE FROM names")
				rows.Write(setName, []store.Args{{2, "two"}})
			})
		}, ""},
		{"another program's write", func() {
			other, err := sql.Open("sqlite", path)
			ok(t, err)
			defer other.Close()
			_, err = other.ExecContext(t.Context(), "UPDATE names SET name = 'other'")
			ok(t, err)
		}, ""},
	} {
		n.write(func(tx *store.Tx) { n.put(tx, 1, "one") })
		c.cause()
		n.write(func(tx *store.Tx) { n.expect(tx, c.event, c.want) })
	}
}

func TestASnapshotSeesNoCache(t *testing.T) {
	n := openNames(t, filepath.Join(t.TempDir(), "allot.db"))
	n.write(func(tx *store.Tx) {
		n.put(tx, 1, "not yet committed")
		ok(t, n.db.Read(t.Context(), func(tx *store.Tx) error { n.expect(tx, "an open write", ""); return nil }))
	})
}

func TestNothingIsCachedWhereReplicasWrite(t *testing.T) {
	n := openNames(t, testserver.Postgres(t).URL())
	n.write(func(tx *store.Tx) { n.put(tx, 1, "one") })
	n.write(func(tx *store.Tx) { n.expect(tx, "a write", "") })
	if count := names(t, n.db); count != 1 {
		t.Errorf("stored %d rows, want 1", count)
	}
}

func TestACacheIsBounded(t *testing.T) {
	const offered, most = 60_000, 50_000
	n := openNames(t, store.Memory)
	n.write(func(tx *store.Tx) {
		rows, kept := n.cache.In(tx), 0
		for id := range offered {
			rows.Put(id, "")
		}
		for id := range offered {
			if _, found := rows.Get(id); found {
				kept++
			}
		}
		if kept != most {
			t.Errorf("kept %d rows, want %d", kept, most)
		}
	})
}
