package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"
)

const (
	// lockSpace keeps our advisory locks apart from other programs'. It spells "allo".
	lockSpace        = 0x616c6c6f
	lockNotAvailable = "55P03"
	connectTimeout   = 3 * time.Second

	// Every statement is written for an index, and a plan made while a table was
	// small must not outlive its growth. The timeouts free the locks of a
	// replica that has frozen or lost its host.
	postgresSettings = `SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off; SET jit = off;
		SET lock_timeout = '5s'; SET idle_in_transaction_session_timeout = '30s';
		SET tcp_keepalives_idle = 5; SET tcp_keepalives_interval = 2; SET tcp_keepalives_count = 3; SET tcp_user_timeout = '30s';
		SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`
)

// postgres has two pools, so that writers waiting for locks cannot starve lookups.
type postgres struct {
	readPool, writePool *pgxpool.Pool
	busyWriters         int
	primary             *primary
	writes              writes
	stopWatching        func()

	claiming sync.Mutex
	claimant *pgx.Conn
	locked   bool
}

func openPostgres(ctx context.Context, url string) (engine, error) {
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, err
	}
	if config.ConnConfig.ConnectTimeout == 0 {
		config.ConnConfig.ConnectTimeout = connectTimeout
	}
	// Whatever the URL asks for, a standby is of no use: even its reads would be late.
	config.ConnConfig.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	if err := migratePostgres(ctx, config.ConnConfig); err != nil {
		return nil, err
	}
	// Half the pool is left to admins, billing and upkeep.
	p := &postgres{busyWriters: max(int(config.MaxConns)/2, 1), primary: newPrimary(config.ConnConfig)}
	p.writes.replica = replicaName(cmp.Or(config.ConnConfig.RuntimeParams["application_name"], "allot"))
	config.ConnConfig.RuntimeParams["application_name"] = p.writes.replica
	config.BeforeConnect = p.primary.beforeConnect
	config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, postgresSettings)
		return err
	}
	if p.readPool, err = pgxpool.NewWithConfig(ctx, config.Copy()); err != nil {
		return nil, err
	}
	if p.writePool, err = pgxpool.NewWithConfig(ctx, config.Copy()); err != nil {
		p.readPool.Close()
		return nil, err
	}
	_ = p.primary.find(ctx) // The watch tries again.
	p.watch()
	return p, nil
}

func (p *postgres) watch() {
	ctx, cancel := context.WithCancel(context.Background())
	var watching sync.WaitGroup
	p.primary.reset = func() { p.readPool.Reset(); p.writePool.Reset() }
	p.stopWatching = func() { cancel(); watching.Wait() }
	watching.Go(func() { p.primary.watch(ctx, p.writes.unblock) })
}

// migratePostgres makes replicas that start together take turns.
func migratePostgres(ctx context.Context, config *pgx.ConnConfig) error {
	turn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return err
	}
	defer turn.Close(ctx)
	if _, err := turn.Exec(ctx, "SELECT pg_advisory_lock($1, $2)", lockSpace, migrationLock); err != nil {
		return err
	}
	db := stdlib.OpenDB(*config)
	defer db.Close()
	return migrate(ctx, db, goose.DialectPostgres)
}

func (p *postgres) transact(ctx context.Context, write bool, work func(session) error) error {
	pool, options := p.readPool, pgx.TxOptions{IsoLevel: pgx.RepeatableRead, AccessMode: pgx.ReadOnly}
	if write {
		// Each statement must see what the last holder of a lock committed.
		pool, options = p.writePool, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}
		defer p.writes.begin()()
	}
	err := pgx.BeginTxFunc(ctx, pool, options, func(tx pgx.Tx) error {
		return work(postgresSession{ctx, tx})
	})
	if write {
		return p.primary.noteWrite(err)
	}
	return err
}

func (p *postgres) writers() int { return p.busyWriters }

func (p *postgres) lockReplica(ctx context.Context, exclusive bool) (bool, error) {
	p.claiming.Lock()
	defer p.claiming.Unlock()
	if p.claimant == nil {
		conn, err := p.readPool.Acquire(ctx)
		if err != nil {
			return false, err
		}
		p.claimant = conn.Hijack()
	}
	// The short wait lets the server notice that a killed predecessor is gone.
	statement := fmt.Sprintf("SET lock_timeout = '250ms'; SELECT pg_advisory_lock%s(%d, %d)", sharing(!exclusive), lockSpace, claimLock)
	if p.locked {
		statement = "SELECT 1"
	}
	_, err := p.claimant.Exec(ctx, statement)
	p.locked = err == nil
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.Code == lockNotAvailable {
		return false, nil
	}
	if err != nil {
		_ = p.claimant.Close(ctx)
		p.claimant = nil
	}
	return p.locked, err
}

func sharing(shared bool) string {
	if shared {
		return "_shared"
	}
	return ""
}

func (p *postgres) close() error {
	p.readPool.Close()
	p.writePool.Close()
	p.stopWatching()
	p.claiming.Lock()
	defer p.claiming.Unlock()
	if p.claimant == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), connectTimeout)
	defer cancel()
	// Closing does not wait for the server to free the lock, which a successor may
	// want at once. If this fails, the lock still ends with the connection.
	_, _ = p.claimant.Exec(ctx, "SELECT pg_advisory_unlock_all()")
	return p.claimant.Close(ctx)
}

type postgresSession struct {
	ctx context.Context
	tx  pgx.Tx
}

func (s postgresSession) exec(query string, args []any) (int64, error) {
	tag, err := s.tx.Exec(s.ctx, query, args...)
	return tag.RowsAffected(), err
}

func (s postgresSession) query(query string, args []any, each func([]any)) error {
	rows, err := s.tx.Query(s.ctx, query, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		values, err := rows.Values()
		if err != nil {
			return err
		}
		each(values)
	}
	return rows.Err()
}

var valuesClause = regexp.MustCompile(`VALUES \(([^()]*)\)`)

// execMany makes one statement of an INSERT, and pipelines anything else.
func (s postgresSession) execMany(query string, rows [][]any) error {
	if !valuesClause.MatchString(query) {
		var batch pgx.Batch
		for _, args := range rows {
			batch.Queue(query, args...)
		}
		return s.tx.SendBatch(s.ctx, &batch).Close()
	}
	source, arrays := unnest(rows)
	insert := valuesClause.ReplaceAllStringFunc(fromGiven(query), func(clause string) string {
		return "SELECT " + valuesClause.FindStringSubmatch(clause)[1] + " FROM " + source
	})
	_, err := s.exec(insert, arrays)
	return err
}

// queryMany joins the query to its arguments. OFFSET 0 keeps the planner from
// turning the probes of an index into a scan.
func (s postgresSession) queryMany(query string, rows [][]any, each func(int, []any)) error {
	source, arrays := unnest(rows)
	joined := "SELECT given.n, found.* FROM " + source + ", LATERAL (" + fromGiven(query) + " OFFSET 0) found"
	return s.query(joined, arrays, func(values []any) { each(int(values[0].(int64))-1, values[1:]) })
}

func fromGiven(query string) string { return strings.ReplaceAll(query, "$", "given.p") }

// unnest turns rows of arguments into an array for each parameter, and gives
// the SQL that reads them back as the table given(p1, p2, ..., n).
func unnest(rows [][]any) (source string, arrays []any) {
	var parameters, names []string
	for i, first := range rows[0] {
		var kind string
		var array any
		switch first.(type) {
		case int64:
			kind, array = "bigint", column[int64](rows, i)
		case string:
			kind, array = "text", column[string](rows, i)
		case bool:
			kind, array = "boolean", column[bool](rows, i)
		default:
			kind, array = "bytea", column[[]byte](rows, i)
		}
		arrays = append(arrays, array)
		parameters = append(parameters, fmt.Sprintf("$%d::%s[]", i+1, kind))
		names = append(names, fmt.Sprintf("p%d", i+1))
	}
	return fmt.Sprintf("unnest(%s) WITH ORDINALITY given(%s, n)", strings.Join(parameters, ", "), strings.Join(names, ", ")), arrays
}

func column[T any](rows [][]any, index int) []T {
	values := make([]T, len(rows))
	for i, row := range rows {
		values[i] = row[index].(T)
	}
	return values
}

func (s postgresSession) lock(ids []int64, shared bool) error {
	_, err := s.exec("SELECT count(pg_advisory_xact_lock"+sharing(shared)+"($1, id)) FROM unnest($2::int[]) id", []any{lockSpace, ids})
	return err
}

func (s postgresSession) bulk() error {
	_, err := s.exec(spareTransaction, nil)
	return err
}

func (s postgresSession) clockUS() (us int64, err error) {
	err = s.tx.QueryRow(s.ctx, "SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint").Scan(&us)
	return us, err
}
