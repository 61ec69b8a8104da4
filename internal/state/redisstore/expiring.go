package redisstore

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

// Mark sets a key until its life ends, in one round trip. It reports whether the key was unset before, and
// the epoch in which that was so.
func (r *Redis) Mark(key string, life time.Duration) (first bool, epoch int64, err error) {
	// After a failure, a standby that we were already connected to may have been promoted.
	if r.failed.Load() {
		if _, err := r.Epoch(); err != nil {
			return false, 0, err
		}
	}
	err = r.do(func(ctx context.Context) error {
		// The epoch is read after the write, so it reveals a flush that removed an earlier mark.
		pipe := r.client.Pipeline()
		set, get := pipe.SetNX(ctx, r.slot+key, 1, life), pipe.Get(ctx, r.epochKeys()[0])
		if _, err := pipe.Exec(ctx); err != nil && !errors.Is(err, redis.Nil) {
			return err
		}
		first = set.Val()
		epoch, _ = get.Int64() // zero if there is none
		return nil
	})
	if err == nil && epoch == 0 {
		epoch, err = r.Epoch()
	}
	return first, epoch, err
}

// Marked reports whether a key is known to be set.
func (r *Redis) Marked(key string) (marked bool) {
	_ = r.do(func(ctx context.Context) error {
		n, err := r.client.Exists(ctx, r.slot+key).Result()
		marked = n > 0
		return err
	})
	return marked
}

// Unmark undoes a Mark.
func (r *Redis) Unmark(key string) error {
	return r.do(func(ctx context.Context) error { return r.client.Del(ctx, r.slot+key).Err() })
}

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
