package store_test

import (
	"context"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/testserver"
)

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("it is still not so that %s", what)
		}
	}
}

func addName(ctx context.Context, db *store.DB, id int) error {
	return db.Write(ctx, func(tx *store.Tx) error {
		tx.Exec("INSERT INTO names (id, name) VALUES ($1, 'name') ON CONFLICT DO NOTHING", id)
		return nil
	})
}

func read(ctx context.Context, db *store.DB) error {
	return db.Read(ctx, func(tx *store.Tx) error { tx.ClockUS(); return nil })
}

// movingAddress sends each new connection where target then points, as a name in DNS does.
func movingAddress(t *testing.T, target *atomic.Pointer[string]) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	ok(t, err)
	t.Cleanup(func() { listener.Close() })
	relay := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		to.Close()
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			server, err := net.Dial("tcp", *target.Load())
			if err != nil {
				client.Close()
				continue
			}
			go relay(client, server)
			go relay(server, client)
		}
	}()
	return listener.Addr().String()
}

func TestASwitchoverThatTheAddressFollowsLate(t *testing.T) {
	t.Parallel()
	old, ctx := testserver.Postgres(t), t.Context()
	next := old.Standby()
	var target atomic.Pointer[string]
	target.Store(new(old.Addr()))
	db := open(t, strings.Replace(old.URL(), old.Addr(), movingAddress(t, &target), 1))
	ok(t, addName(ctx, db, 1))

	old.SwitchOver(next)
	// A standby's answers would be late, so not even a read may go to it.
	eventually(t, "the standby is turned down", func() bool {
		err := read(ctx, db)
		if err == nil {
			t.Fatal("a read went to the standby")
		}
		return strings.Contains(err.Error(), "read only")
	})
	_, err := store.Open(ctx, old.URL()+"&target_session_attrs=any")
	fails(t, err, "read only")

	target.Store(new(next.Addr()))
	eventually(t, "writes work", func() bool { return addName(ctx, db, 2) == nil })
	if count := names(t, db); count != 2 {
		t.Errorf("the new primary has %d rows", count)
	}
}

func TestAServerThatTurnsReadOnlyWithoutARestartIsDropped(t *testing.T) {
	t.Parallel()
	server, ctx := testserver.Postgres(t), t.Context()
	db := open(t, server.URL())
	ok(t, read(ctx, db))
	server.Set("default_transaction_read_only", "on")
	eventually(t, "reads stop", func() bool { return read(ctx, db) != nil })
	server.Set("default_transaction_read_only", "off")
	eventually(t, "writes work", func() bool { return addName(ctx, db, 1) == nil })
}

func TestAHungPrimaryIsLeftForItsPromotedStandby(t *testing.T) {
	t.Parallel()
	hung, ctx := testserver.Postgres(t), t.Context()
	next := hung.Standby()
	db := open(t, hung.URLWith(next))
	ok(t, addName(ctx, db, 1))

	hung.Freeze()
	// This has no deadline of its own.
	if addName(ctx, db, 2) == nil {
		t.Fatal("a frozen server took a write")
	}
	next.Promote()
	eventually(t, "writes work", func() bool { return addName(ctx, db, 3) == nil })
	if count := names(t, db); count != 2 {
		t.Errorf("the new primary has %d rows", count)
	}
}

func TestTheLocksOfAStalledReplica(t *testing.T) {
	t.Parallel()
	server := testserver.Postgres(t)
	// stall takes an account's lock, and commits once resume is called.
	stall := func(db *store.DB, account string, bulk bool) (resume func() error) {
		locked, resumed, ended := make(chan struct{}), make(chan struct{}), make(chan error)
		go func() {
			ended <- db.Write(t.Context(), func(tx *store.Tx) error {
				if tx.LockAccounts(account); bulk {
					tx.Bulk()
				}
				close(locked)
				<-resumed
				return nil
			})
		}()
		<-locked
		return func() error { close(resumed); return <-ended }
	}
	lock := func(db *store.DB, account string, patience time.Duration) error {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		return db.Write(ctx, func(tx *store.Tx) error { tx.LockAccounts(account); return nil })
	}
	frozen, healthy := open(t, server.URL()), open(t, server.URL())

	// It is spared while it imports, and a replica never ends its own transactions.
	importing, own := stall(frozen, "a", true), stall(healthy, "b", false)
	waited := make(chan error)
	go func() { waited <- lock(healthy, "b", 1500*time.Millisecond) }()
	fails(t, lock(healthy, "a", 1500*time.Millisecond), "timeout")
	fails(t, <-waited, "timeout")
	ok(t, importing())
	ok(t, own())

	resume := stall(frozen, "a", false)
	ok(t, lock(healthy, "a", time.Minute))
	if resume() == nil {
		t.Error("a transaction committed after it had lost its locks")
	}
}
