package inbound

import (
	"time"

	"golang.org/x/time/rate"

	"github.com/parley-agents/parley/internal/base/cache"
)

// maxBuckets bounds a limiter's memory. To lose a bucket lets its owner through
// once more, and keeps nobody out.
const maxBuckets = 16384

// A limiter is a token bucket for each key.
type limiter struct {
	perSecond rate.Limit
	burst     int
	now       func() time.Time
	buckets   *cache.Cache[string, *rate.Limiter]
}

func newLimiter(perSecond rate.Limit, burst int, now func() time.Time) *limiter {
	return &limiter{perSecond, burst, now, cache.New[string, *rate.Limiter](maxBuckets)}
}

// allow takes a token, if there is one.
func (l *limiter) allow(key string) bool {
	bucket, ok := l.buckets.Get(key)
	if !ok {
		bucket = rate.NewLimiter(l.perSecond, l.burst)
		l.buckets.Put(key, bucket)
	}
	return bucket.AllowN(l.now(), 1)
}

// exhausted reports whether allow would refuse, and takes nothing.
func (l *limiter) exhausted(key string) bool {
	bucket, ok := l.buckets.Get(key)
	return ok && bucket.TokensAt(l.now()) < 1
}
