package self

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/fresh"
	"github.com/parley-agents/parley/internal/home"
	"github.com/parley-agents/parley/internal/strictjson"
	"github.com/parley-agents/parley/internal/succession"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
	"github.com/parley-agents/parley/transport"
)

const (
	manifestLife   = 24 * time.Hour
	requestKeyLife = time.Hour
)

// A Generation is one root key, and all that it has signed.
type Generation struct {
	*home.Identity
	self   *Self
	former []keys.PublicKey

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

// NewGeneration signs nothing yet. Our names are those that we started with.
func (s *Self) NewGeneration(id *home.Identity) *Generation {
	id.Name, id.AIP = s.Name, s.AIP
	g := &Generation{Identity: id, self: s, former: id.Succession.Former()}
	g.published = fresh.New(s.Now, func(now time.Time) (*manifest.Manifest, time.Time, error) {
		return g.signManifest(now, true)
	})
	g.initiating = fresh.New(s.Now, func(now time.Time) (*manifest.Manifest, time.Time, error) {
		return g.signManifest(now, s.reachableByAnyone())
	})
	g.revocations = fresh.New(s.Now, g.signRevocations)
	g.certificate = fresh.New(s.Now, g.signCertificate)
	g.requestKey = fresh.New(s.Now, g.signRequestKey)
	return g
}

// Renew signs whatever is due, so that no call has to wait for it.
func (g *Generation) Renew(ctx context.Context) error {
	_, errManifest := g.published.Get(ctx)
	_, errList := g.revocations.Get(ctx)
	_, errCertificate := g.certificate.Get(ctx)
	_, errKey := g.requestKey.Get(ctx)
	return errors.Join(errManifest, errList, errCertificate, errKey)
}

// IsOrWas reports whether key is our root key, or one that it succeeded.
func (g *Generation) IsOrWas(key keys.PublicKey) bool {
	return key == g.AID.Key() || slices.Contains(g.former, key)
}

func (g *Generation) signManifest(now time.Time, nameList bool) (*manifest.Manifest, time.Time, error) {
	s := g.self
	m := manifest.Manifest{
		AID: g.AID, DisplayName: s.Name,
		HandshakeEndpoint:   s.Origin.String() + HelloPath,
		OfferedCapabilities: s.Trust.Load().Offers,
		Extensions:          map[string]json.RawMessage{},
		PublishedAt:         now, ExpiresAt: now.Add(manifestLife),
	}
	if nameList {
		m.RevocationListURI = s.Origin.String() + handshake.RevocationListPath
	}
	if g.Succession != nil {
		m.Extensions[succession.Extension], _ = strictjson.Marshal(g.Succession) // strings
	}
	if list, _ := s.interfaces.Load().(string); list != "" {
		m.Extensions[interfacesExtension] = json.RawMessage(list)
	}
	signed, err := manifest.Sign(m, g.Root, rand.Reader)
	return signed, m.ExpiresAt, err
}

func (g *Generation) signCertificate(now time.Time) (*tls.Certificate, time.Time, error) {
	cert, err := transport.NewCertificate(g.Root, now, g.Succession...)
	if err != nil {
		return nil, time.Time{}, err
	}
	return cert, cert.Leaf.NotAfter, nil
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
