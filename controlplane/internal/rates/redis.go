package rates

import (
	"context"
	"fmt"
	"sync"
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

	// maxRedisSpan does the same for times: it bounds a span, and a bucket's time to fill.
	maxRedisSpan = 10 * 366 * 24 * time.Hour
)

type redisStore struct {
	client  redis.UniversalClient
	timeout time.Duration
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
// Write rediss for TLS. With Sentinel, the hosts and any credentials before them
// are the sentinels', and those in the query are the primary's. Other parameters,
// such as pool_size, are go-redis's. Redis must not evict keys.
//
// A malformed URL or a refused password is an error. A server that is down is not.
//
// A maximum or capacity may be up to four billion units, and a span, or a
// bucket's time to fill, up to ten years. Past that, a request is ErrInvalid.
func OpenRedis(ctx context.Context, url string) (Store, error) {
	redis.SetLogger(debugLog{})
	client, err := newClient(url)
	if err != nil {
		return nil, err
	}
	s := &redisStore{client: client, timeout: redisTimeout}
	if err := s.Ping(ctx); redis.IsAuthError(err) {
		client.Close()
		return nil, err
	}
	return s, nil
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
		return takeTokens(ctx, s.client, r, extra)
	}
	return s.run(ctx, scripts[r.Kind].lend, r, int64(extra))
}

func (s *redisStore) run(ctx context.Context, script *redis.Script, r *Request, own ...int64) (standing, error) {
	return readStanding(script.Run(ctx, s.client, scriptKeys(r), scriptArgs(r, own...)...))
}

// call checks a request, and runs its steps under its shard's breaker and time-out.
func (s *redisStore) call(ctx context.Context, r *Request, steps func(context.Context) (standing, error)) (Result, error) {
	if err := r.validate(); err != nil {
		return Result{}, err
	}
	if err := r.fitsRedis(); err != nil {
		return Result{}, err
	}
	var state standing
	shard, err := s.shardOf(ctx, r)
	if err == nil {
		err = shard.run(ctx, s.timeout, func(ctx context.Context) (err error) {
			state, err = steps(ctx)
			if cluster, ok := s.client.(*redis.ClusterClient); ok && err != nil {
				cluster.ReloadState(ctx) // In the background. A time-out alone would not start it.
			}
			return err
		})
	}
	if err != nil {
		return Result{}, fmt.Errorf("redis: %w", err)
	}
	return state.Result, nil
}

func (s *redisStore) shardOf(ctx context.Context, r *Request) (*breaker, error) {
	var address string
	if cluster, ok := s.client.(*redis.ClusterClient); ok {
		err := s.layout.run(ctx, s.timeout, func(ctx context.Context) error {
			primary, err := cluster.MasterForKey(ctx, counterKey(r))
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
				return primary.Ping(ctx).Err()
			})
		}
		return s.client.Ping(ctx).Err()
	})
	if err != nil {
		return fmt.Errorf("redis: %w", err)
	}
	return nil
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
