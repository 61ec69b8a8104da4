package self

import (
	"context"
	"encoding/json"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/manifest"
)

// attestationExtension carries an envelope for the sender's root key, whose
// challenge has the sender's AID as iss, and no sub or iat.
const attestationExtension = "com.github.parley-agents.attestation"

// Present reads our attestation from the home. It is empty if we have none.
func (g *Generation) Present() string {
	envelope := string(g.Attestation())
	g.presented.Store(envelope)
	return envelope
}

// Presented returns the latest result of Present.
func (g *Generation) Presented() string { return g.presented.Load().(string) }

// Responding returns our side of a handshake that a peer begins.
func (g *Generation) Responding(ctx context.Context, version string) (handshake.Config, error) {
	return g.side(ctx, g.self.published(version))
}

// Initiating returns our side of a handshake that we begin. A peer that is
// pinned by its key is told of no anchor, so that no provider comes between us.
func (g *Generation) Initiating(ctx context.Context, peer *trust.Peer) (handshake.Config, error) {
	v := g.self.published(peer.Version())
	v.nameList, v.anchors = g.self.reachableByAnyone(), peer.Entry.Issuer != ""
	return g.side(ctx, v)
}

func (g *Generation) side(ctx context.Context, v variant) (cfg handshake.Config, err error) {
	s, snapshot, keyed := g.self, g.self.Trust.Load(), v
	keyed.oidc = false
	m, err := g.manifest(ctx, keyed)
	if err != nil {
		return cfg, err
	}
	cfg = g.handshakeConfig(m)
	cfg.VerifyOIDC = func(token string, claimed identity.Hint, b identity.Binding) error {
		return s.Issuers.Verify(ctx, snapshot, token, claimed, b)
	}
	if v.oidc && snapshot.Config.OIDC != nil {
		cfg.OIDC = &handshake.OIDC{Token: func(b identity.Binding) (string, error) { return s.Minter.Mint(ctx, snapshot.Config, g.Root, b) }}
		cfg.OIDC.Manifest, err = g.manifest(ctx, v)
	}
	return cfg, err
}

func (g *Generation) handshakeConfig(m *manifest.Manifest) handshake.Config {
	var extensions map[string]json.RawMessage
	// The reference at 0.1 refuses a payload that has extensions.
	if envelope := g.Present(); envelope != "" && m.Version != aitp.Version01 {
		extensions = map[string]json.RawMessage{attestationExtension: json.RawMessage(envelope)}
	}
	return handshake.Config{
		Signer: g.Root, Manifest: m, Now: g.self.Now, Policy: g.self.policy, Extensions: extensions,
		Version:     func(p handshake.Peer) string { return g.self.Trust.Load().Identified(p).Version() },
		MayDelegate: g.self.mayDelegate,
		Request: func(peer *manifest.Manifest) []string {
			return capability.Sorted(append([]string{capability.Peer}, peer.OfferedCapabilities...))
		},
	}
}

// policy may follow a rotation before the peer has proved anything, since the
// Manifest that tells of it speaks for itself.
func (s *Self) policy(p handshake.Peer) ([]string, bool) {
	s.Follow(p.Manifest)
	peer := s.Trust.Load().Identified(p)
	if peer == nil {
		return nil, false
	}
	return append([]string{capability.Peer}, peer.Entry.Allow...), true
}
