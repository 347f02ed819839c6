package testserver

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// Standby starts a copy of the server that follows it. From then on, the server's commits wait for the copy.
func (s *PostgresServer) Standby() *PostgresServer {
	s.tb.Helper()
	standby := newPostgres(s.tb, "pg_basebackup", "--pgdata=data", "--dbname="+s.URL(), "--write-recovery-conf", "--checkpoint=fast", "--no-sync")
	s.Set("synchronous_standby_names", "*")
	must(s.tb, poll(s.process.exited, func(ctx context.Context) error {
		return s.exec(ctx, "SELECT 1 / count(*) FROM pg_stat_replication WHERE sync_state = 'sync'")
	}))
	return standby
}

// Set changes a setting of the running server.
func (s *PostgresServer) Set(name, value string) {
	s.tb.Helper()
	must(s.tb, s.exec(s.tb.Context(), "ALTER SYSTEM SET "+name+" = '"+value+"'"))
	must(s.tb, s.exec(s.tb.Context(), "SELECT pg_reload_conf()"))
}

// Promote makes a standby a primary.
func (s *PostgresServer) Promote() {
	s.tb.Helper()
	must(s.tb, s.exec(s.tb.Context(), "SELECT pg_promote()"))
}

// SwitchOver stops the server cleanly, promotes its standby, and starts it again as that one's standby.
func (s *PostgresServer) SwitchOver(standby *PostgresServer) {
	s.tb.Helper()
	s.Set("primary_conninfo", standby.URL())
	s.process.stop(syscall.SIGINT)
	standby.Promote()
	must(s.tb, os.WriteFile(filepath.Join(s.command.dir, "data", "standby.signal"), nil, 0o644))
	s.Start()
}

// Freeze stops all of the server's processes, with their connections open, until the test ends.
func (s *PostgresServer) Freeze() {
	s.tb.Helper()
	must(s.tb, s.process.cmd.Process.Signal(syscall.SIGSTOP))
	// Each child has a process group of its own.
	listed, err := exec.Command("pgrep", "-P", strconv.Itoa(s.process.cmd.Process.Pid)).Output()
	must(s.tb, err)
	frozen := []int{s.process.cmd.Process.Pid}
	for word := range strings.FieldsSeq(string(listed)) {
		pid, err := strconv.Atoi(word)
		must(s.tb, err)
		frozen = append(frozen, pid)
	}
	signal := func(which syscall.Signal) {
		for _, pid := range frozen {
			if err := syscall.Kill(pid, which); !errors.Is(err, syscall.ESRCH) {
				must(s.tb, err)
			}
		}
	}
	signal(syscall.SIGSTOP)
	s.thaw = func() { signal(syscall.SIGCONT) }
}

// Addr is the server's host and port.
func (s *PostgresServer) Addr() string { return address(s.port) }

// URLWith names the first database on this server or, failing that, on another.
func (s *PostgresServer) URLWith(other *PostgresServer) string {
	return strings.Replace(s.URL(), s.Addr(), s.Addr()+","+other.Addr(), 1)
}
