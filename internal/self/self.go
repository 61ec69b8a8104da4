// Package self is what the daemon signs about itself, kept fresh: its
// Manifest, its revocation list, its TLS certificate and its request key.
//
// Each is signed once for its lifetime, so no stranger's request reaches the
// root key.
package self

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/capability"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/fresh"
	"github.com/parley-agents/parley/internal/home"
	"github.com/parley-agents/parley/internal/origin"
	"github.com/parley-agents/parley/internal/store"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
	"github.com/parley-agents/parley/transport"
)

// Where a handshake's two rounds are posted. These suit AITP's reference.
const (
	HelloPath  = "/aitp/handshake/hello"
	CommitPath = "/aitp/handshake/commit"
)

const (
	manifestLife   = 24 * time.Hour
	requestKeyLife = time.Hour
)

// A Self is safe for concurrent use.
type Self struct {
	*home.Identity
	// Origin is the public origin: what documents publish and signatures name.
	Origin origin.Origin
	Trust  *trust.Current
	Now    func() time.Time

	issued, revoked *store.Table[TCTRecord]

	published, initiating *fresh.Value[*manifest.Manifest]
	revocations           *fresh.Value[[]byte]
	certificate           *fresh.Value[*tls.Certificate]
	requestKey            *fresh.Value[*RequestKey]
}

// A RequestKey is the short-lived key that signs calls, with the jkt-jwt by
// which the root key vouches for it.
type RequestKey struct {
	Signer keys.Signer
	JWT    string
}

// New signs nothing yet.
func New(id *home.Identity, public origin.Origin, current *trust.Current, db *store.DB, now func() time.Time) (*Self, error) {
	s := &Self{Identity: id, Origin: public, Trust: current, Now: now}
	var err error
	if s.issued, err = store.OpenTable[TCTRecord](db, "issued_tcts"); err != nil {
		return nil, err
	}
	if s.revoked, err = store.OpenTable[TCTRecord](db, "revoked_tcts"); err != nil {
		return nil, err
	}
	s.published = fresh.New(now, func(now time.Time) (*manifest.Manifest, time.Time, error) {
		return s.signManifest(now, true)
	})
	s.initiating = fresh.New(now, func(now time.Time) (*manifest.Manifest, time.Time, error) {
		return s.signManifest(now, s.reachableByAnyone())
	})
	s.revocations = fresh.New(now, s.signRevocations)
	s.certificate = fresh.New(now, s.signCertificate)
	s.requestKey = fresh.New(now, s.signRequestKey)
	return s, nil
}

// Renew signs whatever is due, so that no call has to wait for it.
func (s *Self) Renew(ctx context.Context) error {
	_, errManifest := s.published.Get(ctx)
	_, errList := s.revocations.Get(ctx)
	_, errCertificate := s.Certificate(ctx)
	_, errKey := s.requestKey.Get(ctx)
	return errors.Join(errManifest, errList, errCertificate, errKey)
}

// TrustChanged brings what we publish in line with the Snapshot in force.
func (s *Self) TrustChanged() error {
	s.published.Reset()
	s.initiating.Reset()
	return s.revokeUntrusted()
}

// Manifest returns the Manifest that we publish.
func (s *Self) Manifest(ctx context.Context) (*manifest.Manifest, error) { return s.published.Get(ctx) }

// Responding returns our side of a handshake that a peer begins.
func (s *Self) Responding(ctx context.Context) (handshake.Config, error) {
	m, err := s.published.Get(ctx)
	return s.handshakeConfig(m), err
}

// Initiating returns our side of a handshake that we begin.
func (s *Self) Initiating(ctx context.Context) (handshake.Config, error) {
	m, err := s.initiating.Get(ctx)
	return s.handshakeConfig(m), err
}

func (s *Self) handshakeConfig(m *manifest.Manifest) handshake.Config {
	return handshake.Config{
		Signer: s.Root, Manifest: m, Now: s.Now,
		Policy: func(p handshake.Peer) ([]string, bool) {
			peer := s.Trust.Load().Pinned(p.AID.Key())
			if peer == nil {
				return nil, false
			}
			return append([]string{capability.Peer}, peer.Entry.Allow...), true
		},
		Request: func(peer *manifest.Manifest) []string {
			return capability.Sorted(append([]string{capability.Peer}, peer.OfferedCapabilities...))
		},
	}
}

// reachableByAnyone reports whether a client that knows nothing of parley could
// fetch our revocation list. AITP's reference refuses an initiator that names a
// list which it cannot fetch, but not one that names none.
func (s *Self) reachableByAnyone() bool {
	cfg := s.Trust.Load().Config
	return cfg.URL.Scheme == "https" && !cfg.URL.IsLoopback() && (cfg.TLS.Off || cfg.Certificate != nil)
}

func (s *Self) signManifest(now time.Time, nameList bool) (*manifest.Manifest, time.Time, error) {
	m := manifest.Manifest{
		AID: s.AID, DisplayName: s.Name,
		HandshakeEndpoint:   s.Origin.String() + HelloPath,
		OfferedCapabilities: s.Trust.Load().Offers,
		PublishedAt:         now, ExpiresAt: now.Add(manifestLife),
	}
	if nameList {
		m.RevocationListURI = s.Origin.String() + handshake.RevocationListPath
	}
	signed, err := manifest.Sign(m, s.Root, rand.Reader)
	return signed, m.ExpiresAt, err
}

// Certificate returns the listener's certificate: the configured one, or else
// one that the root key vouches for.
func (s *Self) Certificate(ctx context.Context) (*tls.Certificate, error) {
	if configured := s.Trust.Load().Config.Certificate; configured != nil {
		return configured, nil
	}
	return s.certificate.Get(ctx)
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

func (s *Self) signCertificate(now time.Time) (*tls.Certificate, time.Time, error) {
	cert, err := transport.NewCertificate(s.Root, now)
	if err != nil {
		return nil, time.Time{}, err
	}
	return cert, cert.Leaf.NotAfter, nil
}

// RequestKey returns the key to sign a call with.
func (s *Self) RequestKey(ctx context.Context) (*RequestKey, error) { return s.requestKey.Get(ctx) }

func (s *Self) signRequestKey(now time.Time) (*RequestKey, time.Time, error) {
	key, err := keys.Generate(keys.Ed25519)
	if err != nil {
		return nil, time.Time{}, err
	}
	jwt, err := httpsig.IssueJKTJWT(s.Root, key.Public(), now, requestKeyLife)
	return &RequestKey{key, jwt}, now.Add(requestKeyLife), err
}
