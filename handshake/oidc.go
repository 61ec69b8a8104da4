package handshake

import (
	"slices"
	"strings"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/manifest"
)

// An OIDC is an identity that is proved by a token from an OpenID Connect provider.
type OIDC struct {
	// Manifest is like the Config's, but with an OIDC identity.
	Manifest *manifest.Manifest
	// Token returns a JWT whose aud, nonce and cnf.jkt are b's Receiver, its Nonce
	// and the thumbprint of its Sender. A responder asks only once it has
	// authenticated the initiator.
	Token func(b identity.Binding) (string, error)
}

// acceptedBy reports whether the peer trusts our issuer. It ignores a final slash, which AITP's SDK
// adds to the anchors that it publishes. That is safe because the peer checks the token itself.
func (o *OIDC) acceptedBy(peer *manifest.Manifest) bool {
	return o != nil && slices.Contains(peer.AcceptedIdentityTypes, identity.OIDC) &&
		slices.ContainsFunc(peer.AcceptedTrustAnchors, func(anchor string) bool {
			return strings.TrimSuffix(anchor, "/") == strings.TrimSuffix(o.Manifest.IdentityHint.Issuer, "/")
		})
}

// prove returns our proof of identity. It is a token if the peer trusts our
// provider and the provider gives us one, and otherwise our pinned key.
func (m *machine) prove(peer *manifest.Manifest, b pinnedBinding) (descriptor, error) {
	takesKey := slices.Contains(peer.AcceptedIdentityTypes, identity.PinnedKey)
	switch {
	case m.OIDC.acceptedBy(peer):
		token, err := m.OIDC.Token(b.Binding)
		if err == nil {
			m.Manifest = m.OIDC.Manifest
			return descriptor{Hint: m.Manifest.IdentityHint, Proof: token}, nil
		} else if !takesKey {
			return descriptor{}, err
		}
	case takesKey || m.awaits == TypeCommit: // a responder always answers, and lets the initiator refuse
	case m.OIDC != nil && slices.Contains(peer.AcceptedIdentityTypes, identity.OIDC):
		return descriptor{}, fault.IncompatibleTrustAnchors.Errorf("our issuer is %q, and it trusts %.128q", m.OIDC.Manifest.IdentityHint.Issuer, peer.AcceptedTrustAnchors)
	default:
		return descriptor{}, fault.IncompatibleIdentityType.Errorf("%s does not accept a %s identity", peer.AID, identity.PinnedKey)
	}
	return provePinnedKey(m.Signer, m.Manifest.IdentityHint.Subject, b)
}

// authenticateOIDC asks Policy first, so that an unknown caller cannot cause keys to be fetched.
func (m *machine) authenticateOIDC(peer Peer, d descriptor, b identity.Binding) (allow []string, err error) {
	if !slices.Contains(m.Manifest.AcceptedTrustAnchors, d.Issuer) {
		return nil, fault.IncompatibleTrustAnchors.Errorf("the issuer is %.128q; expected one of %.128q", d.Issuer, m.Manifest.AcceptedTrustAnchors)
	}
	if m.VerifyOIDC == nil {
		return nil, fault.KeyResolutionFailed.Errorf("we have no keys for the issuer %.128q", d.Issuer)
	}
	allow, trusted := m.Policy(peer)
	if !trusted {
		return nil, fault.IdentityFailed.Errorf("the subject %.255q of %s is not a peer", d.Subject, d.Issuer)
	}
	return allow, m.VerifyOIDC(d.Proof, d.Hint, b)
}
