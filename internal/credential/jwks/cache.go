// Package jwks reads and caches the JSON Web Key Sets (JWKS) that identity
// providers and signers publish.
//
// Start with [Cache.Find], which returns a source's cached keys, and fetches them
// again when the wanted key is missing. [ParseKeySet] reads a fetched set. The
// packages oidc and sigkey say where a source's keys are and how long they last.
package jwks

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/trust"
)

// refetchEvery is the least time between two fetches that a missing key causes.
const refetchEvery = time.Minute

// A Loader fetches a source's document under the current settings, and says when
// the document expires. It must limit its own running time.
type Loader[S, D any] func(current *trust.Snapshot, source S, now time.Time) (D, time.Time, error)

// A Cache holds one document of keys, of type D, for each source. A key is only ever
// looked up in its own source, because anyone can publish a key under any ID.
// A Cache is safe for concurrent use.
type Cache[S comparable, D any] struct {
	cache.Group[S, D]
	load Loader[S, D]
	// latest is the snapshot of the latest lookup. Fetches run in the background and use it.
	latest atomic.Pointer[trust.Snapshot]
}

// NewCache returns an empty cache for at most limit sources.
func NewCache[S comparable, D any](limit int, now func() time.Time, load Loader[S, D]) *Cache[S, D] {
	return &Cache[S, D]{Group: cache.NewGroup[S, D](limit, now), load: load}
}

// Entry returns the entry for a source, and adds one if there is none. It fetches nothing.
func (c *Cache[S, D]) Entry(current *trust.Snapshot, source S) *cache.Expiring[D] {
	if c.latest.Load() != current {
		c.latest.Store(current)
	}
	return c.Of(source, func(now time.Time) (D, time.Time, error) { return c.load(c.latest.Load(), source, now) })
}

// Find returns a source's document, and whether wanted accepts it. If wanted rejects a
// cached document, the source may have a new key, so Find fetches it again, at most once a
// minute. Find calls permit before either kind of fetch, and fetches only if it returns nil.
func (c *Cache[S, D]) Find(ctx context.Context, current *trust.Snapshot, source S, wanted func(D) bool, permit func() error) (document D, found bool, err error) {
	entry, cached := c.Get(source)
	cached = cached && entry.Settled()
	if !cached {
		if err := permit(); err != nil {
			return document, false, err
		}
	}
	entry = c.Entry(current, source)
	document, err = entry.Get(ctx)
	found = err == nil && wanted(document)
	if err == nil && !found && cached && permit() == nil {
		entry.Renew(ctx, refetchEvery)
		document, err = entry.Get(ctx)
		found = err == nil && wanted(document)
	}
	return document, found, err
}
