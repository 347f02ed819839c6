package rates

import (
	"context"
	"crypto/rand"
	"fmt"

	"github.com/redis/go-redis/v9"
)

var (
	identityKey    = fmt.Sprintf("allot:%d:identity", keyFormat)
	identityScript = redis.NewScript(`if not redis.call('GET', KEYS[1]) then redis.call('SET', KEYS[1], ARGV[1]) end
return redis.call('GET', KEYS[1])`)
)

// Identity is read each time, so that replicas agree again after Redis has lost its data.
func (s *redisStore) Identity(ctx context.Context) (id string, err error) {
	err = s.guard(ctx, identityKey, func(ctx context.Context) (err error) {
		id, err = identityScript.Run(ctx, s.client, []string{identityKey}, rand.Text()).Text()
		return err
	})
	return id, err
}
