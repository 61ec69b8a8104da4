package trust

import (
	"maps"
	"slices"
	"strings"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
)

const maxIssuers = 128

// A subject is an exact OIDC subject, or a prefix that ends in *.
type subject struct{ issuer, pattern string }

// addSubjects also makes a peer's issuer a trust anchor, with the defaults, if it is not one.
func (s builder) addSubjects(peer *Peer) error {
	issuer := peer.Entry.Issuer
	if issuer == "" {
		return nil
	}
	if strings.HasPrefix(peer.Entry.Subject, "aauth:") {
		s.agentIssuers[issuer] = true // which has no OIDC keys to keep
	} else if s.anchors[issuer] == nil {
		s.anchors[issuer] = &config.Anchor{Issuer: issuer}
		if len(s.anchors) > maxIssuers {
			return fault.ConfigInvalid.Errorf("the peers have more than %d issuers", maxIssuers)
		}
	}
	peer.Anchor, s.subjects[issuer] = s.anchors[issuer], append(s.subjects[issuer], peer.Entry.Subjects()...)
	for _, pattern := range peer.Entry.Subjects() {
		if other := s.bySubject[subject{issuer, pattern}]; other != nil && other != peer {
			return fault.PeerConflict.Errorf("%s and %s have the same issuer and subject", peer.Entry.Name, other.Entry.Name)
		}
		s.bySubject[subject{issuer, pattern}] = peer
	}
	return nil
}

// BySubject returns the peer that an issuer's subject is, or nil. An exact subject
// comes first, and then the longest prefix.
func (s *Snapshot) BySubject(issuer, name string) *Peer {
	if peer := s.bySubject[subject{issuer, name}]; peer != nil || config.CheckSubject(name) != nil {
		return peer
	}
	for end := len(name); end >= 0; end-- {
		if peer := s.bySubject[subject{issuer, name[:end] + "*"}]; peer != nil {
			return peer
		}
	}
	return nil
}

// Identified returns the peer that the other side of a handshake is, by the
// kind of identity that it presents, or nil.
func (s *Snapshot) Identified(p handshake.Peer) *Peer {
	if p.Issuer != "" {
		return s.BySubject(p.Issuer, p.Subject)
	}
	return s.Pinned(p.AID.Key())
}

// Subjects returns the subjects and prefixes that an issuer is trusted for.
func (s *Snapshot) Subjects(issuer string) []string { return s.subjects[issuer] }

// HasOIDCPeers reports whether a key that is not pinned may yet be a peer's.
func (s *Snapshot) HasOIDCPeers() bool { return len(s.bySubject) > 0 }

// Anchor returns the trust anchor with exactly that issuer, or nil.
func (s *Snapshot) Anchor(issuer string) *config.Anchor { return s.anchors[issuer] }

// Anchors returns the trust anchors, by issuer.
func (s *Snapshot) Anchors() []*config.Anchor {
	return slices.SortedFunc(maps.Values(s.anchors), func(a, b *config.Anchor) int { return strings.Compare(a.Issuer, b.Issuer) })
}
