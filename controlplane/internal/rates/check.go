package rates

import (
	"context"
	"crypto/rand"
	_ "embed" // For the script.
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/allotproxy/allot/controlplane/internal/lend"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

const (
	// checkTimeout bounds one step of the start. It is longer than a call's, so
	// that a slow first connection does not pass for an outage.
	checkTimeout = 5 * time.Second
	scanTimeout  = 30 * time.Second
	// clusterSample is enough names to fall on every shard of a cluster of hundreds.
	clusterSample = 4096
	// slotSample is enough keys for some to fall on another shard, if there is one.
	slotSample = 64
)

//go:embed lua/check.lua
var checkLua string

// start fails if Redis cannot count as it is set up. An outage is only a warning,
// since quotas are served without Redis.
func (s *redisStore) start(ctx context.Context) error {
	err := s.check(ctx)
	if err == nil {
		return nil
	}
	if gaveUp(ctx) {
		<-ctx.Done()
		return ctx.Err()
	}
	explained := s.endpoint.explain(err)
	if explained.lasting {
		return explained
	}
	if reply := redis.Error(nil); !errors.As(err, &reply) {
		if err := s.endpoint.findTLSFault(ctx); err != nil {
			return err
		}
	}
	s.warn("Redis is unavailable, so its set-up has not been checked: " + explained.Error())
	return nil
}

// check tries every primary that it can, because each has an ACL and settings of its own.
func (s *redisStore) check(ctx context.Context) error {
	accounts, err := s.spareAccounts(ctx)
	if err != nil {
		return err
	}
	var outage error
	for primary, account := range accounts {
		if err := s.checkPrimary(ctx, primary, account); err != nil {
			if s.endpoint.explain(err).lasting {
				return err
			}
			outage = err
		}
	}
	if outage != nil {
		return outage
	}
	// Made now, it has reached Redis's replicas long before anything asks for it.
	_, err = s.Identity(ctx)
	return err
}

// spareAccounts makes up an account on each primary.
func (s *redisStore) spareAccounts(ctx context.Context) (map[*redis.Client]string, error) {
	prefix := "check-" + rand.Text()
	cluster, ok := s.client.(*redis.ClusterClient)
	if !ok {
		return map[*redis.Client]string{s.client.(*redis.Client): prefix}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	accounts := map[*redis.Client]string{}
	for i := range clusterSample {
		account := prefix + strconv.Itoa(i)
		primary, err := cluster.MasterForKey(ctx, counterKey(&Request{Account: account}))
		if err != nil {
			return nil, err
		}
		accounts[primary] = account
	}
	return accounts, nil
}

func (s *redisStore) checkPrimary(ctx context.Context, primary *redis.Client, account string) error {
	limited, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	if err := s.checkCommands(limited, account); err != nil {
		return err
	}
	if s.endpoint.topology == single {
		if err := checkAlone(limited, primary); err != nil {
			return err
		}
	}
	s.checkSettings(limited, primary)

	s.confined.Store(false) // The last primary's ACL says nothing of this one's.
	for _, kind := range slices.Sorted(maps.Keys(scripts)) {
		if err := s.checkScripts(ctx, account, kind); err != nil {
			return err
		}
	}
	if !s.confined.Load() {
		return nil
	}
	scanning, cancel := context.WithTimeout(ctx, scanTimeout)
	defer cancel()
	return checkBucketsAreConfined(scanning, primary)
}

// scriptError is a reply that a script caught and handed back.
type scriptError string

func (e scriptError) Error() string { return string(e) }
func (scriptError) RedisError()     {}

// checkCommands uses EVAL, which the scripts need only once Redis has forgotten them.
func (s *redisStore) checkCommands(ctx context.Context, account string) error {
	keys := scriptKeys(&Request{Account: account, Kind: edgev1.Kind_KIND_BUCKET})
	failures, err := s.client.Eval(ctx, checkLua, keys).StringSlice()
	if err != nil {
		return err
	}
	var missing []string
	for pair := range slices.Chunk(failures, 2) {
		command, refusal := pair[0], scriptError(pair[1])
		if !mentions(refusal, notPermitted...) {
			return fmt.Errorf("%s: %w", strings.ToUpper(command), refusal)
		}
		if !slices.Contains(missing, "+"+command) {
			missing = append(missing, "+"+command)
		}
	}
	if len(missing) > 0 {
		return &failure{"the user lacks " + strings.Join(missing, " ") + ": " + s.endpoint.aclRemedy(), scriptError(failures[1]), true}
	}
	return nil
}

// checkAlone fails for a cluster's node or a replica, which may have let the commands through.
func checkAlone(ctx context.Context, server *redis.Client) error {
	replies, _ := server.Pipelined(ctx, func(pipe redis.Pipeliner) error { // Each reply has its own error.
		for i := range slotSample {
			pipe.Get(ctx, counterKey(&Request{Account: "check-" + strconv.Itoa(i)}))
		}
		return nil
	})
	for _, reply := range replies {
		if _, moved := redis.IsMovedError(reply.Err()); moved {
			return reply.Err()
		}
	}
	if server.InfoMap(ctx, "replication").Item("Replication", "role") == "slave" {
		return &failure{replicaRemedy, errors.New("what is written to it reaches no other server"), true}
	}
	return nil
}

// checkSettings warns of what does harm only later. A setting that cannot be read is passed over.
func (s *redisStore) checkSettings(ctx context.Context, primary *redis.Client) {
	policy := primary.InfoMap(ctx, "memory").Item("Memory", "maxmemory_policy")
	if policy == "" {
		policy = primary.ConfigGet(ctx, "maxmemory-policy").Val()["maxmemory-policy"]
	}
	if policy != "" && policy != "noeviction" {
		s.warn("Redis has maxmemory-policy " + policy + ", and a rate limit starts afresh if its keys are evicted: set it to noeviction")
	}
	if s.endpoint.topology == clustered && redis.IsPermissionError(primary.Do(ctx, "asking").Err()) {
		s.warn("the Redis user lacks +asking, so a rate limit is unavailable while its slot moves to another shard")
	}
}

// checkScripts borrows from a throw-away counter and reads it, which runs each script of its kind.
func (s *redisStore) checkScripts(ctx context.Context, account string, kind edgev1.Kind) error {
	r := Request{
		Account: account, Kind: kind, Max: amount.One, Capacity: amount.One, Span: time.Minute,
		Proxy: "check", Sequence: 1, Demand: lend.Demand{Least: amount.One, Need: amount.One},
	}
	result, err := s.Exchange(ctx, r)
	if err != nil {
		return err
	}
	if result.Held != amount.One {
		return &failure{"the server does not run the scripts as Redis does", fmt.Errorf("a new %s lent %v of 1", scripts[kind].name, result.Held), true}
	}
	if _, err := s.Peek(ctx, r); err != nil {
		return err
	}
	keys := scriptKeys(&r)
	if kind == edgev1.Kind_KIND_BUCKET && !s.confined.Load() {
		keys = append(keys, levelKey(&r))
	}
	return s.guard(ctx, keys[0], func(ctx context.Context) error { return s.client.Del(ctx, keys...).Err() })
}

func (s *redisStore) warn(warning string) {
	if !slices.Contains(s.warnings, warning) {
		s.warnings = append(s.warnings, warning)
	}
}

func (s *redisStore) Warnings() []string { return s.warnings }
