// Package aip is the daemon's side of AIP: it verifies tokens, knows which
// are revoked, and signs new blocks with keys that it keeps.
//
// Start with [Service.Verify] for a token that arrives, and with
// [Service.Issue] for one that leaves.
package aip

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/resolve"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/revocation"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

const (
	maxCached     = 2048
	maxCachedSize = 8 << 10
	// documentLife lets an exported document stand on a static host for a while.
	documentLife = 30 * 24 * time.Hour
)

// Peers reaches other sidecars, over connections that prove them.
type Peers interface {
	// Get fetches a public document.
	Get(ctx context.Context, peer, target string) ([]byte, error)
	// Tell posts JSON to another parley, as its peer.
	Tell(ctx context.Context, peer, target string, body []byte) error
}

// A Service is safe for concurrent use once Peers is set.
type Service struct {
	Peers       Peers
	Revocations *revocation.List
	Archive     resolve.Archive

	self     *self.Self
	keyring  *keyring
	network  fetch.Network
	resolver *resolve.Resolver
	outbox   *revocation.Outbox

	subAgents *store.Table[subAgent]
	published *store.Table[published]

	chains      *cache.Cache[string, *delegation.Chain]
	proofs      *cache.Cache[string, *proof]
	credentials *cache.Cache[[2]keys.PublicKey, *cache.Expiring[string]]
	feeds       *cache.Cache[string, *cache.Expiring[struct{}]]
}

// New opens the keys and tables.
func New(me *self.Self, dir home.Dir, db *store.DB, network fetch.Network) (s *Service, err error) {
	s = &Service{
		self: me, network: network, Archive: resolve.Archive(dir.ArchiveDir()),
		chains:      cache.New[string, *delegation.Chain](maxCached),
		proofs:      cache.New[string, *proof](maxCached),
		credentials: cache.New[[2]keys.PublicKey, *cache.Expiring[string]](maxCached),
		feeds:       cache.New[string, *cache.Expiring[struct{}]](maxFeeds),
	}
	s.resolver = resolve.New(func(url string) ([]byte, error) { return s.fetch(context.Background(), url) }, s.Archive, me.Now)
	if s.keyring, err = openKeyring(dir, me.Current().Identity); err != nil {
		return nil, err
	}
	if s.Revocations, err = revocation.Open(db, me.AIP, me.Now); err != nil {
		return nil, err
	}
	if s.outbox, err = revocation.OpenOutbox(db, s.Revocations); err != nil {
		return nil, err
	}
	if s.subAgents, err = store.OpenTable[subAgent](db, "sub_agents"); err != nil {
		return nil, err
	}
	if s.published, err = store.OpenTable[published](db, "published_tokens"); err != nil {
		return nil, err
	}
	return s, s.archiveOwnKeys()
}

// Sweep forgets what expired long ago.
func (s *Service) Sweep() error {
	now := s.self.Now()
	s.chains.Drop(func(_ string, c *delegation.Chain) bool { return now.After(c.Last().Expires) })
	return errors.Join(s.Revocations.Sweep(), s.subAgents.Sweep(), s.published.Sweep(), s.archiveOwnKeys())
}

// Network returns what serves the fetches that a caller can cause.
func (s *Service) Network() fetch.Network { return s.network }

func (s *Service) fetch(ctx context.Context, url string) ([]byte, error) {
	cfg := s.self.Trust.Load().Config
	return s.network.Get(ctx, cfg.FetchPolicy(), url)
}

// Resolve returns the document of an aip:web identity. Ours needs no fetch.
func (s *Service) Resolve(ctx context.Context, id identity.AIP) (*manifest.IdentityDocument, error) {
	if id == s.self.AIP {
		return s.ownDocument(s.self.Trust.Load()), nil
	}
	return s.resolver.Document(ctx, id)
}

func (s *Service) ownDocument(snapshot *trust.Snapshot) *manifest.IdentityDocument {
	cfg, now := snapshot.Config, s.self.Now()
	d := &manifest.IdentityDocument{
		ID: s.self.AIP, Name: s.self.Name, Expires: now.Truncate(time.Hour).Add(documentLife),
		ForbidEphemeralGrants: !cfg.AllowEphemeralGrants, RequireAIP: cfg.RequireAIP, MinimumPolicyProfile: cfg.MinimumPolicyProfile,
	}
	for _, k := range s.keyring.list(now) {
		d.Keys = append(d.Keys, k.DocumentKey)
	}
	return d
}

// Document returns our signed identity document. Its key is in memory, so
// signing it for each request costs less than the TLS that carries it.
func (s *Service) Document() ([]byte, error) {
	return manifest.SignIdentityDocument(*s.ownDocument(s.self.Trust.Load()), s.keyring.signer(s.self.Now()))
}

// DocumentPath returns where our identity document belongs on its host. That of
// an aip:key identity has no place in AIP, and is where the reference looks for one.
func (s *Service) DocumentPath() string {
	if _, path, err := origin.Split(s.self.AIP.DocumentURL()); err == nil {
		return path
	}
	return "/.well-known/aip.json"
}

func (s *Service) archiveOwnKeys() error {
	if s.self.AIP.DocumentURL() == "" {
		return nil
	}
	return s.Archive.Note(s.ownDocument(s.self.Trust.Load()), s.self.Now())
}

// Keys returns the keys of our document.
func (s *Service) Keys() []KeyInfo { return s.keyring.list(s.self.Now()) }

var errSharedKeys = fault.NotWithReplicas.Errorf("AIP keys cannot be rotated or removed while `store` names a Redis")

// RotateKey publishes a new key now, and signs with it after a delay. The old
// one stays valid for the overlap that follows.
func (s *Service) RotateKey(after, overlap time.Duration) error {
	if s.self.Store.Shared() {
		return errSharedKeys
	}
	if err := s.keyring.rotate(s.self.Now(), after, overlap); err != nil {
		return err
	}
	return s.archiveOwnKeys()
}

// RemoveKey takes a key out of our document, which revokes all that it signed.
func (s *Service) RemoveKey(id string) error {
	if s.self.Store.Shared() {
		return errSharedKeys
	}
	if err := s.keyring.remove(id); err != nil {
		return err
	}
	s.self.Trust.Recheck()
	return s.archiveOwnKeys()
}

// SpeaksFor reports why key may not sign for id at this moment.
func (s *Service) SpeaksFor(ctx context.Context, key keys.PublicKey, id identity.AIP) error {
	if own, ok := id.Key(); ok && own == key {
		return nil
	} else if ok {
		return fault.AIPSignatureInvalid.Errorf("the key is not %s", id)
	}
	document, err := s.Resolve(ctx, id)
	if err != nil {
		return err
	}
	now := s.self.Now()
	if !slices.ContainsFunc(document.Keys, func(k manifest.DocumentKey) bool { return k.Key == key && k.ValidAt(now) }) {
		return fault.AIPKeyRevoked.Errorf("key %s of %s is removed, or outside its dates", key.Thumbprint(), id)
	}
	return nil
}

// candidates returns every key that may have signed for id, past ones too, so
// that a removed key is reported as that and not as a forgery.
func (s *Service) candidates(ctx context.Context, id identity.AIP) ([]keys.PublicKey, error) {
	if key, ok := id.Key(); ok {
		return []keys.PublicKey{key}, nil
	}
	document, err := s.Resolve(ctx, id)
	if err != nil {
		return nil, err
	}
	var list []keys.PublicKey
	for _, k := range document.Keys {
		list = append(list, k.Key)
	}
	past, _ := s.Archive.Keys(id) // without it, only the code of a refusal differs
	for _, k := range slices.Backward(past) {
		// The archive learns of a new key a moment before the cache, and it would pass for a removed one.
		if !k.RemovedAt.IsZero() && !slices.Contains(list, k.Key) && len(list) < maxListed {
			list = append(list, k.Key)
		}
	}
	return list, nil
}

// refresh fetches documents anew, and reports whether any came.
func (s *Service) refresh(ctx context.Context, ids ...identity.AIP) (came bool) {
	for _, id := range ids {
		if id != s.self.AIP && id.DocumentURL() != "" && s.resolver.Refresh(ctx, id) {
			came = true
		}
	}
	return came
}
