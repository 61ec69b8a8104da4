package handshake

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

// A descriptor is a Hint with its proof, as a handshake presents it.
type descriptor struct {
	identity.Hint
	Proof string
}

type wireDescriptor struct {
	aitp.Hint
	Proof      aitp.Text       `json:"proof"`
	Extensions aitp.Extensions `json:"extensions,omitzero"`
}

// parseDescriptor checks the shape of a descriptor, and not its proof.
func parseDescriptor(data []byte) (descriptor, error) {
	// Check the type first, so that an unknown type is not reported as an unknown member.
	var kind struct {
		Type string `json:"type"`
	}
	if strictjson.Unmarshal(data, &kind) != nil || kind.Type != identity.PinnedKey && kind.Type != identity.OIDC {
		return descriptor{}, fault.IdentityFailed.Errorf("unknown identity type %.64q", kind.Type)
	}
	var w wireDescriptor
	if err := aitp.Read(data, &w, "identity", fault.IdentityFailed); err != nil {
		return descriptor{}, err
	}
	hint := w.Identity()
	if err := hint.Check(); err != nil {
		return descriptor{}, fault.IdentityFailed.Errorf("%w", err)
	}
	return descriptor{hint, string(w.Proof)}, nil
}

// marshal returns what parseDescriptor reads.
func (d descriptor) marshal() ([]byte, error) {
	if err := d.Check(); err != nil {
		return nil, fmt.Errorf("identity: %w", err)
	}
	return strictjson.Marshal(wireDescriptor{Hint: aitp.HintOf(d.Hint), Proof: aitp.Text(d.Proof)})
}

// A pinnedBinding is all that the proof of a pinned key covers.
type pinnedBinding struct {
	identity.Binding
	messageID string
	timestamp time.Time
	version   string // aitp/0.1 writes the timestamp in its own way
}

func (b pinnedBinding) input() []byte {
	timestamp := strconv.AppendInt(nil, b.timestamp.Unix(), 10)
	if b.version == aitp.Version01 {
		timestamp = binary.BigEndian.AppendUint64(nil, uint64(b.timestamp.Unix())) //nolint:gosec // two's complement, as specified
	}
	return fmt.Appendf(nil, "aitp-pinned-key-v1\x00%s\x00%s\x00%s\x00%s\x00%s",
		b.Sender, b.Receiver, b.messageID, timestamp, b.Nonce[:])
}

// provePinnedKey returns the descriptor for the message that b names. The proof
// does not cover subject; the message's own signature must.
func provePinnedKey(signer keys.Signer, subject string, b pinnedBinding) (descriptor, error) {
	if signer.Public() != b.Sender.Key() {
		return descriptor{}, errors.New("the signer's key is not the sender's")
	}
	proof, err := aitp.Sign(signer, b.input())
	if err != nil {
		return descriptor{}, err
	}
	return descriptor{identity.Hint{Type: identity.PinnedKey, Subject: subject, PublicKey: b.Sender.EncodedKey()}, proof.String()}, nil
}

// verifyPinnedKey checks that d names the sender's key, that the key is pinned,
// and that the proof is for the message that b names. Holding a key is never
// enough: anyone can make one.
func (d descriptor) verifyPinnedKey(b pinnedBinding, pinned func(keys.PublicKey) bool) error {
	if d.Type != identity.PinnedKey || d.PublicKey != b.Sender.EncodedKey() {
		return fault.IdentityFailed.Errorf("the identity does not name the key of its sender, %s", b.Sender)
	}
	if !pinned(b.Sender.Key()) {
		return fault.IdentityFailed.Errorf("%s is not pinned", b.Sender)
	}
	var proof aitp.Signature
	if proof.UnmarshalText([]byte(d.Proof)) != nil || !proof.Verify(b.Sender.Key(), b.input()) {
		return fault.IdentityFailed.Errorf("the proof from %s is not for this message and for %s", b.Sender, b.Receiver)
	}
	return nil
}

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
