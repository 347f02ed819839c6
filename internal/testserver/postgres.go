package testserver

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

// PostgresServer is a PostgreSQL server that trusts every loopback client.
type PostgresServer struct {
	tb        testing.TB
	port      int
	command   command
	process   *process
	databases atomic.Int64
	thaw      func()
}

// Postgres starts an empty server. That takes a second or more, so subtests
// should share one and call NewDatabase.
func Postgres(tb testing.TB) *PostgresServer {
	tb.Helper()
	return newPostgres(tb, "initdb", "--pgdata=data", "--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync")
}

// newPostgres starts a server on the folder named data that a program makes.
func newPostgres(tb testing.TB, program string, args ...string) *PostgresServer {
	tb.Helper()
	bin := postgresBin(tb)
	dir, owner := postgresHome(tb)

	prepare := exec.Command(filepath.Join(bin, program), args...)
	prepare.Dir = dir
	prepare.SysProcAttr = &syscall.SysProcAttr{Credential: owner}
	if output, err := prepare.CombinedOutput(); err != nil {
		tb.Fatalf("%s: %v\n%s", program, err, output)
	}

	s := &PostgresServer{tb: tb, port: FreePort(tb), thaw: func() {}}
	s.command = command{dir: dir, user: owner, orphanSignal: "QUIT", args: []string{
		filepath.Join(bin, "postgres"), "-D", "data", "-h", loopback, "-p", strconv.Itoa(s.port),
		"--unix_socket_directories=",
		"--max_connections=200",
		"--wal_retrieve_retry_interval=100ms",
		// Commits still survive Kill: it ends the server, not the kernel.
		"--fsync=off",
		// Keeps what a killed server leaves behind inside its own directory.
		"--dynamic_shared_memory_type=mmap",
	}}
	s.Start()
	tb.Cleanup(func() { s.thaw(); s.process.stop(syscall.SIGQUIT) })
	return s
}

// URL names the server's first database.
func (s *PostgresServer) URL() string { return s.databaseURL("postgres") }

// NewDatabase creates an empty database and returns its URL.
func (s *PostgresServer) NewDatabase(tb testing.TB) string {
	tb.Helper()
	name := fmt.Sprintf("test_%d", s.databases.Add(1))
	must(tb, s.exec(tb.Context(), "CREATE DATABASE "+name))
	return s.databaseURL(name)
}

// Kill ends the server as kill -9 does, and returns once its connections are gone.
func (s *PostgresServer) Kill() { s.process.stop(syscall.SIGKILL) }

// Start brings a killed server back, with its data and on the same port.
func (s *PostgresServer) Start() {
	s.tb.Helper()
	if s.process == nil || !s.process.running() {
		s.process = s.command.start(s.tb, func(ctx context.Context) error { return s.exec(ctx, "SELECT 1") })
	}
}

func (s *PostgresServer) databaseURL(name string) string {
	return "postgres://postgres@" + address(s.port) + "/" + name + "?sslmode=disable"
}

func (s *PostgresServer) exec(ctx context.Context, statement string) error {
	conn, err := pgconn.Connect(ctx, s.URL())
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	return conn.Exec(ctx, statement).Close()
}

// postgresBin finds the server's programs, which Debian keeps off the PATH.
func postgresBin(tb testing.TB) string {
	tb.Helper()
	if initdb, err := exec.LookPath("initdb"); err == nil {
		initdb, err = filepath.EvalSymlinks(initdb)
		must(tb, err)
		return filepath.Dir(initdb)
	}
	found, err := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	must(tb, err)
	if len(found) == 0 {
		missing(tb, "initdb", "postgresql")
	}
	return filepath.Dir(found[len(found)-1])
}

// postgresHome makes the server's directory. PostgreSQL refuses to run as
// root, so root hands it to nobody.
func postgresHome(tb testing.TB) (string, *syscall.Credential) {
	tb.Helper()
	if os.Geteuid() != 0 {
		return tb.TempDir(), nil
	}
	nobody, err := user.Lookup("nobody")
	must(tb, err)
	uid, err := strconv.Atoi(nobody.Uid)
	must(tb, err)
	gid, err := strconv.Atoi(nobody.Gid)
	must(tb, err)
	dir, err := os.MkdirTemp(publicTempDir(), "allot-postgres-") //nolint:usetesting // Another user cannot enter tb.TempDir.
	must(tb, err)
	tb.Cleanup(func() { must(tb, os.RemoveAll(dir)) })
	must(tb, os.Chown(dir, uid, gid))
	return dir, &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
}

// publicTempDir is in memory if there is room, which makes the hundreds of databases that tests create much cheaper.
func publicTempDir() string {
	var space syscall.Statfs_t
	if syscall.Statfs("/dev/shm", &space) == nil && float64(space.Bavail)*float64(space.Bsize) > 8<<30 {
		return "/dev/shm"
	}
	return "/tmp"
}
