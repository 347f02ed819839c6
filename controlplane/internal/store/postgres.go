package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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
	pool, begin := p.readPool, "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
	if write {
		// Each statement must see what the last holder of a lock committed.
		pool, begin = p.writePool, "BEGIN ISOLATION LEVEL READ COMMITTED"
		defer p.writes.begin()()
	}
	err := pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		return (&postgresSession{ctx: ctx, conn: conn.Conn()}).transact(begin, work)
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
