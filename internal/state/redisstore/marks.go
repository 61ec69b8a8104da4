package redisstore

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

// Mark sets a key for a time, in one round trip. It reports whether the key was
// unset, and in which epoch that was so.
func (r *Redis) Mark(key string, life time.Duration) (first bool, epoch int64, err error) {
	// A standby may have been promoted, to which we had a connection already.
	if r.failed.Load() {
		if _, err := r.Epoch(); err != nil {
			return false, 0, err
		}
	}
	err = r.do(func(ctx context.Context) error {
		// The epoch is read last, so that it shows an emptying that let the mark through.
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

// Park keeps a value under a name for a time.
func (r *Redis) Park(name string, value []byte, life time.Duration) error {
	key := r.parkedKey(name)
	return r.do(func(ctx context.Context) error { return r.client.Set(ctx, key, r.seal(key, value), life).Err() })
}

// Parked returns what a replica parked under a name, or nil.
func (r *Redis) Parked(name string) (value []byte, err error) {
	key := r.parkedKey(name)
	err = r.do(func(ctx context.Context) error {
		sealed, err := r.client.Get(ctx, key).Result()
		if value, _ = r.open(key, sealed); errors.Is(err, redis.Nil) {
			return nil
		}
		return err
	})
	return value, err
}

func (r *Redis) parkedKey(name string) string { return r.ownKey("pending:" + r.blind("pending "+name)) }
