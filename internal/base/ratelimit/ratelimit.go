// Package ratelimit limits how often each of many parties, such as source addresses, may do something.
// Start with [New] and [Limiter.Allow].
package ratelimit

import (
	"time"

	"golang.org/x/time/rate"

	"github.com/parley-agents/parley/internal/base/cache"
)

// maxBuckets bounds a Limiter's memory. A party whose bucket is dropped gets a full
// one, so filling the Limiter locks nobody out.
const maxBuckets = 16384

// A Limiter is a token bucket for each key. It is safe for concurrent use.
type Limiter struct {
	perSecond rate.Limit
	burst     int
	now       func() time.Time
	buckets   *cache.Cache[string, *rate.Limiter]
}

// New returns a Limiter whose buckets hold burst tokens, and gain perSecond each second.
func New(perSecond rate.Limit, burst int, now func() time.Time) *Limiter {
	return &Limiter{perSecond, burst, now, cache.New[string, *rate.Limiter](maxBuckets)}
}

// Allow takes a token from key's bucket, and reports whether there was one.
func (l *Limiter) Allow(key string) bool {
	return l.buckets.GetOrAdd(key, func() *rate.Limiter { return rate.NewLimiter(l.perSecond, l.burst) }).AllowN(l.now(), 1)
}

// Exhausted reports whether Allow would refuse. It takes no token.
func (l *Limiter) Exhausted(key string) bool {
	bucket, ok := l.buckets.Get(key)
	return ok && bucket.TokensAt(l.now()) < 1
}
