package rates

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/lend"
	"github.com/allotproxy/allot/internal/testserver"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

const month = 30 * 24 * time.Hour

// liveRig runs on the store's own clock, so it cannot wait.
func liveRig(t reporter, store Store, counter Request) *rig {
	return &rig{t: t, store: store, counter: counter}
}

func everyKind(maximum amount.Amount) []Request {
	return []Request{bucketOf(maximum, month), windowOf(maximum, month), slotsOf(maximum)}
}

func TestRacingReplicasLendExactlyTheLimit(t *testing.T) {
	race := func(t *testing.T, replicas ...Store) {
		t.Helper()
		for _, counter := range everyKind(40 * one) {
			var lent atomic.Int64
			var calls sync.WaitGroup
			for call := range 200 {
				request := counter
				request.Proxy, request.Demand, request.Now = strconv.Itoa(call), exactly(one), epoch
				calls.Go(func() {
					result, err := replicas[call%len(replicas)].Exchange(t.Context(), request)
					if err != nil {
						t.Error(err)
					}
					lent.Add(int64(result.Held))
				})
			}
			calls.Wait()
			equal(t, counter.Kind.String(), amount.Amount(lent.Load()), 40*one)
		}
	}
	t.Run("memory", func(t *testing.T) { race(t, NewMemory()) })
	t.Run("redis", func(t *testing.T) {
		url := testserver.Redis(t).URL()
		race(t, openPatient(t, url), openPatient(t, url))
	})
}

func TestStepsInterleave(t *testing.T) {
	start := redisRigs(t, testserver.Redis(t))
	for _, counter := range everyKind(10 * one) {
		t.Run(counter.Kind.String(), func(t *testing.T) {
			r := start(t, counter)
			store := r.store.(*redisStore)
			held := func(state standing, err error) amount.Amount {
				must(t, err)
				return state.Held
			}

			crashed := r.batch("a", 0, exactly(3*one))
			equal(t, "held after the first step", held(store.settle(t.Context(), &crashed)), 0)
			equal(t, "held after a repeat", r.send(crashed).Held, 3*one)
			equal(t, "held after the second step runs twice", held(store.lend(t.Context(), &crashed, 3*one)), 3*one)

			overtaken := r.batch("b", 0, exactly(one))
			held(store.settle(t.Context(), &overtaken))
			r.report("b", 0)
			equal(t, "held by an overtaken batch", held(store.lend(t.Context(), &overtaken, one)), 0)

			slow := r.batch("c", 0, exactly(7*one))
			held(store.settle(t.Context(), &slow))
			r.ask("d", one)
			equal(t, "held once the room is lent", held(store.lend(t.Context(), &slow, 7*one)), 0)
			equal(t, "the rest", r.send(r.batch("e", 0, lend.Demand{Need: 10 * one})).Held, 6*one)
		})
	}
}

// Only redis_rate compares a top-up with the level, and only our script with the other leases.
func TestTakingTokensChecksBothBounds(t *testing.T) {
	start := redisRigs(t, testserver.Redis(t))
	for name, meanwhile := range map[string]func(*rig){
		"spent": func(r *rig) { r.passes(4 * one) },
		"lent for long enough to refill": func(r *rig) {
			r.ask("b", 4*one)
			r.wait(5 * time.Second)
		},
	} {
		r := start(t, bucketOf(10*one, time.Second))
		store := r.store.(*redisStore)
		slow := r.batch("a", 0, exactly(7*one))
		_, err := store.settle(t.Context(), &slow)
		must(t, err)
		meanwhile(r)
		state, err := store.lend(t.Context(), &slow, 7*one)
		must(t, err)
		equal(t, name, state.Held, 0)
		near(t, "free", state.free, 6*one)
	}
}

func TestBucketOnTheRealClock(t *testing.T) {
	r := liveRig(t, openPatient(t, testserver.Redis(t).URL()), bucketOf(60*one, time.Second))
	// redis_rate reads the clock a little after our script does. That must not show as use.
	equal(t, "first lease", r.ask("a", one), Result{Held: one, TTL: leaseTTL})
	equal(t, "first use", r.report("a", one).Used, one)

	r.counter = bucketOf(60*one, month)
	r.counter.Limit = 2
	equal(t, "burst", burst(r), 60*one)

	r.counter = bucketOf(one, 20*time.Millisecond)
	r.counter.Limit = 3
	began := time.Now()
	for range 10 {
		eventually(t, "a token", func() bool { return r.passes(one) })
	}
	if took := time.Since(began); took < 9*r.counter.Span {
		t.Fatalf("ten tokens came in %v", took)
	}
}

func TestRedisIsExactUpToItsBound(t *testing.T) {
	start := redisRigs(t, testserver.Redis(t))
	for _, counter := range everyKind(terms.MaxRate) {
		r := start(t, counter)
		equal(t, "all but a millionth", r.ask("a", terms.MaxRate-1).Held, terms.MaxRate-1)
		equal(t, "two millionths", r.ask("b", 2).Held, 0)
		equal(t, "the last millionth", r.ask("b", 1).Held, 1)
	}
	slow := bucketOf(one, month)
	slow.Capacity = 1000 * one
	for _, counter := range append(everyKind(terms.MaxRate+1), slow, windowOf(one, maxRedisSpan+1)) {
		_, err := start(t, counter).store.Exchange(t.Context(), counter)
		equal(t, "refused", errors.Is(err, ErrInvalid), true)
	}
}

func TestRedisKeysExpireOnceTheirUseHasGone(t *testing.T) {
	server := testserver.Redis(t)
	store := openPatient(t, server.URL())
	for _, counter := range []Request{bucketOf(one, month), windowOf(one, month)} {
		liveRig(t, store, counter).ask("a", one)
	}
	keys, err := server.Client().Keys(t.Context(), "*").Result()
	must(t, err)
	equal(t, "keys", len(keys), 5)
	for _, key := range keys {
		life, err := server.Client().TTL(t.Context(), key).Result()
		must(t, err)
		if life < month-time.Minute || life > month+time.Minute || !strings.Contains(key, "allot:1:{acme}:") {
			t.Errorf("%s lasts %v", key, life)
		}
	}
}

func TestRedisBoundsABusyCounter(t *testing.T) {
	server := testserver.Redis(t)
	r := redisRigs(t, server)(t, windowOf(1_000_000*one, 24*time.Hour))
	const lives = 400
	for life := range lives {
		r.wait(time.Minute)
		r.report(strconv.Itoa(life), one)
	}
	equal(t, "used", r.peek().Used, lives*one)
	keys := scriptKeys(&r.counter)
	state, err := server.Client().HGetAll(t.Context(), keys[0]).Result()
	must(t, err)
	const recent, entryBytes = int(sequenceMemory / time.Minute), 16
	equal(t, "fields", len(state), 1+recent)
	equal(t, "due", int(server.Client().ZCard(t.Context(), keys[1]).Val()), recent)
	if size := len(state["counter"]); size > (maxEntries+8)*entryBytes {
		t.Fatalf("the counter takes %d bytes", size)
	}
}

func BenchmarkExchange(b *testing.B) {
	stores := map[string]Store{"memory": NewMemory(), "redis": openPatient(b, testserver.Redis(b).URL())}
	for name, store := range stores {
		for _, request := range everyKind(1_000_000_000 * one) {
			b.Run(name+"/"+scripts[request.Kind].name, func(b *testing.B) {
				request.Proxy, request.Spent, request.Demand = "a", one, exactly(one)
				for b.Loop() {
					request.Sequence++
					request.Now = time.Now()
					_, err := store.Exchange(context.Background(), request)
					must(b, err)
				}
			})
		}
	}
}
