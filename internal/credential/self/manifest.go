package self

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"net/url"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/succession"
	"github.com/parley-agents/parley/manifest"
)

// A variant is one of the ways in which our Manifest can differ between handshakes.
type variant struct {
	version  string
	nameList bool // it names our revocation list
	oidc     bool // it presents our OIDC identity, and not our key
	anchors  bool // it accepts OIDC identities
}

func (s *Self) published(version string) variant {
	snapshot := s.Trust.Load()
	return variant{version: version, nameList: true, oidc: snapshot.Config.OIDC != nil, anchors: len(snapshot.Anchors()) > 0}
}

// manifest signs each variant when it is first needed.
func (g *Generation) manifest(ctx context.Context, v variant) (*manifest.Manifest, error) {
	value, ok := g.manifests.Load(v)
	if !ok {
		value, _ = g.manifests.LoadOrStore(v, cache.NewExpiring(g.self.Now, func(now time.Time) (*manifest.Manifest, time.Time, error) {
			return g.signManifest(v, now)
		}))
	}
	return value.(*cache.Expiring[*manifest.Manifest]).Get(ctx)
}

func (g *Generation) signManifest(v variant, now time.Time) (*manifest.Manifest, time.Time, error) {
	if err := g.checkSpeaks(v.version); err != nil {
		return nil, time.Time{}, err
	}
	s := g.self
	m := manifest.Manifest{
		Version: v.version, AID: g.AID, DisplayName: s.Name,
		HandshakeEndpoint:   s.Origin.String() + HelloPath,
		OfferedCapabilities: s.Trust.Load().Offers,
		Extensions:          map[string]json.RawMessage{},
		PublishedAt:         now, ExpiresAt: now.Add(manifestLife),
	}
	if v.nameList {
		m.RevocationListURI = s.Origin.String() + (&url.URL{Path: handshake.RevocationListPath, RawQuery: Query(v.version)}).String()
	}
	snapshot := s.Trust.Load()
	if own := snapshot.Config.OIDC; v.oidc && own != nil {
		m.IdentityHint = identity.Hint{Type: identity.OIDC, Issuer: own.Issuer, Subject: own.Subject}
	}
	if v.anchors {
		m.AcceptedIdentityTypes = []string{identity.OIDC, identity.PinnedKey}
		for _, anchor := range snapshot.Anchors() {
			m.AcceptedTrustAnchors = append(m.AcceptedTrustAnchors, anchor.Issuer)
		}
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
