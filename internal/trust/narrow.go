package trust

import (
	"slices"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/capability"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/home"
)

// When the files do not make a sound Snapshot, the one in force stays. The
// functions here still apply what the operator has taken away, so that a mistake
// in one place never keeps a removed peer trusted.

// NarrowedConfig returns the configuration in force, less what next has taken from its peers.
func (s *Snapshot) NarrowedConfig(next *config.Config) *config.Config {
	if next == s.Config {
		return next
	}
	narrowed := *s.Config
	narrowed.Peers = narrow(s.Config.Peers, next.Peers)
	return &narrowed
}

// Narrowed returns a Snapshot with the added peers that are in force, less what
// the home's file has taken from them, if that can be read. It has the
// configuration next if that goes with those peers.
func (s *Snapshot) Narrowed(dir home.Dir, next *config.Config, self identity.AID) (*Snapshot, error) {
	added := s.added
	if listed, err := dir.Peers(); err == nil {
		added = narrow(added, listed)
	}
	if narrowed, err := build(next, added, s.successors, self); err == nil {
		return narrowed, nil
	}
	return build(s.NarrowedConfig(next), added, s.successors, self)
}

// narrow returns the peers in force that are still listed, each with only what
// both of its entries give it. No identity is added, so no new conflict can arise.
func narrow(inForce, listed []config.Peer) (left []config.Peer) {
	byName := map[string]config.Peer{}
	for _, p := range listed {
		byName[p.Name] = p
	}
	for _, was := range inForce {
		p, ok := byName[was.Name]
		if !ok || p.AID != was.AID || p.AIP != was.AIP || p.JKT != was.JKT || p.KeyURL != was.KeyURL || p.Issuer != was.Issuer || p.Subject != was.Subject {
			continue
		}
		p.OtherSubjects = slices.DeleteFunc(slices.Clone(p.OtherSubjects), func(s string) bool { return !slices.Contains(was.OtherSubjects, s) })
		p.Allow, p.Delegate = capability.Intersect(p.Allow, was.Allow), capability.Intersect(p.Delegate, was.Delegate)
		p.MayDelegate, p.UnsafeBarePoP = p.MayDelegate && was.MayDelegate, p.UnsafeBarePoP && was.UnsafeBarePoP
		p.Bearer, p.UnsignedHops = p.Bearer && was.Bearer, p.UnsignedHops && was.UnsignedHops
		left = append(left, p)
	}
	return left
}
