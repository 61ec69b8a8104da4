package tct

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"net/url"
	"slices"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/succession"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

// The paths at which a handshake's two rounds and a delegation are posted. They are
// the ones that AITP's reference implementation uses.
const (
	HelloPath  = "/aitp/handshake/hello"
	CommitPath = "/aitp/handshake/commit"
	RedeemPath = "/aitp/delegation/redeem"
)

const (
	manifestLife = 24 * time.Hour
	// maxManifests has room for every variant under the old and the new key of a rotation.
	maxManifests = 32

	// AITP's extension for A2A binds the interfaces in a card to the key in the Manifest.
	interfacesExtension = "rfc-aitp-0014.a2a_interfaces"
	maxInterfaces       = 32

	// query01 asks for a document in aitp/0.1. A well-known path can serve only one
	// revision, and a request for it does not say who is asking.
	query01 = "aitp=0.1"
)

// Query returns the query that selects a revision of AITP at a well-known path.
func Query(version string) string {
	if version == aitp.Version01 {
		return query01
	}
	return ""
}

// VersionAsked is the inverse of [Query]. Any other query asks for the default revision.
func VersionAsked(query string) string {
	if query == query01 {
		return aitp.Version01
	}
	return aitp.Version
}

// checkVersion comes before any signing. Otherwise an unauthenticated caller could
// make the root key sign, again and again, a document that is then thrown away.
func checkVersion(own *keystore.Keys, version string) error {
	if version == aitp.Version01 && own.AID.Key().Algorithm() != keys.Ed25519 {
		return fault.UnknownVersion.Errorf("%s has Ed25519 keys only, and our root key is not one", version).
			WithRemedy("Upgrade the peer to %s, or reach it from an agent with an Ed25519 root key.", aitp.Version)
	}
	return nil
}

// Manifests signs our Manifest, once for its lifetime. It is safe for concurrent use.
type Manifests struct {
	trust  *trust.Current
	origin origin.Origin
	signed cache.Group[variant, *manifest.Manifest]
	// interfaces is a string with the JSON list of our A2A interfaces, if there are any.
	interfaces atomic.Value
}

// A variant is one of the ways in which our Manifest can differ between handshakes.
type variant struct {
	signer    *keystore.Keys
	version   string
	namesList bool // it names our revocation list
	oidc      bool // it presents our OIDC identity in place of our key
	anchors   bool // it accepts OIDC identities
}

// NewManifests returns the Manifests of the daemon at a public origin. It signs nothing yet.
func NewManifests(current *trust.Current, public origin.Origin, now func() time.Time) *Manifests {
	return &Manifests{trust: current, origin: public, signed: cache.NewGroup[variant, *manifest.Manifest](maxManifests, now)}
}

// Published returns the Manifest that anyone can fetch.
func (m *Manifests) Published(ctx context.Context, own *keystore.Keys, version string) (*manifest.Manifest, error) {
	return m.get(ctx, m.published(own, version))
}

// Reset forgets the signed Manifests. Call it when the trust has changed.
func (m *Manifests) Reset() { m.signed.Clear() }

// ListInterfaces sets the URLs of our A2A cards. The Manifest is signed again only if they have changed.
func (m *Manifests) ListInterfaces(urls []string) {
	var list []byte
	if len(urls) > 0 {
		urls = slices.Compact(slices.Sorted(slices.Values(urls)))
		list, _ = json.Marshal(urls[:min(len(urls), maxInterfaces)]) // strings
	}
	previous, _ := m.interfaces.Swap(string(list)).(string)
	if previous != string(list) {
		m.Reset()
	}
}

func (m *Manifests) published(own *keystore.Keys, version string) variant {
	s := m.trust.Load()
	return variant{signer: own, version: version, namesList: true, oidc: s.Config.OIDC != nil, anchors: len(s.Anchors()) > 0}
}

func (m *Manifests) get(ctx context.Context, v variant) (*manifest.Manifest, error) {
	if err := checkVersion(v.signer, v.version); err != nil {
		return nil, err
	}
	return m.signed.Of(v, func(now time.Time) (*manifest.Manifest, time.Time, error) {
		signed, err := manifest.Sign(m.describe(v, now), v.signer.Root, rand.Reader)
		return signed, now.Add(manifestLife), err
	}).Get(ctx)
}

func (m *Manifests) describe(v variant, now time.Time) manifest.Manifest {
	s := m.trust.Load()
	d := manifest.Manifest{
		Version: v.version, AID: v.signer.AID, DisplayName: v.signer.Name, HandshakeEndpoint: m.origin.String() + HelloPath,
		OfferedCapabilities: s.Offers, Extensions: map[string]json.RawMessage{}, PublishedAt: now, ExpiresAt: now.Add(manifestLife),
	}
	if v.namesList {
		d.RevocationListURI = m.origin.String() + (&url.URL{Path: handshake.RevocationListPath, RawQuery: Query(v.version)}).String()
	}
	if own := s.Config.OIDC; v.oidc && own != nil {
		d.IdentityHint = identity.Hint{Type: identity.OIDC, Issuer: own.Issuer, Subject: own.Subject}
	}
	if v.anchors {
		d.AcceptedIdentityTypes = []string{identity.OIDC, identity.PinnedKey}
		for _, anchor := range s.Anchors() {
			d.AcceptedTrustAnchors = append(d.AcceptedTrustAnchors, anchor.Issuer)
		}
	}
	if v.signer.Succession != nil {
		d.Extensions[succession.Extension], _ = strictjson.Marshal(v.signer.Succession) // strings
	}
	if list, _ := m.interfaces.Load().(string); list != "" {
		d.Extensions[interfacesExtension] = json.RawMessage(list)
	}
	return d
}
