package store

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
)

// sqliteConn talks to the driver directly: database/sql would cost as much
// again as the small statements that settle usage.
type sqliteConn struct {
	conn       *sql.Conn
	raw        driver.Conn
	statements map[string]*sqliteStatement
	// tables is nil except on the writer.
	tables *tableVersions
}

type sqliteStatement struct {
	prepared preparedStatement
	// The driver binds anonymous parameters fastest. order gives the argument for each.
	order []int
	bound []driver.NamedValue
	// version is what each run raises, if the statement writes.
	version *uint64
}

type preparedStatement interface {
	driver.Stmt
	driver.StmtExecContext
	driver.StmtQueryContext
}

func (c *sqliteConn) transact(begin string, work func(session) error) (err error) {
	// A panic inside Raw would discard the connection for good, so work runs
	// outside it. Holding c is what makes the use of raw exclusive.
	if err := c.conn.Raw(func(raw any) error { c.raw = raw.(driver.Conn); return nil }); err != nil {
		return err
	}
	if _, err := c.exec(begin, nil); err != nil {
		return err
	}
	committed := false
	defer func() {
		if !committed {
			c.tables.raiseAll()
			_, _ = c.exec("ROLLBACK", nil) // Fails when SQLite has rolled back already.
		}
	}()
	if err := c.noteOtherWriters(); err != nil {
		return err
	}
	if err := work(c); err != nil {
		return err
	}
	_, err = c.exec("COMMIT", nil)
	committed = err == nil
	return err
}

// noteOtherWriters finds out whether another program, such as SQLite's shell, has written to the file.
func (c *sqliteConn) noteOtherWriters() error {
	if c.tables == nil {
		return nil
	}
	return c.query("PRAGMA data_version", nil, func(values []any) { c.tables.file = values[0].(int64) })
}

func (c *sqliteConn) versions() *tableVersions { return c.tables }

var parameter = regexp.MustCompile(`\$(\d+)`)

func (c *sqliteConn) bind(query string, args []any) (*sqliteStatement, error) {
	statement := c.statements[query]
	if statement == nil {
		statement = &sqliteStatement{version: c.tables.raisedBy(query)}
		prepared, err := c.raw.Prepare(parameter.ReplaceAllStringFunc(query, func(name string) string {
			number, _ := strconv.Atoi(name[1:])
			statement.order = append(statement.order, number-1)
			statement.bound = append(statement.bound, driver.NamedValue{Ordinal: len(statement.order)})
			return "?"
		}))
		if err != nil {
			return nil, err
		}
		statement.prepared = prepared.(preparedStatement)
		c.statements[query] = statement
	}
	if statement.version != nil {
		*statement.version++
	}
	for i, index := range statement.order {
		if index >= len(args) {
			return nil, fmt.Errorf("no argument for $%d", index+1)
		}
		statement.bound[i].Value = args[index]
	}
	return statement, nil
}

// Statements are short, and one that can be cancelled costs a goroutine.
var uninterrupted = context.Background()

func (c *sqliteConn) exec(query string, args []any) (int64, error) {
	statement, err := c.bind(query, args)
	if err != nil {
		return 0, err
	}
	result, err := statement.prepared.ExecContext(uninterrupted, statement.bound)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

func (c *sqliteConn) query(query string, args []any, each func([]any)) (err error) {
	statement, err := c.bind(query, args)
	if err != nil {
		return err
	}
	rows, err := statement.prepared.QueryContext(uninterrupted, statement.bound)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, rows.Close()) }()
	columns := make([]driver.Value, len(rows.Columns()))
	values := make([]any, len(columns))
	for {
		if err := rows.Next(columns); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		for i, column := range columns {
			values[i] = column
		}
		each(values)
	}
}

func (c *sqliteConn) execMany(query string, rows [][]any) error {
	for _, args := range rows {
		if _, err := c.exec(query, args); err != nil {
			return err
		}
	}
	return nil
}

func (c *sqliteConn) queryMany(query string, rows [][]any, each func(int, []any)) error {
	for i, args := range rows {
		if err := c.query(query, args, func(values []any) { each(i, values) }); err != nil {
			return err
		}
	}
	return nil
}

// lock has nothing to do, because there is one writer.
func (c *sqliteConn) lock([]int64, bool) error { return nil }

func (c *sqliteConn) bulk() error { return nil }

func (c *sqliteConn) clockUS() (int64, error) { return 0, nil }

func (c *sqliteConn) close() (err error) {
	for _, statement := range c.statements {
		err = errors.Join(err, statement.prepared.Close())
	}
	return errors.Join(err, c.conn.Close())
}
