package trust

import (
	"cmp"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/fault"
)

func (s *Snapshot) addSigner(peer *Peer) error {
	name := cmp.Or(peer.Entry.JKT, peer.Entry.KeyURL)
	if other := s.bySigner[name]; other != nil {
		return fault.PeerConflict.Errorf("%s and %s are the same signer", peer.Entry.Name, other.Entry.Name)
	} else if name != "" {
		s.bySigner[name] = peer
	}
	return nil
}

// Signer returns the peer with that thumbprint or key URL, or nil.
func (s *Snapshot) Signer(name string) *Peer { return s.bySigner[name] }

// NamesSigner reports whether the operator wrote an issuer or key URL anywhere.
func (s *Snapshot) NamesSigner(url string) bool {
	return s.bySigner[url] != nil || s.anchors[url] != nil || s.agentIssuers[url] ||
		slices.ContainsFunc(s.Config.Attribution.OperatorAttested, func(entry string) bool {
			return entry == url || strings.HasPrefix(entry, url+":")
		})
}
