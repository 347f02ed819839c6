package testserver

import (
	"context"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/redis/go-redis/v9"
)

// RedisOptions change every server that a helper starts.
type RedisOptions struct {
	// TLS, if set, issues each server a certificate for its address alone. The servers
	// of a group or cluster then have an address each, from 127.0.0.2 up.
	TLS *Authority
	// Config is added to the redis.conf of each server that holds data.
	Config string
}

// RedisServer is a Redis server that keeps nothing on disk.
type RedisServer struct {
	tb      testing.TB
	host    string
	port    int
	tls     *Authority
	command command
	process *process
	client  *redis.Client
}

// Redis starts an empty server.
func Redis(tb testing.TB) *RedisServer {
	tb.Helper()
	return RedisOptions{}.Redis(tb)
}

// Redis starts an empty server.
func (o RedisOptions) Redis(tb testing.TB) *RedisServer {
	tb.Helper()
	return o.startData(tb, 0, "")
}

func (o RedisOptions) host(member int) string {
	if o.TLS == nil {
		return loopback
	}
	return fmt.Sprintf("127.0.0.%d", 2+member)
}

const dataConfig = `save ""
repl-diskless-sync-delay 0
replica-announce-ip %[1]s
cluster-announce-ip %[1]s
`

const tlsConfig = `port 0
tls-port %d
tls-cert-file %q
tls-key-file %q
tls-ca-cert-file %q
tls-auth-clients no
tls-replication yes
tls-cluster yes
`

func (o RedisOptions) startData(tb testing.TB, member int, config string) *RedisServer {
	tb.Helper()
	return o.start(tb, member, fmt.Sprintf(dataConfig, o.host(member))+config+o.Config)
}

func (o RedisOptions) start(tb testing.TB, member int, config string, flags ...string) *RedisServer {
	tb.Helper()
	program, err := exec.LookPath("redis-server")
	if err != nil {
		missing(tb, "redis-server", "redis-server")
	}
	s := &RedisServer{tb: tb, host: o.host(member), port: FreePort(tb), tls: o.TLS}
	options := &redis.Options{Addr: s.Addr()}
	listen := fmt.Sprintf("port %d\n", s.port)
	if o.TLS != nil {
		own := o.TLS.Issue(s.host)
		listen = fmt.Sprintf(tlsConfig, s.port, own.File, own.KeyFile, o.TLS.File)
		options.TLSConfig = o.TLS.clientConfig()
	}
	dir := tb.TempDir()
	file := filepath.Join(dir, "redis.conf")
	must(tb, os.WriteFile(file, fmt.Appendf(nil, "bind %s\n%s%s\n", s.host, listen, config), 0o600))
	s.command = command{dir: dir, orphanSignal: "KILL", args: append([]string{program, file}, flags...)}
	s.client = redis.NewClient(options)
	tb.Cleanup(func() { s.client.Close() })
	s.Start()
	tb.Cleanup(s.Kill)
	return s
}

// Addr is the server's host and port.
func (s *RedisServer) Addr() string { return net.JoinHostPort(s.host, strconv.Itoa(s.port)) }

// URL is the value for --redis.
func (s *RedisServer) URL() string { return s.url("", url.Values{}) }

func (s *RedisServer) url(topology string, query url.Values) string {
	scheme := "redis"
	if s.tls != nil {
		scheme = "rediss"
		query.Set("ca_file", s.tls.File)
	}
	return (&url.URL{Scheme: scheme + topology, Host: s.Addr(), RawQuery: query.Encode()}).String()
}

// Client talks to this server alone. It is closed when the test ends.
func (s *RedisServer) Client() *redis.Client { return s.client }

// Kill ends the server as kill -9 does. Its data is lost.
func (s *RedisServer) Kill() { s.process.stop(syscall.SIGKILL) }

// Start brings a killed server back on the same port.
func (s *RedisServer) Start() {
	s.tb.Helper()
	if s.process != nil && s.process.running() {
		return
	}
	s.process = s.command.start(s.tb, func(ctx context.Context) error {
		// The client would log each refused connection, and back off.
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", s.Addr())
		if err != nil {
			return err
		}
		conn.Close()
		if err := s.client.Ping(ctx).Err(); !redis.IsAuthError(err) {
			return err
		}
		return nil // It is up, and its Config has set a password.
	})
}

// Pause freezes the server: connections stay open and nothing answers.
func (s *RedisServer) Pause() { must(s.tb, s.process.cmd.Process.Signal(syscall.SIGSTOP)) }

// Resume undoes Pause.
func (s *RedisServer) Resume() { must(s.tb, s.process.cmd.Process.Signal(syscall.SIGCONT)) }

// await repeats a command until its answer contains want.
func (s *RedisServer) await(want string, words ...any) {
	s.tb.Helper()
	must(s.tb, poll(s.process.exited, func(ctx context.Context) error {
		answer, err := s.client.Do(ctx, words...).Result()
		if err == nil && !strings.Contains(fmt.Sprint(answer), want) {
			return fmt.Errorf("%v answers %v, without %q", words, answer, want)
		}
		return err
	}))
}
