package trust

import (
	"slices"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/wire/capability"
)

// An Edit changes the peers that were added to a home.
type Edit func(cfg *config.Config, added []config.Peer) ([]config.Peer, error)

// Put adds a peer, or replaces the whole entry of that name.
func Put(peer config.Peer) Edit {
	return func(_ *config.Config, added []config.Peer) ([]config.Peer, error) {
		if err := peer.Check(); err != nil {
			return nil, fault.ConfigInvalid.Errorf("%w", err).WithRemedy("Copy the line that the peer's `parley id` prints; see `parley peer add --help`.")
		}
		return append(slices.DeleteFunc(added, named(peer.Name)), peer), nil
	}
}

// Remove removes a peer.
func Remove(name string) Edit {
	return func(cfg *config.Config, added []config.Peer) ([]config.Peer, error) {
		switch {
		case slices.ContainsFunc(added, named(name)):
			return slices.DeleteFunc(added, named(name)), nil
		case slices.ContainsFunc(cfg.Peers, named(name)):
			return nil, fault.PeerConflict.Errorf("%s is a peer of the configuration file", name).
				WithRemedy("Delete it there; a running daemon follows within a second.")
		}
		return nil, fault.NoSuchPeer.Errorf("no peer is named %.64q", name)
	}
}

func named(name string) func(config.Peer) bool {
	return func(p config.Peer) bool { return p.Name == name }
}

// Read builds the Snapshot of a home.
func Read(dir home.Dir, cfg *config.Config, self identity.AID) (*Snapshot, error) {
	added, err := In(dir).Peers()
	if err != nil {
		return nil, err
	}
	return buildIn(dir, cfg, added, self)
}

func buildIn(dir home.Dir, cfg *config.Config, added []config.Peer, self identity.AID) (*Snapshot, error) {
	successors, err := In(dir).Successors()
	if err != nil {
		return nil, err
	}
	return build(cfg, added, successors, self)
}

// Apply stores an edit if the result is sound, and returns that result. It also
// stores a removal that leaves some other mistake in the files, and then returns nil.
func Apply(dir home.Dir, cfg *config.Config, self identity.AID, edit Edit) (s *Snapshot, err error) {
	err = In(dir).EditPeers(func(added []config.Peer) (next []config.Peer, err error) {
		next, s, err = try(dir, cfg, self, edit, added)
		return next, err
	})
	return s, err
}

// try returns what an edit makes of the added peers, by the rules of [Apply].
func try(dir home.Dir, cfg *config.Config, self identity.AID, edit Edit, added []config.Peer) ([]config.Peer, *Snapshot, error) {
	next, err := edit(cfg, slices.Clone(added))
	if err != nil {
		return nil, nil, err
	}
	s, err := buildIn(dir, cfg, next, self)
	if err != nil && len(next) < len(added) && !slices.ContainsFunc(differences(list(added), list(next)), listing.adds) {
		err = nil
	}
	return next, s, err
}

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
