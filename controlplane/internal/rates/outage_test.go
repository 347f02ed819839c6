package rates

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/allotproxy/allot/controlplane/internal/lend"
	"github.com/allotproxy/allot/internal/testserver"
)

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	deadline := time.After(time.Minute)
	for !done() {
		select {
		case <-deadline:
			t.Fatalf("gave up waiting for %s", what)
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// retry repeats a batch until the store answers, as a proxy does.
func retry(t *testing.T, store Store, batch Request) (result Result) {
	t.Helper()
	eventually(t, "the store to answer", func() bool {
		var err error
		result, err = store.Exchange(t.Context(), batch)
		return err == nil
	})
	return result
}

// failsFast waits for a call that fails without trying the server.
func failsFast(t *testing.T, store Store, batch Request) {
	t.Helper()
	eventually(t, "a fast failure", func() bool {
		_, err := store.Exchange(t.Context(), batch)
		if err == nil {
			t.Fatal("a server that is down answered")
		}
		return errors.Is(err, errDown)
	})
}

func openStore(t *testing.T, url string) Store {
	t.Helper()
	store, err := OpenRedis(t.Context(), url)
	must(t, err)
	t.Cleanup(func() { must(t, store.Close()) })
	return store
}

func TestOpenWhileRedisIsDown(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	server.Kill()
	batch := liveRig(t, nil, bucketOf(one, month)).batch("a", 0, exactly(one))
	for _, url := range []string{"redis+cluster://" + server.Addr(), "redis+sentinel://" + server.Addr() + "?master_name=allot"} {
		failsFast(t, openStore(t, url), batch)
	}
	store := openStore(t, server.URL())
	failsFast(t, store, batch)
	equal(t, "ping fails", store.Ping(t.Context()) != nil, true)
	server.Start()
	equal(t, "held", retry(t, store, batch).Held, one)
	eventually(t, "a ping", func() bool { return store.Ping(t.Context()) == nil })
}

func TestFrozenRedisTimesOutAndChargesOnce(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	store := openStore(t, server.URL()+"?read_timeout=1h") // Only the store's own time-out can end the call.
	r := liveRig(t, store, windowOf(10*one, month))
	retry(t, store, r.batch("a", 0, exactly(3*one)))
	server.Pause()
	batch := r.batch("a", 3*one, exactly(one))
	failsFast(t, store, batch)
	server.Resume()
	equal(t, "used", retry(t, store, batch).Used, 3*one)
}

func TestCallerThatGivesUpIsNoOutage(t *testing.T) {
	r := liveRig(t, openPatient(t, testserver.Redis(t).URL()), bucketOf(one, month))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := r.store.Exchange(ctx, r.counter)
	equal(t, "cancelled", errors.Is(err, context.Canceled), true)
	equal(t, "the next call passes", r.passes(one), true)
}

func TestLostStateAddsAtMostOneCapacity(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	store := openStore(t, server.URL())
	r := liveRig(t, store, bucketOf(10*one, month))
	retry(t, store, r.batch("a", 0, exactly(10*one)))
	server.Kill()
	server.Start()
	equal(t, "lent again", retry(t, store, r.batch("b", 0, exactly(6*one))).Held, 6*one)
	near(t, "kept of the forgotten lease", retry(t, store, r.batch("a", 3*one, lend.Demand{Keep: 7 * one})).Held, one)
}

func TestPrimaryDemotedWithConnectionsOpen(t *testing.T) {
	t.Parallel()
	group := testserver.RedisSentinel(t)
	store := openStore(t, group.URL())
	r := liveRig(t, store, bucketOf(10*one, month))
	retry(t, store, r.batch("a", 4*one, exactly(2*one)))
	eventually(t, "replication", func() bool {
		return group.Replica.Client().HGet(t.Context(), counterKey(&r.counter), "lease:a").Val() ==
			group.Primary.Client().HGet(t.Context(), counterKey(&r.counter), "lease:a").Val()
	})

	// Sentinel would close the old primary's connections. This leaves them open.
	must(t, group.Primary.Client().Do(t.Context(), "REPLICAOF", "127.0.0.1", testserver.FreePort(t)).Err())
	batch := r.batch("a", 2*one, lend.Demand{Least: one, Need: 10 * one})
	eventually(t, "a refused write", func() bool {
		_, err := store.Exchange(t.Context(), batch)
		if err == nil {
			t.Fatal("a demoted primary lent")
		}
		return redis.IsReadOnlyError(err)
	})

	group.Failover()
	resumed := retry(t, store, batch)
	near(t, "used", resumed.Used, 6*one)
	near(t, "held", resumed.Held, 4*one)
}

func TestCluster(t *testing.T) {
	t.Parallel()
	cluster := testserver.RedisCluster(t)
	r := liveRig(t, openPatient(t, cluster.URL()), Request{})
	must(t, r.store.Ping(t.Context()))
	limits := everyKind(5 * one)
	limits[1].Max, limits[1].Capacity = 2*one, 2*one

	// A call borrows from every limit. It spends all the leases, or gives them all back.
	call := func(account string) bool {
		passes := true
		for _, r.counter = range limits {
			r.counter.Account = account
			passes = r.ask("a", one).Held == one && passes
		}
		for _, r.counter = range limits {
			r.counter.Account = account
			if passes {
				r.report("a", one)
			} else {
				r.report("a", 0)
			}
		}
		return passes
	}
	const accounts = 30
	name := func(i int) string { return fmt.Sprintf("}{same}%d", i) }
	for i := range accounts {
		equal(t, "calls", [3]bool{call(name(i)), call(name(i)), call(name(i))}, [3]bool{true, true, false})
		r.counter = limits[0]
		r.counter.Account = name(i)
		near(t, "the bucket's use", r.peek().Used, 2*one)
	}

	homes := map[string]int{}
	for i, shard := range cluster.Shards {
		keys, err := shard.Client().Keys(t.Context(), "*").Result()
		must(t, err)
		equal(t, "the shard has keys", len(keys) > 0, true)
		for _, key := range keys {
			tag := key[strings.Index(key, "{"):strings.Index(key, "}")]
			if home, seen := homes[tag]; seen && home != i {
				t.Fatalf("%s is on two shards", tag)
			}
			homes[tag] = i
		}
	}
	equal(t, "hash tags", len(homes), accounts)

	t.Run("a dead shard spares the others", func(t *testing.T) {
		cluster.Shards[0].Kill()
		served := 0
		for i := range accounts {
			r.counter.Account = name(i)
			if _, err := r.store.Peek(t.Context(), r.counter); err == nil {
				served++
			}
		}
		alive := 0
		for _, home := range homes {
			alive += min(home, 1)
		}
		equal(t, "accounts served", served, alive)
	})
}

func TestPasswords(t *testing.T) {
	server := testserver.Redis(t)
	must(t, server.Client().ConfigSet(t.Context(), "requirepass", "s3cret/#").Err())
	store := openPatient(t, "redis://:s3cret%2F%23@"+server.Addr()+"/2")
	must(t, store.Ping(t.Context()))
	eventually(t, "a wrong password to be refused", func() bool {
		store, err := OpenRedis(t.Context(), "redis://:s3cret@"+server.Addr())
		if err == nil { // A busy machine can make the server look down.
			must(t, store.Close())
		}
		return redis.IsAuthError(err) && !strings.Contains(err.Error(), "s3cret")
	})
}

func TestBadURLsAreExplainedWithoutThePassword(t *testing.T) {
	for url, cause := range map[string]string{
		"":                                                             "must start with",
		"http://:s3cret@127.0.0.1":                                     "must start with",
		"redis+ring://127.0.0.1":                                       "must start with",
		"redis://:s3cret/x@127.0.0.1":                                  "percent-encode",
		"redis://a:1/s3cret@127.0.0.1":                                 "percent-encode",
		"redis://a:1#s3cret@127.0.0.1":                                 "percent-encode",
		"redis://127.0.0.1?password=a&s3cret":                          "percent-encode",
		"redis://127.0.0.1?pool=1":                                     "unexpected option: pool",
		"redis://127.0.0.1?password=s3cret%":                           "percent-encode",
		"redis://:s3cret@127.0.0.1?ca_file=a":                          "must start with rediss",
		"rediss://:s3cret@127.0.0.1?ca_file=absent":                    "no such file",
		"rediss://127.0.0.1?ca_file=rates.go":                          "no certificate",
		"rediss://127.0.0.1?cert_file=a":                               "both cert_file and key_file",
		"rediss://127.0.0.1?cert_file=a&key_file=b":                    "no such file",
		"redis+cluster://a,b":                                          "?addr=",
		"redis+sentinel://:s3cret@127.0.0.1":                           "master_name",
		"redis+sentinel://127.0.0.1?master_name=m&route_randomly=true": "replicas",
	} {
		_, _, err := newClient(url)
		if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q: got %v, want %q", url, err, cause)
		}
	}
}
