package ledger

import (
	"database/sql"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/rates"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/testserver"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

func (w *world) storageFailed(err error, mention string) {
	w.t.Helper()
	if _, callers := errors.AsType[*Error](err); err == nil || callers || !strings.Contains(err.Error(), mention) {
		w.t.Fatalf("got %v, want a storage error that mentions %q", err, mention)
	}
}

func TestAFullDiskAcknowledgesNothing(t *testing.T) {
	w := newWorld(t, filepath.Join(t.TempDir(), "allot.db"))
	acme, p := w.create("acme", "pro"), w.proxy("p")
	limitPages := func(pages int) {
		w.ok(w.db.Write(t.Context(), func(tx *store.Tx) error { tx.Exec(fmt.Sprint("PRAGMA max_page_count = ", pages)); return nil }))
	}
	batch := p.batch(acme, ask{limit: "units", used: 1, need: 5})
	for route := range uint64(499) {
		batch.Reports[0].Tallies = append(batch.Reports[0].Tallies, &edgev1.Tally{Route: route, Amount: one})
	}
	limitPages(1)
	w.storageFailed(failure(p.trySend(batch)), "full")
	w.expect(acme, "units", 0, 0)
	limitPages(1 << 20)
	p.send(batch)
	w.expect(acme, "units", 500, 5)
}

func TestALockedDatabaseAcknowledgesNothingAndStillIdentifies(t *testing.T) {
	t.Parallel()
	w := newWorld(t, filepath.Join(t.TempDir(), "allot.db"))
	acme, p := w.create("acme", "free"), w.proxy("p")
	other := must(sql.Open("sqlite", w.location+"?_txlock=immediate"))
	defer other.Close()
	lock := must(other.Begin())

	batch := p.batch(acme, ask{limit: "units", used: 3})
	w.storageFailed(failure(p.trySend(batch)), "locked")
	same(w, "callers", p.lookUp(bySecret("guess"), &edgev1.Lookup{Subject: "acme"}), []string{"", "acme"})
	w.ok(lock.Rollback())
	w.expect(acme, "units", 0, 0)
	p.send(batch)
	w.expect(acme, "units", 3, 0)
}

func TestARestoreStartsANewEpochWithoutLeases(t *testing.T) {
	backup := filepath.Join(t.TempDir(), "backup.db")
	w := newWorld(t, filepath.Join(t.TempDir(), "allot.db"))
	acme, p := w.create("acme", "free"), w.proxy("p")
	epoch := p.watched.Epoch
	p.report(acme, ask{limit: "units", used: 3, need: 50})
	w.ok(store.Backup(t.Context(), w.location, backup))
	p.report(acme, ask{limit: "units", used: 4})

	w.restart()
	same(w, "epoch after a restart", p.news().Epoch, epoch)
	w.ok(w.db.Close())
	w.ok(store.Restore(t.Context(), backup, w.location))
	w.open()
	same(w, "epoch changed by a restore", p.news().Epoch != epoch, true)
	w.expect(acme, "units", 3, 0)
}

func TestPostgresKilled(t *testing.T) {
	t.Parallel()
	server := testserver.Postgres(t)
	w := newWorld(t, server.URL())
	acme, p := w.create("acme", "free"), w.proxy("p")
	p.report(acme, ask{limit: "units", used: 3})
	batch := p.batch(acme, ask{limit: "units", used: 4})
	server.Kill()
	w.storageFailed(failure(p.trySend(batch)), "")
	server.Start()
	// Each pooled connection may fail once more.
	for range 20 {
		_, _ = p.trySend(batch)
		_ = w.Upkeep(t.Context())
	}
	w.expect(acme, "units", 7, 0)
}

func TestAFrozenRedisSpoilsOnlyRateLeases(t *testing.T) {
	t.Parallel()
	redis := testserver.Redis(t)
	w := newWorld(t, store.Memory)
	w.rates, w.sharedRates = must(rates.OpenRedis(t.Context(), redis.URL())), true
	defer w.rates.Close()
	acme, p := w.create("acme", "pro"), w.proxy("p")
	p.holds(acme, ask{limit: "rate", least: 1}, 1)

	redis.Pause()
	defer redis.Resume()
	batches := make([]*edgev1.Batch, maxBatches)
	for i := range batches {
		batches[i] = p.batch(acme, ask{limit: "rate", least: 1}, ask{limit: "units", used: 1, need: 5})
	}
	for _, receipt := range must(p.trySend(batches...)).Receipts {
		if !receipt.Leases[0].Unavailable || receipt.Leases[1].Unavailable || receipt.Leases[1].Held != 5*one {
			t.Fatalf("got %+v and %+v", receipt.Leases[0], receipt.Leases[1])
		}
	}
	w.expect(acme, "units", maxBatches, 5)
	same(w, "the rate's meter is unknown", w.meter(acme, "rate").Unknown, true)
}

func TestABatchThatTheDatabaseRejectsHoldsUpNoOther(t *testing.T) {
	eachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		w := newWorld(t, fresh(t))
		p := w.proxy("p")
		var accounts []holder
		var batches []*edgev1.Batch
		for i := range 7 {
			accounts = append(accounts, w.create(fmt.Sprint("account", i), "free"))
			batches = append(batches, p.batch(accounts[i], ask{limit: "units", used: int64(i + 1), need: 5}))
		}
		exec := func(statement string) {
			w.ok(w.db.Write(t.Context(), func(tx *store.Tx) error { tx.Exec(statement); return nil }))
		}
		// The fourth account has one counter, and the index keeps it from having another.
		p.send(p.batch(accounts[3], ask{limit: "cycle", used: 1}))
		exec("CREATE UNIQUE INDEX planted ON counters (account) WHERE account = 'account3'")

		_, err := p.trySend(batches...)
		if refused, ok := errors.AsType[*RefusedBatch](err); !ok || refused.Account != "account3" {
			t.Fatalf("got %v", err)
		}
		w.expect(accounts[6], "units", 7, 5)
		w.expect(accounts[3], "units", 0, 0)

		exec("DROP INDEX planted")
		must(p.trySend(batches...))
		for i, account := range accounts {
			w.expect(account, "units", int64(i+1), 5)
		}
	})
}
