package store

import (
	"errors"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"
	driver "modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

// ErrCorrupt marks a stored value that cannot be decoded.
var ErrCorrupt = errors.New("a stored value is corrupt")

// IsDataError reports whether a transaction failed for the values that it read or
// wrote, and not for the state of the database. It would fail again, and others need not.
func IsDataError(err error) bool {
	if failure, ok := errors.AsType[*pgconn.PgError](err); ok {
		// The classes are data exception, integrity constraint violation, program limit exceeded and PL/pgSQL error.
		return slices.Contains([]string{"22", "23", "54", "P0"}, failure.Code[:min(len(failure.Code), 2)])
	}
	if failure, ok := errors.AsType[*driver.Error](err); ok {
		const primaryCode = 0xff
		return slices.Contains([]int{sqlite3.SQLITE_CONSTRAINT, sqlite3.SQLITE_MISMATCH, sqlite3.SQLITE_TOOBIG}, failure.Code()&primaryCode)
	}
	return errors.Is(err, ErrCorrupt)
}
