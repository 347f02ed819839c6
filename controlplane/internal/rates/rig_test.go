package rates

import (
	"context"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/allotproxy/allot/controlplane/internal/lend"
	"github.com/allotproxy/allot/internal/testserver"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

const one = amount.One

var epoch = time.Date(2027, time.January, 1, 0, 0, 0, 0, time.UTC)

// reporter is what testing.T and rapid.T have in common.
type reporter interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t reporter, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func bucketOf(maximum amount.Amount, span time.Duration) Request {
	return Request{Account: "acme", Limit: 1, Kind: edgev1.Kind_KIND_BUCKET, Max: maximum, Capacity: maximum, Span: span, Proxies: 1}
}

func windowOf(maximum amount.Amount, span time.Duration) Request {
	r := bucketOf(maximum, span)
	r.Kind = edgev1.Kind_KIND_WINDOW
	return r
}

func slotsOf(maximum amount.Amount) Request {
	r := bucketOf(maximum, 0)
	r.Kind = edgev1.Kind_KIND_IN_FLIGHT
	return r
}

func exactly(cost amount.Amount) lend.Demand { return lend.Demand{Least: cost, Need: cost} }

// rig drives one counter of a store.
type rig struct {
	t     reporter
	store Store
	// counter is the template of every request. Its Now is the rig's clock.
	counter  Request
	sequence uint64
	// move advances the clock of a store that has its own, and reads it.
	move func(time.Duration) time.Time
}

// newRig makes a rig on an empty store.
type newRig func(t reporter, counter Request) *rig

func memoryRig(t reporter, counter Request) *rig {
	counter.Now = epoch
	return &rig{t: t, store: NewMemory(), counter: counter}
}

// onEveryStore runs a test in memory and on a real Redis whose scripts read the rig's clock.
func onEveryStore(t *testing.T, test func(*testing.T, newRig)) {
	t.Helper()
	t.Run("memory", func(t *testing.T) { test(t, memoryRig) })
	t.Run("redis", func(t *testing.T) { test(t, redisRigs(t, testserver.Redis(t))) })
}

func redisRigs(t *testing.T, server *testserver.RedisServer) newRig {
	t.Helper()
	store := openPatient(t, server.URL())
	store.client.AddHook(clockHook{})
	ctx := t.Context()
	return func(t reporter, counter Request) *rig {
		must(t, server.Client().FlushDB(ctx).Err())
		must(t, server.Client().Set(ctx, "clock", epoch.UnixMicro(), 0).Err())
		r := memoryRig(t, counter)
		r.store = store
		r.move = func(d time.Duration) time.Time {
			nowUS, err := server.Client().IncrBy(ctx, "clock", d.Microseconds()).Result()
			must(t, err)
			return time.UnixMicro(nowUS)
		}
		return r
	}
}

// openPatient opens a store that a busy machine will not time out.
func openPatient(tb testing.TB, url string) *redisStore {
	tb.Helper()
	store, err := newRedisStore(url, time.Minute)
	must(tb, err)
	tb.Cleanup(func() { must(tb, store.Close()) })
	return store
}

// clockLua stands before a script, redis_rate's included. It answers TIME from the
// key "clock", which each script moves on a microsecond, and expires SET by it too.
const clockLua = `local server = redis
local clock_us = server.call('INCR', 'clock')
local redis = setmetatable({call = function(command, ...)
  local key, value, _, seconds = ...
  if command == 'TIME' then return {math.floor(clock_us / 1e6), clock_us % 1e6} end
  if command == 'SET' then return server.call('MSET', key, value, 'end of ' .. key, clock_us + seconds * 1e6) end
  if command == 'GET' and tonumber(server.call('GET', 'end of ' .. key) or 0) <= clock_us then return false end
  return server.call(command, ...)
end}, {__index = server})
`

type clockHook struct{}

func (clockHook) DialHook(next redis.DialHook) redis.DialHook { return next }

func (clockHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func (clockHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		switch cmd.Name() {
		case "evalsha":
			return redis.ErrNoScript
		case "eval":
			cmd.Args()[1] = clockLua + cmd.Args()[1].(string)
		}
		return next(ctx, cmd)
	}
}

func (r *rig) wait(d time.Duration) {
	r.counter.Now = r.counter.Now.Add(d)
	if r.move != nil {
		r.counter.Now = r.move(d)
	}
}

// batch makes a proxy's next request without sending it.
func (r *rig) batch(proxy string, spent amount.Amount, demand lend.Demand) Request {
	r.sequence++
	request := r.counter
	request.Proxy, request.Sequence, request.Spent, request.Demand = proxy, r.sequence, spent, demand
	return request
}

func (r *rig) send(request Request) Result {
	r.t.Helper()
	request.Now = r.counter.Now
	result, err := r.store.Exchange(context.Background(), request)
	must(r.t, err)
	r.wait(0)
	return result
}

func (r *rig) ask(proxy string, cost amount.Amount) Result {
	r.t.Helper()
	return r.send(r.batch(proxy, 0, exactly(cost)))
}

// report gives back all that was not spent.
func (r *rig) report(proxy string, spent amount.Amount) Result {
	r.t.Helper()
	return r.send(r.batch(proxy, spent, lend.Demand{}))
}

// passes borrows a cost and, if it was lent, spends it at once.
func (r *rig) passes(cost amount.Amount) bool {
	r.t.Helper()
	if r.ask("caller", cost).Held < cost {
		return false
	}
	r.report("caller", cost)
	return true
}

// admitted makes calls of one unit, and counts those that pass.
func (r *rig) admitted(calls int) (passed int) {
	r.t.Helper()
	for range calls {
		if r.passes(one) {
			passed++
		}
	}
	return passed
}

func (r *rig) peek() Result {
	r.t.Helper()
	result, err := r.store.Peek(context.Background(), r.counter)
	must(r.t, err)
	return result
}

func equal[T comparable](t reporter, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// near allows for the microseconds that the scripts take: a hundredth of a unit or of a second.
func near[T amount.Amount | time.Duration](t reporter, what string, got, want T) {
	t.Helper()
	slack := T(one / 100)
	if _, timed := any(got).(time.Duration); timed {
		slack = T(10 * time.Millisecond)
	}
	if got < want-slack || got > want+slack {
		t.Fatalf("%s: got %v, want about %v", what, got, want)
	}
}
