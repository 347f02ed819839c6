package rates

import (
	"context"
	"errors"
	"fmt"
	"net"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/internal/testserver"
)

// password must be in no error.
const password = "s3cret"

// serial marks a test that starts several servers and makes one call at a time.
func serial(t *testing.T) {
	t.Helper()
	if build, ok := debug.ReadBuildInfo(); ok && slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("it shows nothing about races")
	}
	t.Parallel()
}

func says(t *testing.T, message string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(message, part) {
			t.Errorf("%q does not say %q", message, part)
		}
	}
	if strings.Contains(message, password) {
		t.Errorf("%q has the password", message)
	}
}

// tryStart opens a store until the check comes to a verdict, since a busy machine can make a server look down.
func tryStart(t *testing.T, url string) (store Store, err error) {
	t.Helper()
	eventually(t, "the check to reach Redis", func() bool {
		if store, err = OpenRedis(t.Context(), url); err != nil {
			return true
		}
		if warnings := strings.Join(store.Warnings(), "\n"); strings.Contains(warnings, "has not been checked") {
			t.Log(warnings)
			must(t, store.Close())
			return false
		}
		t.Cleanup(func() { must(t, store.Close()) })
		return true
	})
	return store, err
}

func started(t *testing.T, url string) Store {
	t.Helper()
	store, err := tryStart(t, url)
	must(t, err)
	return store
}

func refused(t *testing.T, url string, parts ...string) {
	t.Helper()
	_, err := tryStart(t, url)
	if err == nil {
		t.Fatalf("%s was accepted, where %q was due", url, parts)
	}
	t.Log(err)
	says(t, err.Error(), parts...)
}

// counts checks that a new account gets all of each kind of limit, and no more.
func counts(t *testing.T, store Store, account string) {
	t.Helper()
	for _, counter := range everyKind(3 * one) {
		counter.Account = account
		r := liveRig(t, store, counter)
		equal(t, "the whole limit", retry(t, store, r.batch("a", 0, exactly(3*one))).Held, 3*one)
		equal(t, "past the limit", retry(t, store, r.batch("b", 0, exactly(one))).Held, 0)
	}
}

func identity(t *testing.T, store Store) (id string) {
	t.Helper()
	eventually(t, "an identity", func() bool {
		var err error
		id, err = store.Identity(t.Context())
		return err == nil
	})
	return id
}

func TestStartLeavesOnlyTheIdentity(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	store := openPatient(t, server.URL())
	must(t, store.start(t.Context()))
	equal(t, "warnings", len(store.Warnings()), 0)
	equal(t, "keys", fmt.Sprint(server.Client().Keys(t.Context(), "*").Val()), "[allot:1:identity]")
	says(t, server.Client().Info(t.Context(), "memory").Val(), "number_of_cached_scripts:11\r") // Nine count, one checks and one identifies.
}

func TestStartNamesTheFault(t *testing.T) {
	serial(t)
	plain := testserver.Redis(t)
	with := func(config string) string { return testserver.RedisOptions{Config: config}.Redis(t).Addr() }
	locked := with("requirepass other")
	replicaOf := fmt.Sprintf("replicaof 127.0.0.1 %d\n", testserver.FreePort(t))

	refused(t, "redis://"+locked, "refused the user or password")
	refused(t, "redis://:s3cret@"+locked, "refused the user or password")
	refused(t, "redis+cluster://:s3cret@"+locked, "refused the user or password")
	refused(t, "redis://:s3cret@"+with("rename-command AUTH \"\"\nrename-command HELLO \"\""), "unknown command 'auth'")
	refused(t, "redis://"+with(replicaOf), "is a replica", "READONLY")
	refused(t, "redis://"+with(replicaOf+"replica-read-only no"), "is a replica")
	refused(t, "redis://"+with(`rename-command EVAL ""`), "enable EVAL")
	refused(t, "redis://"+with(`rename-command ZREM ""`), "ZREM", "rename-command")
	refused(t, plain.URL()+"/99", "no such database")
	refused(t, "redis+cluster://"+plain.Addr(), "leave +cluster out")
	refused(t, "redis+sentinel://"+plain.Addr()+"?master_name=allot", "not a Sentinel")
}

// These replies are from versions of Redis that the tests do not run, or states that they cannot hold.
func TestRepliesAreExplained(t *testing.T) {
	for _, c := range []struct {
		topology      topology
		reply, remedy string
		lasting       bool
	}{
		{single, "Write commands not allowed after non deterministic commands", "5.0 or later", true},
		{single, "ERR ACL failure in script: No permissions to access a key", keyRule, true},
		{single, "ERR Client sent AUTH, but no password is set", "password", true},
		{sentinel, "READONLY You can't write against a read only replica.", "", false},
		{clustered, "MOVED 1 127.0.0.1:7000", "", false},
		{clustered, "CLUSTERDOWN The cluster is down", "", false},
		{single, "LOADING Redis is loading the dataset in memory", "", false},
	} {
		explained := endpoint{topology: c.topology}.explain(fmt.Errorf("SET: %w", scriptError(c.reply)))
		says(t, explained.remedy, c.remedy)
		equal(t, c.reply, explained.lasting, c.lasting)
	}
}

func TestStartWarns(t *testing.T) {
	serial(t)
	server := testserver.RedisOptions{Config: "maxmemory-policy volatile-lru"}.Redis(t)
	warnings := func(url string) string { return strings.Join(started(t, url).Warnings(), "\n") }
	says(t, warnings(server.URL()), "volatile-lru", "noeviction")
	for _, rule := range []string{"+info", "+config|get"} {
		says(t, warnings(userURL(t, server, leastRule+" "+rule)), "volatile-lru")
	}
	equal(t, "warnings if the policy cannot be read", warnings(userURL(t, server, leastRule)), "")

	for setting, cause := range map[string]string{"maxmemory 1": "raise its maxmemory", "min-replicas-to-write 1": "NOREPLICAS"} {
		store := openPatient(t, testserver.RedisOptions{Config: setting}.Redis(t).URL()+"?max_retries=-1")
		must(t, store.start(t.Context()))
		says(t, strings.Join(store.Warnings(), "\n"), "has not been checked", cause)
	}

	server.Kill()
	says(t, strings.Join(openStore(t, "redis://:s3cret@"+server.Addr()).Warnings(), "\n"), "has not been checked", "refused")
}

func TestStartEndsWithItsContext(t *testing.T) {
	t.Parallel()
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer silent.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err = OpenRedis(ctx, "redis://"+silent.Addr().String())
	equal(t, "gave up", errors.Is(err, context.DeadlineExceeded), true)
}

func TestIdentity(t *testing.T) {
	t.Parallel()
	equal(t, "in memory", identity(t, NewMemory()), "")
	server := testserver.Redis(t)
	first, second := openPatient(t, server.URL()), openPatient(t, userURL(t, server, leastRule))
	id := identity(t, first)
	equal(t, "set", id != "", true)
	equal(t, "shared", identity(t, second), id)
	equal(t, "another database's is the same", identity(t, openPatient(t, server.URL()+"/1")) == id, false)
	must(t, server.Client().FlushAll(t.Context()).Err())
	equal(t, "after a loss", identity(t, second), identity(t, first))
}
