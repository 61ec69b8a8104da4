package self

import (
	"context"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/capability"
	"github.com/parley-agents/parley/manifest"
)

// Responding returns our side of a handshake that a peer begins.
func (g *Generation) Responding(ctx context.Context) (handshake.Config, error) {
	m, err := g.published.Get(ctx)
	return g.handshakeConfig(m), err
}

// Initiating returns our side of a handshake that we begin.
func (g *Generation) Initiating(ctx context.Context) (handshake.Config, error) {
	m, err := g.initiating.Get(ctx)
	return g.handshakeConfig(m), err
}

func (g *Generation) handshakeConfig(m *manifest.Manifest) handshake.Config {
	return handshake.Config{
		Signer: g.Root, Manifest: m, Now: g.self.Now, Policy: g.self.policy,
		Request: func(peer *manifest.Manifest) []string {
			return capability.Sorted(append([]string{capability.Peer}, peer.OfferedCapabilities...))
		},
	}
}

// policy may follow a rotation before the peer has proved anything, since the
// Manifest that tells of it speaks for itself.
func (s *Self) policy(p handshake.Peer) ([]string, bool) {
	s.Follow(p.Manifest)
	peer := s.Trust.Load().Pinned(p.AID.Key())
	if peer == nil {
		return nil, false
	}
	return append([]string{capability.Peer}, peer.Entry.Allow...), true
}
