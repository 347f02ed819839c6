package store

import (
	"context"
	"crypto/rand"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
)

// A replica that freezes inside a transaction keeps its locks, and so would stop the others
// from serving those accounts. They end its transactions instead. A timeout in the server
// would do the same to a replica that is merely short of CPU and in nobody's way.
const (
	// slowWrite is how long a write takes before its replica looks for what holds it up.
	slowWrite = 250 * time.Millisecond

	// endStalled ends all transactions of each replica that has left one idle for half a
	// second while ours wait for it. Those of a name with anything after the id are spared.
	endStalled = `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE xact_start IS NOT NULL AND application_name IN (
		SELECT holder.application_name FROM pg_stat_activity waiter
		JOIN pg_stat_activity holder ON holder.pid = ANY (pg_blocking_pids(waiter.pid))
		WHERE waiter.application_name = $1 AND waiter.wait_event_type = 'Lock'
			AND holder.application_name <> $1 AND holder.application_name ~ ' replica [A-Z2-7]{8}$' AND holder.usename = current_user
			AND holder.state = 'idle in transaction' AND holder.state_change < clock_timestamp() - interval '500 ms')`
	spareTransaction = "SELECT set_config('application_name', current_setting('application_name') || ' bulk', true)"
)

// writes knows whether any of a replica's writes is slow.
type writes struct {
	// replica is the application_name of all its connections.
	replica string
	slow    atomic.Int32
}

// replicaName stays within the 63 bytes that PostgreSQL keeps, with room for spareTransaction.
func replicaName(application string) string {
	return application[:min(len(application), 40)] + " replica " + rand.Text()[:8]
}

func (w *writes) begin() (end func()) {
	timer := time.AfterFunc(slowWrite, func() { w.slow.Add(1) })
	return func() {
		if !timer.Stop() {
			w.slow.Add(-1)
		}
	}
}

func (w *writes) unblock(ctx context.Context, conn *pgx.Conn) {
	if w.slow.Load() > 0 {
		_, _ = conn.Exec(ctx, endStalled, w.replica) // If this is not allowed, the server's own timeout frees the locks.
	}
}
