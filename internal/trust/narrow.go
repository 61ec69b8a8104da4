package trust

import (
	"slices"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/capability"
)

// When the files conflict or one cannot be read, no new Snapshot can be built from
// them. The functions here still apply what the operator has taken away, so that
// a mistake in one place never keeps a removed peer trusted.

// NarrowedConfigs returns the configurations to try, in order, when the edited one
// conflicts with the peers. They are the edited one and the one in force. In both,
// the peers are those in force, less what the edit took from them.
func NarrowedConfigs(s *Snapshot, edited *config.Config) []*config.Config {
	if edited == s.Config {
		return nil
	}
	newer, older := *edited, *s.Config
	newer.Peers = narrow(s.Config.Peers, edited.Peers)
	older.Peers = newer.Peers
	return []*config.Config{&newer, &older}
}

// Narrowed returns a Snapshot with the added peers that are in force, less what
// the home's file has taken from them, if that can be read. It has the edited
// configuration, or else the first of [NarrowedConfigs] that fits those peers.
func (d Files) Narrowed(s *Snapshot, edited *config.Config, self identity.AID) (narrowed *Snapshot, err error) {
	added := s.added
	if listed, err := d.Peers(); err == nil {
		added = narrow(added, listed)
	}
	for _, cfg := range append([]*config.Config{edited}, NarrowedConfigs(s, edited)...) {
		if narrowed, err = build(cfg, added, s.successors, self); err == nil {
			break
		}
	}
	return narrowed, err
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
