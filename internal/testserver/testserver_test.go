package testserver

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestPostgresKeepsCommitsThroughKill(t *testing.T) {
	t.Parallel()
	server := Postgres(t)
	if first, second := server.NewDatabase(t), server.NewDatabase(t); first == second {
		t.Fatalf("two databases share the URL %s", first)
	}
	must(t, server.exec(t.Context(), "CREATE TABLE kept (n int)"))
	server.Kill()
	if server.exec(t.Context(), "SELECT 1") == nil {
		t.Fatal("a killed server answered")
	}
	server.Start()
	must(t, server.exec(t.Context(), "SELECT n FROM kept"))
}

func TestRedisComesBackEmpty(t *testing.T) {
	t.Parallel()
	server := Redis(t)
	must(t, server.Client().Set(t.Context(), "lost", 1, 0).Err())
	server.Kill()
	server.Start()
	if keys, err := server.Client().DBSize(t.Context()).Result(); err != nil || keys != 0 {
		t.Fatalf("after a restart: %d keys, %v", keys, err)
	}
}

func TestSentinelReplacesAFrozenPrimary(t *testing.T) {
	t.Parallel()
	group := RedisOptions{TLS: NewAuthority(t)}.Sentinel(t)
	must(t, group.Primary.Client().Set(t.Context(), "kept", 1, 0).Err())
	group.AwaitReplication()
	group.Freeze()
	group.Thaw()
	if kept, err := group.Primary.Client().Incr(t.Context(), "kept").Result(); err != nil || kept != 2 {
		t.Fatalf("the new primary counts %d, %v", kept, err)
	}
	must(t, group.Replica.Client().Ping(t.Context()).Err())
}

func TestServerDiesWithTheTestProcess(t *testing.T) {
	const role = "TESTSERVER_CHILD"
	if os.Getenv(role) != "" {
		fmt.Println(Redis(t).Addr())
		_, _ = os.Stdin.Read(make([]byte, 1)) // Blocks until the parent kills this process.
		return
	}
	Redis(t).Kill() // Skips here, and not in the child, when Redis is missing.

	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), role+"=1", "TMPDIR="+t.TempDir())
	_, err := child.StdinPipe()
	must(t, err)
	output, err := child.StdoutPipe()
	must(t, err)
	must(t, child.Start())
	line, err := bufio.NewReader(output).ReadString('\n')
	must(t, err)
	listening := func() bool {
		conn, err := net.Dial("tcp", strings.TrimSpace(line))
		if err == nil {
			conn.Close()
		}
		return err == nil
	}
	if !listening() {
		t.Fatalf("the child has no server at %q", line)
	}

	must(t, child.Process.Kill())
	_ = child.Wait() // It reports the kill.
	must(t, poll(nil, func(context.Context) error {
		if listening() {
			return errors.New("the server outlived its test process")
		}
		return nil
	}))
}
