package trust

import (
	"slices"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/state/home"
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
