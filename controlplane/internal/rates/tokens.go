package rates

import (
	"context"
	"fmt"
	"sync"

	"github.com/go-redis/redis_rate/v10"
	"github.com/redis/go-redis/v9"

	"github.com/allotproxy/allot/shared/amount"
)

// levelKeyPrefix is what redis_rate puts before a key.
const levelKeyPrefix = "rate:"

// takeTokens has redis_rate take a lease's top-up out of its bucket.
//
// It counts in millionths, and uses only AllowN's yes or no. Remaining is rounded
// from floats and is zero in a refusal, RetryAfter is finite for a cost that can
// never pass, and AllowAtMost spends a fraction that it does not grant.
func (s *redisStore) takeTokens(ctx context.Context, r *Request, extra amount.Amount) (standing, error) {
	l := &lender{UniversalClient: s.client, store: s, request: r, extra: extra}
	limit := redis_rate.Limit{Rate: int(r.Max), Burst: int(r.Capacity), Period: duration(r.Span.Microseconds())}
	if _, err := redis_rate.NewLimiter(l).AllowN(ctx, counterKey(r), limit, int(extra)); err != nil {
		return standing{}, err
	}
	return l.standing, nil
}

// lender is the connection that redis_rate is given. It runs redis_rate's script,
// unchanged, as a function inside lend.lua, so that taking tokens and recording
// the lease are one atomic step.
//
// Sent apart, they would not be safe: tokens taken but not yet recorded would
// refill like spent ones, and a call repeated after a time-out would take twice.
type lender struct {
	redis.UniversalClient
	store    *redisStore
	request  *Request
	extra    amount.Amount
	standing standing
}

// nestedScripts maps the source of a redis_rate script to our script around it.
var nestedScripts sync.Map

// EvalSha makes redis_rate hand over its source. Nothing is sent.
func (*lender) EvalSha(context.Context, string, []string, ...any) *redis.Cmd {
	return redis.NewCmdResult(nil, redis.ErrNoScript)
}

func (l *lender) Eval(ctx context.Context, source string, keys []string, args ...any) *redis.Cmd {
	if ours := levelKey(l.request); len(keys) != 1 || keys[0] != ours {
		return redis.NewCmdResult(nil, fmt.Errorf("redis_rate uses the keys %q, not %q", keys, ours))
	}
	var err error
	l.standing, err = l.store.runScript(ctx, nest(source), l.request, append(scriptArgs(l.request, int64(l.extra)), args...))
	// The standing holds the verdict. redis_rate needs only a reply of its own shape.
	return redis.NewCmdResult([]any{int64(0), int64(0), "-1", "0"}, err)
}

func nest(source string) *redis.Script {
	nested, known := nestedScripts.Load(source)
	if !known {
		nested = script("local function redis_rate()\nlocal KEYS, ARGV = {LEVEL_KEY}, {unpack(ARGV, OWN_ARGS + 1)}\n"+
			source+"\nend\n"+bucketLua, lendLua)
		nestedScripts.Store(source, nested)
	}
	return nested.(*redis.Script)
}
