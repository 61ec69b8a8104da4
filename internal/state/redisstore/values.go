package redisstore

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

// Values holds short-lived values that any replica can read, such as an unfinished handshake.
type Values struct{ redis *Redis }

// NewValues returns the values that are kept in r.
func NewValues(r *Redis) Values { return Values{r} }

// Put stores a value under a name until its life ends.
func (v Values) Put(name string, value []byte, life time.Duration) error {
	r, key := v.redis, v.key(name)
	return r.do(func(ctx context.Context) error { return r.client.Set(ctx, key, r.seal(key, value), life).Err() })
}

// Get returns the value that a replica stored under a name, or nil.
func (v Values) Get(name string) (value []byte, err error) {
	r, key := v.redis, v.key(name)
	err = r.do(func(ctx context.Context) error {
		sealed, err := r.client.Get(ctx, key).Result()
		if errors.Is(err, redis.Nil) {
			return nil
		}
		value, _ = r.open(key, sealed)
		return err
	})
	return value, err
}

func (v Values) key(name string) string {
	return v.redis.ownKey("pending:" + v.redis.hashName("pending "+name))
}
