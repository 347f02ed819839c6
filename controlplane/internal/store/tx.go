package store

import (
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/allotproxy/allot/internal/owner"
	"github.com/allotproxy/allot/shared/amount"
)

// Tx is a transaction. Its first failure is kept: later calls do nothing and
// find nothing, and Read or Write rolls back and returns that failure.
//
// Values are int, int64, uint64, owner.ID, amount.Amount, bool, string or []byte. A
// callback must not use the transaction while rows are being read.
type Tx struct {
	session     session
	err         error
	afterCommit []func()
}

// Args are the parameters of one run of a statement.
type Args = []any

// Err returns the transaction's first failure.
func (tx *Tx) Err() error { return tx.err }

// Fail dooms the transaction, unless err is nil.
func (tx *Tx) Fail(err error) {
	if tx.err == nil {
		tx.err = err
	}
}

// AfterCommit has committed called if the transaction succeeds.
func (tx *Tx) AfterCommit(committed func()) { tx.afterCommit = append(tx.afterCommit, committed) }

// Exec runs a statement and returns how many rows it changed.
func (tx *Tx) Exec(query string, args ...any) int64 {
	if !tx.prepare(args) {
		return 0
	}
	changed, err := tx.session.exec(query, args)
	tx.Fail(err)
	return changed
}

// Query calls each for every row of a query.
func (tx *Tx) Query(query string, args Args, each func(Row)) {
	if tx.prepare(args) {
		tx.Fail(tx.session.query(query, args, func(values []any) { each(Row{tx, values}) }))
	}
}

// Get scans the one row of a query, and reports whether there was one.
func (tx *Tx) Get(query string, args Args, dest ...any) (found bool) {
	tx.Query(query, args, func(row Row) {
		row.Scan(dest...)
		found = true
	})
	return found && tx.err == nil
}

// ExecMany runs a statement once for each of rows, without a round trip. Two rows
// of an INSERT ... ON CONFLICT DO UPDATE must not have the same key. On PostgreSQL
// it is sent with the next other call or the commit, so its failure may show only then.
func (tx *Tx) ExecMany(query string, rows []Args) {
	if tx.prepare(rows...) {
		tx.Fail(tx.session.execMany(query, rows))
	}
}

// QueryMany runs a SELECT once for each of rows, in one round trip, and passes
// what it finds along with the index of the arguments that found it.
func (tx *Tx) QueryMany(query string, rows []Args, each func(int, Row)) {
	if tx.prepare(rows...) {
		tx.Fail(tx.session.queryMany(query, rows, func(i int, values []any) { each(i, Row{tx, values}) }))
	}
}

// Bulk says that the transaction works for long between statements, so that
// other replicas wait for its locks, and do not take it for frozen.
func (tx *Tx) Bulk() {
	if tx.err == nil {
		tx.Fail(tx.session.bulk())
	}
}

// ClockUS reads the database server's clock. It gives zero for SQLite, which has none of its own.
func (tx *Tx) ClockUS() (us int64) {
	if tx.err == nil {
		us, tx.err = tx.session.clockUS()
	}
	return us
}

// Accounts share a fixed set of locks. That covers accounts that have no row,
// and stays within PostgreSQL's default lock table.
const (
	accountLocks = 1024
	policyLock   = accountLocks + iota
	migrationLock
	claimLock
)

// LockPolicy holds the policy still until the transaction ends: exclusively to
// change it, shared to rely on its plans. It comes before LockAccounts.
func (tx *Tx) LockPolicy(exclusive bool) {
	if tx.err == nil {
		tx.Fail(tx.session.lock([]int64{policyLock}, !exclusive))
	}
}

// LockAccounts excludes other writers from all that belongs to the accounts.
// It locks in a fixed order, so one call in a transaction cannot deadlock.
func (tx *Tx) LockAccounts(accounts ...string) {
	if tx.err != nil || len(accounts) == 0 {
		return
	}
	ids := make([]int64, len(accounts))
	for i, account := range accounts {
		ids[i] = lockOf(account)
	}
	slices.Sort(ids)
	tx.Fail(tx.session.lock(slices.Compact(ids), false))
}

func lockOf(account string) int64 { return int64(crc32.ChecksumIEEE([]byte(account)) % accountLocks) }

// prepare turns arguments into the types that both drivers take, and reports
// whether there is anything to run.
func (tx *Tx) prepare(rows ...Args) bool {
	for _, args := range rows {
		for i, arg := range args {
			switch value := arg.(type) {
			case int64, string, bool:
			case uint64:
				args[i] = int64(value)
			case owner.ID:
				args[i] = int64(value)
			case amount.Amount:
				args[i] = int64(value)
			case int:
				args[i] = int64(value)
			case []byte:
				if value == nil {
					args[i] = []byte{}
				}
			default:
				tx.Fail(fmt.Errorf("cannot store a %T", arg))
			}
		}
	}
	return tx.err == nil && len(rows) > 0
}

// Row is one result, valid until its callback returns.
type Row struct {
	tx     *Tx
	values []any
}

// Scan copies the columns into dest. NULL leaves its destination as it was.
func (r Row) Scan(dest ...any) {
	if len(dest) != len(r.values) {
		r.tx.Fail(fmt.Errorf("cannot scan %d columns into %d values", len(r.values), len(dest)))
		return
	}
	for i, value := range r.values {
		if !assign(dest[i], value) {
			r.tx.Fail(fmt.Errorf("cannot scan column %d, a %T, into a %T", i+1, value, dest[i]))
		}
	}
}

func assign(dest, value any) bool {
	switch value := value.(type) {
	case nil:
		return true
	case int64:
		return assignNumber(dest, value)
	case int32:
		return assignNumber(dest, int64(value))
	case string:
		return set(dest, value)
	case []byte:
		return set(dest, value)
	case bool:
		return set(dest, value)
	}
	return false
}

func assignNumber(dest any, number int64) bool {
	return set(dest, number) || set(dest, amount.Amount(number)) || set(dest, uint64(number)) ||
		set(dest, owner.ID(number)) || set(dest, int(number)) || set(dest, number != 0)
}

func set[T any](dest any, value T) bool {
	target, ok := dest.(*T)
	if ok {
		*target = value
	}
	return ok
}
