package rates

import (
	"context"
	"crypto/rand"
	"fmt"

	"github.com/redis/go-redis/v9"
)

var (
	identityKey    = fmt.Sprintf("allot:%d:identity", keyFormat)
	identityScript = redis.NewScript(`local id = redis.call('GET', KEYS[1]) or ARGV[1]
redis.call('SET', KEYS[1], id)
return id`)
)

// Identity is read each time, so that replicas agree again after Redis has lost its data.
// It is written each time too, so that it fails on a Redis that is full or has been demoted.
func (s *redisStore) Identity(ctx context.Context) (id string, err error) {
	err = s.guard(ctx, identityKey, func(ctx context.Context) (err error) {
		id, err = identityScript.Run(ctx, s.client, []string{identityKey}, rand.Text()).Text()
		return err
	})
	return id, err
}
