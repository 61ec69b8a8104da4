package manifest

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/keys"
)

const (
	revocationListKey = "rfc-aitp-0008.revocation_list_uri"
	maxDisplayName    = 128
)

var errTooLarge = fault.ManifestInvalid.Errorf("the Manifest is larger than %d bytes", MaxSize)

type wireManifest struct {
	wireBody
	Signature aitp.Signature `json:"signature"`
}

type wireBody struct {
	Version             string          `json:"version"`
	AID                 identity.AID    `json:"aid"`
	DisplayName         string          `json:"display_name,omitzero"`
	Hint                aitp.Hint       `json:"identity_hint"`
	HandshakeEndpoint   string          `json:"handshake_endpoint"`
	TrustAnchors        aitp.Set        `json:"accepted_trust_anchors"`
	IdentityTypes       aitp.Set        `json:"accepted_identity_types,omitzero"`
	SignatureAlgorithms aitp.Set        `json:"accepted_signature_algorithms,omitzero"`
	Offered             aitp.Set        `json:"offered_capabilities"`
	Required            aitp.Set        `json:"required_peer_capabilities,omitzero"`
	Possession          wirePossession  `json:"proof_of_possession"`
	PublishedAt         aitp.Time       `json:"published_at"`
	ExpiresAt           aitp.Time       `json:"expires_at"`
	Extensions          aitp.Extensions `json:"extensions,omitzero"`
}

type wirePossession struct {
	Challenge aitp.Nonce     `json:"challenge"`
	Signature aitp.Signature `json:"signature"`
}

func (m *Manifest) encode() (w wireBody, err error) {
	w = wireBody{
		Version:           m.Version,
		AID:               m.AID,
		DisplayName:       m.DisplayName,
		Hint:              aitp.HintOf(m.IdentityHint),
		HandshakeEndpoint: m.HandshakeEndpoint,
		TrustAnchors:      m.AcceptedTrustAnchors,
		IdentityTypes:     m.AcceptedIdentityTypes,
		Offered:           m.OfferedCapabilities,
		PublishedAt:       aitp.At(m.PublishedAt),
		ExpiresAt:         aitp.At(m.ExpiresAt),
		Extensions:        aitp.Extensions{},
	}
	if len(m.RequiredPeerCapabilities) > 0 {
		w.Required = m.RequiredPeerCapabilities
	}
	maps.Copy(w.Extensions, m.Extensions)
	if m.RevocationListURI != "" {
		w.Extensions[revocationListKey], err = strictjson.Marshal(m.RevocationListURI)
	}
	return w, err
}

// decode checks the version and the shape.
func decode(data []byte) (*wireManifest, *Manifest, error) {
	if len(data) > MaxSize {
		return nil, nil, errTooLarge
	}
	var head struct {
		Version any `json:"version"`
	}
	if err := strictjson.Unmarshal(data, &head); err != nil {
		return nil, nil, shapeError(nil, err)
	}
	if version, ok := head.Version.(string); ok {
		if err := aitp.CheckVersion(version); err != nil {
			return nil, nil, fault.ManifestVersionUnknown.Errorf("the Manifest %w", err)
		}
	}
	var (
		w wireManifest
		m *Manifest
	)
	unknown, invalid := aitp.Decode(data, &w)
	if invalid == nil {
		m, invalid = w.manifest()
	}
	return &w, m, shapeError(unknown, invalid)
}

// shapeError returns UNKNOWN_FIELD only if the Manifest has no other fault.
func shapeError(unknown, invalid error) error {
	if invalid != nil {
		return fault.ManifestInvalid.Errorf("the Manifest: %w", invalid)
	}
	if unknown != nil {
		return fault.UnknownField.Errorf("the Manifest: %w", unknown)
	}
	return nil
}

func (w *wireBody) manifest() (*Manifest, error) {
	m := &Manifest{
		Version:                  w.Version,
		AID:                      w.AID,
		DisplayName:              w.DisplayName,
		IdentityHint:             w.Hint.Identity(),
		HandshakeEndpoint:        w.HandshakeEndpoint,
		OfferedCapabilities:      w.Offered,
		RequiredPeerCapabilities: w.Required,
		AcceptedIdentityTypes:    w.IdentityTypes,
		AcceptedTrustAnchors:     w.TrustAnchors,
		Extensions:               w.Extensions,
		PublishedAt:              w.PublishedAt.Time(),
		ExpiresAt:                w.ExpiresAt.Time(),
	}
	if m.AcceptedIdentityTypes == nil {
		m.AcceptedIdentityTypes = []string{identity.OIDC}
	}
	if raw, ok := m.Extensions[revocationListKey]; ok {
		if err := cmp.Or(strictjson.Unmarshal(raw, &m.RevocationListURI), checkURL(m.RevocationListURI)); err != nil {
			return nil, fmt.Errorf("%s: %w", revocationListKey, err)
		}
		delete(m.Extensions, revocationListKey)
	}
	return m, m.check()
}

func (m *Manifest) check() error {
	// The reference implementation of 0.1 hashes twice for P-256, so its signatures differ from ours.
	if m.Version == aitp.Version01 && m.AID.Key().Algorithm() != keys.Ed25519 {
		return fmt.Errorf("%s has Ed25519 keys only, and %s is not one", m.Version, m.AID)
	}
	if utf8.RuneCountInString(m.DisplayName) > maxDisplayName {
		return fmt.Errorf("display_name is longer than %d characters", maxDisplayName)
	}
	if err := checkURL(m.HandshakeEndpoint); err != nil {
		return fmt.Errorf("handshake_endpoint: %w", err)
	}
	for _, anchor := range m.AcceptedTrustAnchors {
		if u, err := url.Parse(anchor); err != nil || !u.IsAbs() {
			return fmt.Errorf("the trust anchor %.64q is not a URI", anchor)
		}
	}
	return m.IdentityHint.Check()
}

// checkURL also refuses a URL with a user name, which can make it look like another host's.
func checkURL(text string) error {
	if u, err := url.Parse(text); err == nil && u.Hostname() != "" && u.User == nil {
		if strings.HasPrefix(text, "https://") || strings.HasPrefix(text, "http://") && isLoopback(u.Hostname()) {
			return nil
		}
	}
	return fmt.Errorf("%.64q is not an https URL, or an http URL on a loopback host", text)
}

func isLoopback(host string) bool {
	addr, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && addr.IsLoopback()
}
