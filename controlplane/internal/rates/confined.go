package rates

import (
	"context"
	"errors"
	"fmt"

	"github.com/redis/go-redis/v9"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// A bucket's level is kept under levelKeyPrefix, where the first release reads it.
// A user whose ACL stops at ~allot:* makes confined buckets instead, whose level is
// beside their other keys. A bucket stays as it was made, and a replica that cannot
// reach its level fails rather than count it a second time: see counter.lua.
const (
	// confinedMark is MessagePack's true, which a confined bucket has for its counter.
	confinedMark  = "\xc3"
	outsideReply  = "level is outside allot:"
	outsideRemedy = "this Redis has buckets that are counted under " + levelKeyPrefix + "allot:, so add " + levelKeyRule + " to the user's ACL"

	// bucketSample is how many buckets the start looks at. One user's are all alike.
	bucketSample = 100
	scanStep     = 5000
)

// runScript runs a script on a counter's keys, less any that the user may not touch.
func (s *redisStore) runScript(ctx context.Context, script *redis.Script, r *Request, args []any) (standing, error) {
	keys := scriptKeys(r)
	if r.Kind != edgev1.Kind_KIND_BUCKET {
		return readStanding(script.Run(ctx, s.client, keys, args...))
	}
	if !s.confined.Load() {
		cmd := script.Run(ctx, s.client, append(keys, levelKey(r)), args...)
		if !redis.IsPermissionError(cmd.Err()) {
			return readStanding(cmd)
		}
	}
	cmd := script.Run(ctx, s.client, keys, args...)
	// After a failure the next call tries every key again, in case the ACL has been widened.
	s.confined.Store(cmd.Err() == nil)
	return readStanding(cmd)
}

// checkBucketsAreConfined fails if a primary has buckets that a confined user could not count.
func checkBucketsAreConfined(ctx context.Context, primary *redis.Client) error {
	unknown := func(err error) error {
		return &failure{"add " + levelKeyRule + " to the user's ACL, or let it +scan to make sure that no bucket is counted there", err, true}
	}
	// This also matches a bucket's other keys, which are not hashes.
	keys := primary.Scan(ctx, 0, fmt.Sprintf("allot:%d:{*}:bucket:*", keyFormat), scanStep).Iterator()
	seen := 0
	for key := range keys.Vals(ctx) {
		counter, err := primary.HGet(ctx, key, "counter").Result()
		switch {
		case errors.Is(err, redis.Nil) || redis.HasErrorPrefix(err, "WRONGTYPE"):
		case err != nil:
			return unknown(err)
		case counter != confinedMark:
			return &failure{outsideRemedy, errors.New("found " + key), true}
		default:
			if seen++; seen == bucketSample {
				return nil
			}
		}
	}
	if keys.Err() != nil {
		return unknown(keys.Err())
	}
	return nil
}
