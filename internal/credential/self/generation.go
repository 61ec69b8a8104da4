package self

import (
	"context"
	"crypto/tls"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/rootcert"
	"github.com/parley-agents/parley/keys"
)

const (
	manifestLife   = 24 * time.Hour
	requestKeyLife = time.Hour
)

// A Generation is one root key, and all that it has signed.
type Generation struct {
	*keystore.Identity
	self   *Self
	former []keys.PublicKey
	// presented is our attestation, as it was last read from the home.
	presented atomic.Value

	manifests   sync.Map                           // a *cache.Expiring for each variant
	revocations map[string]*cache.Expiring[[]byte] // by revision
	certificate *cache.Expiring[*tls.Certificate]
	hostVoucher *cache.Expiring[*tls.Certificate]
	requestKey  *cache.Expiring[*RequestKey]
	agentTokens sync.Map // a *cache.Expiring for each tokenKind
}

// A RequestKey is the short-lived key that signs calls, with the token that
// vouches for it: the root key's jkt-jwt, or an agent token.
type RequestKey struct {
	Signer keys.Signer
	JWT    string
}

// NewGeneration signs nothing yet. Our names are those that we started with.
func (s *Self) NewGeneration(id *keystore.Identity) *Generation {
	id.Name, id.AIP = s.Name, s.AIP
	g := &Generation{Identity: id, self: s, former: id.Succession.Former()}
	g.revocations = map[string]*cache.Expiring[[]byte]{}
	for _, version := range []string{aitp.Version, aitp.Version01} {
		g.revocations[version] = cache.NewExpiring(s.Now, func(now time.Time) ([]byte, time.Time, error) { return g.signRevocations(version, now) })
	}
	g.certificate, g.hostVoucher = g.newVoucher(rootcert.Listener), g.newVoucher(rootcert.Host)
	g.requestKey = cache.NewExpiring(s.Now, g.signRequestKey)
	g.Present()
	return g
}

// Renew signs whatever is due, so that no call has to wait for it.
func (g *Generation) Renew(ctx context.Context) error {
	_, errManifest := g.manifest(ctx, g.self.published(aitp.Version))
	_, errList := g.revocations[aitp.Version].Get(ctx)
	_, errCertificate := g.certificate.Get(ctx)
	if errCertificate == nil && g.self.Trust.Load().Config.P2P != nil {
		_, errCertificate = g.hostVoucher.Get(ctx)
	}
	_, errKey := g.requestKey.Get(ctx)
	return errors.Join(errManifest, errList, errCertificate, errKey)
}

// IsOrWas reports whether key is our root key, or one that it succeeded.
func (g *Generation) IsOrWas(key keys.PublicKey) bool {
	return key == g.AID.Key() || slices.Contains(g.former, key)
}

func (g *Generation) newVoucher(purpose rootcert.Purpose) *cache.Expiring[*tls.Certificate] {
	return cache.NewExpiring(g.self.Now, func(now time.Time) (*tls.Certificate, time.Time, error) {
		cert, err := rootcert.New(g.Root, purpose, now, g.Succession...)
		if err != nil {
			return nil, time.Time{}, err
		}
		return cert, cert.Leaf.NotAfter, nil
	})
}

// HostVoucher returns the certificate by which the root key vouches for our libp2p host.
func (s *Self) HostVoucher(ctx context.Context) (*tls.Certificate, error) {
	return s.Current().hostVoucher.Get(ctx)
}

// RequestKey returns the key to sign a call with.
func (g *Generation) RequestKey(ctx context.Context) (*RequestKey, error) {
	return g.requestKey.Get(ctx)
}

func (g *Generation) signRequestKey(now time.Time) (*RequestKey, time.Time, error) {
	key, err := keys.Generate(keys.Ed25519)
	if err != nil {
		return nil, time.Time{}, err
	}
	jwt, err := httpsig.IssueJKTJWT(g.Root, key.Public(), now, requestKeyLife)
	return &RequestKey{key, jwt}, now.Add(requestKeyLife), err
}
