package rates

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/allotproxy/allot/controlplane/internal/lend"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

const (
	redisTimeout = 500 * time.Millisecond
	// maxLendAttempts bounds the race with other replicas for the last of a counter.
	maxLendAttempts = 8

	// maxRedisSpan keeps times exact in Lua. It bounds a span, and a bucket's time to fill.
	maxRedisSpan = 10 * 366 * 24 * time.Hour
)

type redisStore struct {
	client   redis.UniversalClient
	endpoint endpoint
	timeout  time.Duration
	// confined is true while the user is known to be refused levelKey.
	confined atomic.Bool
	// warnings is written only by the start.
	warnings []string
	// layout guards finding a cluster's shards, and health guards Ping.
	layout, health breaker
	// shards has a *breaker for each primary's address, so that one's failure spares the others.
	shards sync.Map
}

// OpenRedis returns a store that replicas share. The URL is one of:
//
//	redis://[[USER]:PASSWORD@]HOST[:PORT][/DB]
//	redis+sentinel://HOST:PORT[/DB]?master_name=NAME[&addr=HOST:PORT]...[&username=USER][&password=PASSWORD]
//	redis+cluster://[[USER]:PASSWORD@]HOST:PORT[?addr=HOST:PORT[&addr=HOST:PORT]...]
//
// Write rediss for TLS, which takes the parameters ca_file, cert_file and key_file.
// With Sentinel, the hosts and any credentials before them are the sentinels', and
// those in the query are the primary's. Other parameters, such as pool_size, are go-redis's.
//
// It runs every script on throw-away keys. If they cannot work, the error gives the
// cause and the remedy. A server that is down, or that may evict keys, is only one of the Warnings.
//
// A maximum or capacity may be up to four billion units, and a span, or a
// bucket's time to fill, up to ten years. Past that, a request is ErrInvalid.
func OpenRedis(ctx context.Context, url string) (Store, error) {
	s, err := newRedisStore(url, checkTimeout)
	if err != nil {
		return nil, err
	}
	if err := s.start(ctx); err != nil {
		s.Close()
		return nil, err
	}
	s.timeout = redisTimeout
	return s, nil
}

// Once, because go-redis reads its logger without a lock.
var quietenClient = sync.OnceFunc(func() { redis.SetLogger(debugLog{}) })

func newRedisStore(url string, timeout time.Duration) (*redisStore, error) {
	quietenClient()
	client, first, err := newClient(url)
	if err != nil {
		return nil, err
	}
	return &redisStore{client: client, endpoint: first, timeout: timeout}, nil
}

// Exchange takes one round trip to settle, and a second if there is more to lend.
// Each step is atomic and harmless to repeat. A crash between them leaves the
// lease smaller than it would have been, until the proxy repeats its batch.
func (s *redisStore) Exchange(ctx context.Context, r Request) (Result, error) {
	return s.call(ctx, &r, func(ctx context.Context) (standing, error) {
		state, err := s.settle(ctx, &r)
		for attempt := 0; err == nil && state.stage == open; attempt++ {
			var extra amount.Amount
			if attempt < maxLendAttempts {
				extra = lend.Size(r.Demand, state.Held, state.free, r.Proxies) - state.Held
			}
			state, err = s.lend(ctx, &r, extra)
		}
		return state, err
	})
}

func (s *redisStore) Peek(ctx context.Context, r Request) (Result, error) {
	result, err := s.call(ctx, &r, func(ctx context.Context) (standing, error) {
		return s.run(ctx, scripts[r.Kind].peek, &r)
	})
	return Result{Used: result.Used, ResetIn: result.ResetIn}, err
}

func (s *redisStore) settle(ctx context.Context, r *Request) (standing, error) {
	most := max(r.Demand.Keep, r.Demand.Least, r.Demand.Need)
	if r.Demand.Want > 0 {
		most = r.Capacity
	}
	return s.run(ctx, scripts[r.Kind].settle, r, int64(r.Spent), r.spentAgoUS(), int64(r.Demand.Keep), int64(most))
}

func (s *redisStore) lend(ctx context.Context, r *Request, extra amount.Amount) (standing, error) {
	if r.Kind == edgev1.Kind_KIND_BUCKET {
		return s.takeTokens(ctx, r, extra)
	}
	return s.run(ctx, scripts[r.Kind].lend, r, int64(extra))
}

func (s *redisStore) run(ctx context.Context, script *redis.Script, r *Request, own ...int64) (standing, error) {
	return s.runScript(ctx, script, r, scriptArgs(r, own...))
}

// call checks a request, and runs its steps.
func (s *redisStore) call(ctx context.Context, r *Request, steps func(context.Context) (standing, error)) (Result, error) {
	if err := r.validate(); err != nil {
		return Result{}, err
	}
	if err := r.fitsRedis(); err != nil {
		return Result{}, err
	}
	var state standing
	err := s.guard(ctx, counterKey(r), func(ctx context.Context) (err error) {
		state, err = steps(ctx)
		return err
	})
	if err != nil {
		return Result{}, err
	}
	return state.Result, nil
}

// guard runs a call under the time-out, and the breaker of its key's shard.
func (s *redisStore) guard(ctx context.Context, key string, call func(context.Context) error) error {
	shard, err := s.shardOf(ctx, key)
	if err == nil {
		err = shard.run(ctx, s.timeout, func(ctx context.Context) error {
			err := call(ctx)
			if cluster, ok := s.client.(*redis.ClusterClient); ok && err != nil {
				cluster.ReloadState(ctx) // In the background. A time-out alone would not start it.
			}
			return err
		})
	}
	if err != nil {
		return fmt.Errorf("redis: %w", s.endpoint.explain(err))
	}
	return nil
}

func (s *redisStore) shardOf(ctx context.Context, key string) (*breaker, error) {
	var address string
	if cluster, ok := s.client.(*redis.ClusterClient); ok {
		err := s.layout.run(ctx, s.timeout, func(ctx context.Context) error {
			primary, err := cluster.MasterForKey(ctx, key)
			if err == nil {
				address = primary.Options().Addr
			}
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	shard, _ := s.shards.LoadOrStore(address, &breaker{})
	return shard.(*breaker), nil
}

// Ping fails if any primary is down.
func (s *redisStore) Ping(ctx context.Context) error {
	err := s.health.run(ctx, s.timeout, func(ctx context.Context) error {
		if cluster, ok := s.client.(*redis.ClusterClient); ok {
			return cluster.ForEachMaster(ctx, func(ctx context.Context, primary *redis.Client) error {
				return ping(ctx, primary)
			})
		}
		return ping(ctx, s.client)
	})
	if err != nil {
		return fmt.Errorf("redis: %w", s.endpoint.explain(err))
	}
	return nil
}

// ping takes a refusal of PING for an answer, so that an ACL need not allow it.
func ping(ctx context.Context, server redis.Cmdable) error {
	err := server.Ping(ctx).Err()
	if redis.IsPermissionError(err) && mentions(err, "'ping'") {
		return nil
	}
	return err
}

func (s *redisStore) Close() error { return s.client.Close() }

func (r *Request) fitsRedis() error {
	if !r.capped() {
		return nil
	}
	if size := max(r.Max, r.Capacity); size > terms.MaxRate {
		return fmt.Errorf("%w: Redis counts exactly up to %v, and this limit is %v", ErrInvalid, terms.MaxRate, size)
	}
	fill := time.Duration(amount.MulDivCeil(int64(max(r.Span, 0)), int64(r.Capacity), int64(r.Max)))
	if longest := max(r.Span, fill); longest > maxRedisSpan {
		return fmt.Errorf("%w: Redis counts exactly over ten years, and this limit takes %v to refill", ErrInvalid, longest)
	}
	return nil
}
