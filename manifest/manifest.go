// Package manifest signs and verifies what an agent publishes about itself.
//
// Start with [Sign] for your own AITP Manifest, and with [VerifyDocument] for
// one that you fetched. A valid Manifest shows what the holder of a key says.
// Whether to trust that key is for the handshake to decide.
//
// [SignIdentityDocument] and [VerifyIdentityDocument] do the same for the keys
// of an aip:web identity.
//
// A refusal is an error with a method ErrorCode() string, which gives the
// protocol's code.
package manifest

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/keys"
)

const (
	// WellKnownPath is where an agent serves [Manifest.Document].
	WellKnownPath = "/.well-known/aitp-manifest"
	// MaxSize bounds a Manifest, in bytes.
	MaxSize = 256 << 10
)

// A Manifest is an agent's signed description of itself. One that [Sign] or
// [Verify] returned may be shared, and must not be changed.
type Manifest struct {
	// Version is "aitp/0.3", which [Sign] takes by default, or "aitp/0.1". A
	// handshake is in the revision of its Manifests, which must agree.
	Version      string
	AID          identity.AID
	DisplayName  string
	IdentityHint identity.Hint
	// HandshakeEndpoint and RevocationListURI are https, or http on a loopback
	// host. Their publisher chose them, so fetch them under an address policy.
	HandshakeEndpoint string
	RevocationListURI string

	// OfferedCapabilities is all that the agent may ever grant.
	OfferedCapabilities []string
	// RequiredPeerCapabilities must be in each TCT that the agent receives.
	RequiredPeerCapabilities []string
	// AcceptedIdentityTypes is never nil after Verify, which applies AITP's
	// default of OIDC alone.
	AcceptedIdentityTypes []string
	AcceptedTrustAnchors  []string

	// Extensions holds every extension but RevocationListURI.
	Extensions             map[string]json.RawMessage
	PublishedAt, ExpiresAt time.Time

	signed []byte
}

// Sign returns m, checked and signed. A zero AID means the signer's; a zero
// IdentityHint means a pinned key with DisplayName as its subject; nil
// AcceptedIdentityTypes means pinned keys.
func Sign(m Manifest, signer keys.Signer, rand io.Reader) (*Manifest, error) {
	if err := m.fillDefaults(signer.Public()); err != nil {
		return nil, fault.ManifestInvalid.Errorf("%w", err)
	}
	w, err := m.encode()
	if err != nil {
		return nil, fault.ManifestInvalid.Errorf("%w", err)
	}
	if w.Possession.Challenge, err = aitp.NewNonce(rand); err != nil {
		return nil, err
	}
	if w.Possession.Signature, err = w.Possession.Challenge.Sign(signer); err != nil {
		return nil, err
	}
	input, err := strictjson.Marshal(w)
	if err != nil {
		return nil, fault.ManifestInvalid.Errorf("%w", err)
	}
	signature, err := aitp.Sign(signer, input)
	if err != nil {
		return nil, err
	}
	data, err := strictjson.Marshal(wireManifest{w, signature})
	if err != nil {
		return nil, err
	}
	// Verify our own Manifest, so that we never publish one that we would refuse.
	return Verify(data, m.PublishedAt)
}

func (m *Manifest) fillDefaults(key keys.PublicKey) (err error) {
	m.Version = cmp.Or(m.Version, aitp.Version)
	if m.AID.IsZero() {
		if m.AID, err = identity.NewAID(key); err != nil {
			return err
		}
	}
	if m.AID.Key() != key {
		return fmt.Errorf("the signer's key is not that of %s", m.AID)
	}
	if m.IdentityHint == (identity.Hint{}) {
		m.IdentityHint = identity.Hint{Type: identity.PinnedKey, Subject: m.DisplayName, PublicKey: m.AID.EncodedKey()}
	}
	if m.AcceptedIdentityTypes == nil {
		m.AcceptedIdentityTypes = []string{identity.PinnedKey}
	}
	return nil
}

// Verify checks a bare Manifest: its version, shape, expiry, proof of
// possession and signature, in that order.
func Verify(data []byte, now time.Time) (*Manifest, error) {
	w, m, err := decode(data)
	if err != nil {
		return nil, err
	}
	if !now.Before(m.ExpiresAt) {
		return nil, fault.ManifestExpired.Errorf("the Manifest expired at %s, and it is %s here", w.ExpiresAt, aitp.At(now))
	}
	if !w.Possession.Signature.Verify(m.AID.Key(), w.Possession.Challenge[:]) {
		return nil, fault.ManifestPoPFailed.Errorf("the Manifest's proof of possession is not by %s", m.AID)
	}
	input, err := strictjson.CanonicalWithout(data, "signature")
	if err != nil || !w.Signature.Verify(m.AID.Key(), input) {
		return nil, fault.ManifestSignatureInvalid.Errorf("the Manifest is not signed by %s", m.AID)
	}
	m.signed = slices.Clone(data)
	return m, nil
}

// VerifyDocument is [Verify] for what is served at [WellKnownPath].
func VerifyDocument(data []byte, now time.Time) (*Manifest, error) {
	if len(data) > MaxSize {
		return nil, errTooLarge
	}
	var document struct {
		Manifest aitp.Object `json:"manifest"`
	}
	unknown, invalid := aitp.Decode(data, &document)
	if err := shapeError(unknown, invalid); err != nil {
		return nil, err
	}
	return Verify(document.Manifest, now)
}

// Object returns the signed JSON that a handshake carries, or nil if m came
// from neither [Sign] nor [Verify].
func (m *Manifest) Object() []byte { return slices.Clone(m.signed) }

// Document returns the signed JSON to serve at [WellKnownPath].
func (m *Manifest) Document() []byte { return fmt.Appendf(nil, `{"manifest":%s}`, m.signed) }
