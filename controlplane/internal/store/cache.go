package store

// maxCachedRows bounds the memory of each Cache.
const maxCachedRows = 50_000

// Cache keeps rows of one table from one transaction to the next. It works only on SQLite's
// writer, which sees every statement and runs one transaction at a time. Elsewhere it is empty.
//
// Nobody has to invalidate it. It forgets all its rows after a rollback, and after
// any write to its table other than through Rows.Write.
type Cache[K comparable, V any] struct {
	Table string

	rows    map[K]V
	version tableVersion
}

// Rows is a Cache as one transaction may use it, until its next statement that writes.
type Rows[K comparable, V any] struct {
	tx *Tx
	// cache is nil where nothing is kept.
	cache *Cache[K, V]
}

// In opens the cache in a transaction.
func (c *Cache[K, V]) In(tx *Tx) Rows[K, V] {
	tables := tx.session.versions()
	if tables == nil {
		return Rows[K, V]{tx: tx}
	}
	if version := tables.of(c.Table); version != c.version || c.rows == nil {
		c.rows, c.version = map[K]V{}, version
	}
	return Rows[K, V]{tx, c}
}

// Get finds a row that the table is known to have.
func (r Rows[K, V]) Get(key K) (row V, found bool) {
	if r.cache != nil {
		row, found = r.cache.rows[key]
	}
	return row, found
}

// Put notes a row that was just read, or that Write is about to store.
func (r Rows[K, V]) Put(key K, row V) {
	if r.cache == nil {
		return
	}
	if r.cache.rows[key] = row; len(r.cache.rows) > maxCachedRows {
		// One at random, so that a round of slightly more rows than fit still finds most of them.
		for other := range r.cache.rows {
			delete(r.cache.rows, other)
			break
		}
	}
}

// Forget drops a row that Write is about to change.
func (r Rows[K, V]) Forget(key K) {
	if r.cache != nil {
		delete(r.cache.rows, key)
	}
}

// Write is Tx.ExecMany for a statement that changes only rows that were passed to Put or Forget.
func (r Rows[K, V]) Write(query string, rows []Args) {
	current := r.cache != nil && r.cache.version == r.tx.session.versions().of(r.cache.Table)
	if r.tx.ExecMany(query, rows); current {
		r.cache.version = r.tx.session.versions().of(r.cache.Table)
	}
}
