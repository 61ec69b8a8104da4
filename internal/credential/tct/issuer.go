package tct

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"slices"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

// attestationExtension carries the attestation of the sender's root key in a
// handshake. Its challenge has the sender's AID as iss, and no sub or iat.
const attestationExtension = "com.github.parley-agents.attestation"

// An Issuer configures our side of a handshake, and redeems delegations. It needs all of its fields.
type Issuer struct {
	Trust     *trust.Current
	Records   *Records
	Manifests *Manifests
	// VerifyOIDC checks a peer's OIDC token, and MintOIDC gets ours.
	VerifyOIDC func(ctx context.Context, s *trust.Snapshot, token string, claimed identity.Hint, b identity.Binding) error
	MintOIDC   func(context.Context, *config.Config, keys.Signer, identity.Binding) (string, error)
	// Follow pins the key of a verified Manifest, if that key succeeds a peer's.
	Follow func(*manifest.Manifest)
	Now    func() time.Time
}

// Responding returns our side of a handshake that a peer begins.
func (i *Issuer) Responding(ctx context.Context, own *keystore.Keys, version string) (handshake.Config, error) {
	return i.config(ctx, i.Manifests.published(own, version))
}

// Initiating returns our side of a handshake that we begin.
func (i *Issuer) Initiating(ctx context.Context, own *keystore.Keys, peer *trust.Peer) (handshake.Config, error) {
	v, cfg := i.Manifests.published(own, peer.Version()), i.Trust.Load().Config
	// AITP's reference refuses an initiator that names a revocation list which it cannot
	// fetch, and accepts one that names none. So we name ours only if any client can fetch it.
	v.namesList = cfg.URL.Scheme == "https" && !cfg.URL.IsLoopback() && (cfg.TLS.Off || cfg.Certificate != nil)
	// A peer that is pinned by its key is offered no trust anchor, so the handshake depends on no provider.
	v.anchors = peer.Entry.Issuer != ""
	return i.config(ctx, v)
}

func (i *Issuer) config(ctx context.Context, v variant) (handshake.Config, error) {
	s, own, withKey := i.Trust.Load(), v.signer, v
	withKey.oidc = false
	m, err := i.Manifests.get(ctx, withKey)
	if err != nil {
		return handshake.Config{}, err
	}
	cfg := handshake.Config{
		Signer: own.Root, Manifest: m, Now: i.Now, Policy: i.policy,
		Version: func(p handshake.Peer) string { return i.Trust.Load().Identified(p).Version() },
		MayDelegate: func(p handshake.Peer) bool {
			peer := i.Trust.Load().Identified(p)
			return peer != nil && peer.Entry.MayDelegate
		},
		Request: func(peer *manifest.Manifest) []string {
			return capability.Sorted(append([]string{capability.Peer}, peer.OfferedCapabilities...))
		},
		VerifyOIDC: func(token string, claimed identity.Hint, b identity.Binding) error {
			return i.VerifyOIDC(ctx, s, token, claimed, b)
		},
	}
	// In revision 0.1, the reference refuses a payload that has extensions.
	if envelope := own.ReadAttestation(); envelope != "" && m.Version != aitp.Version01 {
		cfg.Extensions = map[string]json.RawMessage{attestationExtension: json.RawMessage(envelope)}
	}
	if v.oidc && s.Config.OIDC != nil {
		cfg.OIDC = &handshake.OIDC{Token: func(b identity.Binding) (string, error) { return i.MintOIDC(ctx, s.Config, own.Root, b) }}
		cfg.OIDC.Manifest, err = i.Manifests.get(ctx, v)
	}
	return cfg, err
}

// policy returns what a peer may be granted. It may follow a rotation before the peer
// has proved anything, because the old and the new key have both signed the Manifest's claim.
func (i *Issuer) policy(p handshake.Peer) ([]string, bool) {
	i.Follow(p.Manifest)
	peer := i.Trust.Load().Identified(p)
	if peer == nil {
		return nil, false
	}
	return append([]string{capability.Peer}, peer.Entry.Allow...), true
}

// Redeem issues and records the TCT for a delegation whose delegate has proved its
// key. Once such a TCT is revoked, the delegation cannot be redeemed again.
func (i *Issuer) Redeem(ctx context.Context, own *keystore.Keys, d *handshake.Delegation) (*handshake.TCT, error) {
	sum := sha256.Sum256([]byte(d.Token))
	digest := b64.Encode(sum[:])
	if slices.ContainsFunc(i.Records.revoked.Live(), func(r Record) bool { return r.Delegation == digest }) {
		return nil, fault.TCTRevoked.Errorf("the TCT that this delegation was redeemed for is revoked")
	}
	ours, err := i.Manifests.Published(ctx, own, aitp.Version)
	if err != nil {
		return nil, err
	}
	tct, err := d.Redeem(own.Root, ours, i.Now(), rand.Reader)
	if err != nil {
		return nil, err
	}
	return tct, i.Records.issued.Put(Record{
		ID: tct.ID, Subject: tct.Subject, Grants: tct.Grants, ExpiresAt: tct.ExpiresAt, Source: d.Claim.ID, Delegation: digest,
	})
}
