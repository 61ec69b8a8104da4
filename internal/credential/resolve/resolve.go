// Package resolve fetches and caches the documents that list the keys of aip:web identities.
//
// Start with [Resolver.Document]. An [Archive] records every key that was seen, for later audits.
package resolve

import (
	"context"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/manifest"
)

const (
	// documentLife is the longest time for which a removed key is still accepted.
	documentLife = 5 * time.Minute
	failureLife  = 5 * time.Second
	// refreshEvery is the least time between two fetches that a bad signature causes.
	refreshEvery = time.Minute
	// justNow is how long a document counts as new, since a caller may still have been using the old one.
	justNow      = time.Second
	maxDocuments = 1024
)

// A Resolver is safe for concurrent use.
type Resolver struct {
	get     func(url string) ([]byte, error)
	archive Archive
	now     func() time.Time
	entries cache.Group[identity.AIP, result]
}

type result struct {
	document *manifest.IdentityDocument
	fetched  time.Time
}

// New returns a resolver that fetches with get, and notes each key in archive.
func New(get func(url string) ([]byte, error), archive Archive, now func() time.Time) *Resolver {
	return &Resolver{get: get, archive: archive, now: now, entries: cache.NewGroup[identity.AIP, result](maxDocuments, now)}
}

// Document returns the verified document of an aip:web identity.
func (r *Resolver) Document(ctx context.Context, id identity.AIP) (*manifest.IdentityDocument, error) {
	got, err := r.entry(id).Get(ctx)
	if err != nil {
		return nil, fault.AIPIdentityUnresolvable.Errorf("%s: %w", id.DocumentURL(), err)
	}
	return got.document, nil
}

// Refresh fetches an identity's document early, in case it has a new key, at most once a
// minute. It reports whether a new document has just arrived, through this call or another.
func (r *Resolver) Refresh(ctx context.Context, id identity.AIP) bool {
	e := r.entry(id)
	e.Renew(ctx, refreshEvery)
	got, ok := e.Peek()
	return ok && r.now().Sub(got.fetched) < justNow
}

func (r *Resolver) entry(id identity.AIP) *cache.Expiring[result] {
	return r.entries.Of(id, func(now time.Time) (result, time.Time, error) {
		document, err := r.fetch(id)
		if err != nil {
			return result{}, now, cache.RememberFailure(err, failureLife)
		}
		return result{document, r.now()}, now.Add(min(documentLife, document.Expires.Sub(now))), nil
	})
}

func (r *Resolver) fetch(id identity.AIP) (*manifest.IdentityDocument, error) {
	data, err := r.get(id.DocumentURL())
	if err != nil {
		return nil, err
	}
	document, err := manifest.VerifyIdentityDocument(data, r.now())
	if err != nil {
		return nil, err
	}
	if document.ID != id {
		return nil, fault.AIPIdentityUnresolvable.Errorf("the document is that of %s", document.ID)
	}
	// A call does not need the archive, so an error here is ignored.
	_ = r.archive.Note(document, r.now())
	return document, nil
}
