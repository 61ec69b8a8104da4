// Package cache remembers results that can be worked out again. A [Cache] is a
// bounded map, an [Expiring] is one value that renews itself, and a [Group] is a
// bounded map of such values.
//
// A cache may forget anything at any time. Something that must not be forgotten,
// such as a nonce, belongs in a store instead.
package cache

import (
	"crypto/sha256"
	"sync"
	"time"
)

// A Digest stands for a token as a key, so that its text need not be kept.
type Digest [sha256.Size]byte

// DigestOf returns the SHA-256 of text.
func DigestOf(text string) Digest { return sha256.Sum256(append(make([]byte, 0, 1024), text...)) }

// A Cache holds a bounded number of entries. When it is full, a new entry
// evicts an arbitrary one. It is safe for concurrent use.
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
	c.put(key, value)
}

// GetOrAdd returns the value stored under key, and first stores the result of
// create if there is none. Concurrent callers get the same value.
func (c *Cache[K, V]) GetOrAdd(key K, create func() V) V {
	if value, ok := c.Get(key); ok {
		return value
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, ok := c.entries[key]; !ok {
		c.put(key, create())
	}
	return c.entries[key]
}

func (c *Cache[K, V]) put(key K, value V) {
	if _, replaces := c.entries[key]; !replaces && len(c.entries) >= c.limit {
		for victim := range c.entries {
			delete(c.entries, victim)
			break
		}
	}
	c.entries[key] = value
}

// Drop removes the entries for which unwanted returns true.
func (c *Cache[K, V]) Drop(unwanted func(K, V) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for k, v := range c.entries {
		if unwanted(k, v) {
			delete(c.entries, k)
		}
	}
}

// A Group is a Cache of values that expire. It is safe for concurrent use.
type Group[K comparable, V any] struct {
	*Cache[K, *Expiring[V]]
	now func() time.Time
}

// NewGroup returns a group of at most limit values.
func NewGroup[K comparable, V any](limit int, now func() time.Time) Group[K, V] {
	return Group[K, V]{New[K, *Expiring[V]](limit), now}
}

// Of returns the value for key. If the group has none, it adds one that maker makes.
func (g Group[K, V]) Of(key K, maker Maker[V]) *Expiring[V] {
	return g.GetOrAdd(key, func() *Expiring[V] { return NewExpiring(g.now, maker) })
}

// Last returns the value that was last made for key, even if it has expired, or else the zero value.
func (g Group[K, V]) Last(key K) (value V) {
	if entry, ok := g.Get(key); ok {
		if a := entry.current.Load(); a != nil && a.err == nil {
			return a.value
		}
	}
	return value
}

// Clear removes every value.
func (g Group[K, V]) Clear() { g.Drop(func(K, *Expiring[V]) bool { return true }) }
