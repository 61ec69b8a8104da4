// Package self is what the daemon signs about itself, kept fresh: its
// Manifest, its revocation list, its TLS certificate and its request key.
//
// Each is signed once for its lifetime, so no stranger's request reaches the
// root key.
package self

import (
	"context"
	"crypto/tls"
	"errors"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/oidc"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/manifest"
)

// Where a handshake's two rounds are posted. These suit AITP's reference.
const (
	HelloPath  = "/aitp/handshake/hello"
	CommitPath = "/aitp/handshake/commit"
)

// A Self is safe for concurrent use once its fields are set.
type Self struct {
	Name string
	AIP  identity.AIP
	// Origin is the public origin: what documents publish and signatures name.
	Origin origin.Origin
	Stable StableKeys
	Trust  *trust.Current
	Store  *store.DB
	Now    func() time.Time
	// Issuers and Minter serve OIDC, in a peer's identity and in ours.
	Issuers *oidc.Issuers
	Minter  *oidc.Minter
	// Follow pins the key of a verified Manifest, if it succeeds a peer's.
	Follow func(*manifest.Manifest)
	// FetchRevocation gets a CRL or an OCSP answer for a peer's attestation, and
	// Judged hears of each change in the verdict on one.
	FetchRevocation func(cfg *config.Config, url string, ocspRequest []byte) ([]byte, error)
	Judged          func(identity.AID, attest.Result)

	current         atomic.Pointer[Generation]
	challenges      *challengeLine
	issued, revoked *store.Table[TCTRecord]
	attested        attested
	verdicts        *cache.Cache[verdictKey, *cache.Expiring[*attest.Result]]
	// interfaces is the JSON list of our A2A interfaces, if there are any.
	interfaces atomic.Value
}

// New signs nothing yet.
func New(id *keystore.Identity, public origin.Origin, current *trust.Current, db *store.DB, now func() time.Time) (s *Self, err error) {
	s = &Self{Name: id.Name, AIP: id.AIP, Origin: public, Trust: current, Store: db, Now: now, Follow: func(*manifest.Manifest) {}}
	s.challenges = newChallengeLine()
	if s.Stable, err = deriveStableKeys(id); err != nil {
		return nil, err
	}
	if s.issued, err = store.OpenTable[TCTRecord](db, "issued_tcts"); err != nil {
		return nil, err
	}
	if s.revoked, err = store.OpenTable[TCTRecord](db, "revoked_tcts"); err != nil {
		return nil, err
	}
	s.verdicts = cache.New[verdictKey, *cache.Expiring[*attest.Result]](maxVerdicts)
	s.followReplicas()
	s.loadAttested()
	s.rejudge()
	s.Become(s.NewGeneration(id))
	return s, nil
}

// Current returns the root key in use. Take all that must agree from one result.
func (s *Self) Current() *Generation { return s.current.Load() }

// Become puts a root key in use.
func (s *Self) Become(g *Generation) { s.current.Store(g) }

// TrustChanged brings what we publish in line with the Snapshot in force.
func (s *Self) TrustChanged() error {
	s.Current().manifests.Clear()
	s.rejudge()
	return errors.Join(s.revokeUntrusted(), s.withdrawVouchers())
}

// Manifest returns the Manifest that we publish in a revision that we speak.
func (s *Self) Manifest(ctx context.Context, version string) (*manifest.Manifest, error) {
	return s.Current().manifest(ctx, s.published(version))
}

// reachableByAnyone reports whether a client that knows nothing of parley could
// fetch our revocation list. AITP's reference refuses an initiator that names a
// list which it cannot fetch, but not one that names none.
func (s *Self) reachableByAnyone() bool {
	cfg := s.Trust.Load().Config
	return cfg.URL.Scheme == "https" && !cfg.URL.IsLoopback() && (cfg.TLS.Off || cfg.Certificate != nil)
}

// Certificate returns the listener's certificate: the configured one, or else
// one that the root key vouches for.
func (s *Self) Certificate(ctx context.Context) (*tls.Certificate, error) {
	if configured := s.Trust.Load().Config.Certificate; configured != nil {
		return configured, nil
	}
	return s.Current().certificate.Get(ctx)
}

// CheckCertificate fails if the configured certificate, which is the one thing
// that we cannot renew, is out of date.
func (s *Self) CheckCertificate() error {
	cfg, now := s.Trust.Load().Config, s.Now()
	if cfg.Certificate == nil || cfg.Certificate.Leaf == nil {
		return nil
	}
	if leaf := cfg.Certificate.Leaf; now.Before(leaf.NotBefore) || now.After(leaf.NotAfter) {
		return fault.ConfigInvalid.Errorf("the certificate %s is valid only from %s to %s",
			cfg.TLS.Cert, leaf.NotBefore.Format(time.RFC3339), leaf.NotAfter.Format(time.RFC3339)).
			WithRemedy("Replace the file, which the daemon then reads by itself, or set the clock.")
	}
	return nil
}
