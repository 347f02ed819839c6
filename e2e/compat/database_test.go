package compat

import (
	"database/sql"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite"

	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/internal/testserver"
)

// database is a SQLite file alone in its folder, or a database of a PostgreSQL server.
type database struct {
	// name is what --db takes.
	name     string
	postgres *testserver.PostgresServer
}

func newSQLite(t *testing.T) database {
	t.Helper()
	return database{name: filepath.Join(t.TempDir(), "allot.db")}
}

func newPostgres(t *testing.T) database {
	t.Helper()
	server := testserver.Postgres(t)
	return database{server.NewDatabase(t), server}
}

var lastCopy atomic.Int64

// copy needs a database that is not in use.
func (d database) copy(t *testing.T) database {
	t.Helper()
	if d.postgres == nil {
		copied := newSQLite(t)
		harness.Must(t, os.CopyFS(filepath.Dir(copied.name), os.DirFS(filepath.Dir(d.name))))
		return copied
	}
	address, err := url.Parse(d.name)
	harness.Must(t, err)
	server, err := sql.Open("pgx", d.postgres.URL())
	harness.Must(t, err)
	defer server.Close()
	name := fmt.Sprintf("copy_%d", lastCopy.Add(1))
	_, err = server.ExecContext(t.Context(), "CREATE DATABASE "+name+" TEMPLATE "+strings.TrimPrefix(address.Path, "/"))
	harness.Must(t, err)
	address.Path = "/" + name
	return database{address.String(), d.postgres}
}

type statementRow struct {
	Account                string
	Number, EndUS, FinalUS int64
	Statement              []byte
}

func (d database) statementRows(t *testing.T) (all []statementRow) {
	t.Helper()
	driver := "sqlite"
	if d.postgres != nil {
		driver = "pgx"
	}
	db, err := sql.Open(driver, d.name)
	harness.Must(t, err)
	defer db.Close()
	rows, err := db.QueryContext(t.Context(), "SELECT account, number, end_us, final_us, statement FROM statements ORDER BY account, number")
	harness.Must(t, err)
	defer rows.Close()
	for rows.Next() {
		var row statementRow
		harness.Must(t, rows.Scan(&row.Account, &row.Number, &row.EndUS, &row.FinalUS, &row.Statement))
		all = append(all, row)
	}
	harness.Must(t, rows.Err())
	return all
}
