// Package cache remembers results that can be worked out again.
//
// It is for speed alone. What must not be forgotten, such as a nonce, does not
// belong here.
package cache

import (
	"crypto/sha256"
	"sync"
)

// A Digest stands for a token as a key, so that its text need not be kept.
type Digest [sha256.Size]byte

// DigestOf returns the SHA-256 of text.
func DigestOf(text string) Digest { return sha256.Sum256(append(make([]byte, 0, 1024), text...)) }

// A Cache holds a bounded number of entries, and drops an arbitrary one to
// make room. It is safe for concurrent use.
type Cache[K comparable, V any] struct {
	limit int

	mu      sync.RWMutex
	entries map[K]V
}

// New returns a cache of at most limit entries.
func New[K comparable, V any](limit int) *Cache[K, V] {
	return &Cache[K, V]{limit: limit, entries: map[K]V{}}
}

// Get returns the value stored under key.
func (c *Cache[K, V]) Get(key K) (V, bool) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	v, ok := c.entries[key]
	return v, ok
}

// Put stores value under key.
func (c *Cache[K, V]) Put(key K, value V) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, replaces := c.entries[key]; !replaces && len(c.entries) >= c.limit {
		for victim := range c.entries {
			delete(c.entries, victim)
			break
		}
	}
	c.entries[key] = value
}

// Drop removes the entries for which stale returns true.
func (c *Cache[K, V]) Drop(stale func(K, V) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for k, v := range c.entries {
		if stale(k, v) {
			delete(c.entries, k)
		}
	}
}
