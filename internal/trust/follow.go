package trust

import (
	"errors"
	"io/fs"
	"os"
	"slices"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/state/statefile"
	"github.com/parley-agents/parley/internal/wire/rootcert"
	"github.com/parley-agents/parley/internal/wire/succession"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

// maxFormer bounds the earlier keys that are remembered for a peer.
const maxFormer = 16

// A Rotation is a peer's move to a new root key.
type Rotation struct {
	Peer *Peer
	// Path ends in the new key.
	Path []identity.AID
}

// Rotation returns the rotation by which the key of a verified Manifest replaces a
// peer's key, or nil. It checks no signature unless the Manifest names a pinned key.
func (s *Snapshot) Rotation(m *manifest.Manifest) *Rotation {
	var chain succession.Chain
	if s.Pinned(m.AID.Key()) != nil || strictjson.Unmarshal(m.Extensions[succession.Extension], &chain) != nil {
		return nil
	}
	for _, former := range chain.Former() {
		if peer := s.Pinned(former); peer != nil {
			if path := chain.Path(former, m.AID.Key()); path != nil && !peer.Entry.NoFollow {
				return &Rotation{peer, path}
			}
			break
		}
	}
	return nil
}

// ByCertificate returns the peer whose root key signed a certificate, or whose
// successor did, or nil.
func (s *Snapshot) ByCertificate(v *rootcert.Certificate) *Peer {
	if peer := s.Pinned(v.Root.Key()); peer != nil {
		return peer
	}
	for _, former := range v.Former() {
		if peer := s.Pinned(former); peer != nil && !peer.Entry.NoFollow && v.Succeeds(former) {
			return peer
		}
	}
	return nil
}

// Follow stores a rotation, if the result is sound, and returns that result.
func (d Files) Follow(s *Snapshot, self identity.AID, r *Rotation) (*Snapshot, error) {
	added, err := d.Peers()
	if err != nil {
		return nil, err
	}
	successors, err := d.Successors()
	if err != nil {
		return nil, err
	}
	pin := r.Peer.Pin.Thumbprint()
	path := slices.Concat(successors[pin], r.Path)
	successors[pin] = path[max(0, len(path)-maxFormer):]
	next, err := build(s.Config, added, successors, self)
	if err != nil {
		return nil, err
	}
	return next, d.SetSuccessors(successors)
}

// follow moves a peer on from the key that was pinned. Its AIP identity stays.
func (p *Peer) follow(path []identity.AID) {
	if len(path) > 0 && !p.AIP.IsZero() {
		p.Entry.AIP = p.AIP.String()
	}
	for _, next := range path {
		p.former = append(p.former, p.AID.Key())
		p.AID, p.Entry.AID = next, next.String()
	}
}

// PinnedOrFormer returns the peer that has that root key, or had it before it
// rotated. It is for a call that is already open; a new one needs [Snapshot.Pinned].
func (s *Snapshot) PinnedOrFormer(key keys.PublicKey) *Peer {
	if peer := s.byKey[key]; peer != nil {
		return peer
	}
	return s.byFormerKey[key]
}

const successorsVersion = 1

// Successors lists the keys that have replaced a pinned key, by that key's thumbprint.
// It has a file of its own, because we never write to parley.yaml, where some peers are.
type Successors map[string][]identity.AID

type successorsFile struct {
	Version    int        `json:"version"`
	Successors Successors `json:"successors"`
}

// Successors reads the rotations that were followed.
func (d Files) Successors() (Successors, error) {
	path := d.home.SuccessorsFile()
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return Successors{}, nil
	}
	var file successorsFile
	if (err != nil || strictjson.Unmarshal(data, &file) != nil || file.Successors == nil) && file.Version <= successorsVersion {
		return nil, fault.StateDamaged.Errorf("%s is unreadable or damaged", path)
	}
	return file.Successors, errors.Join(statefile.CheckMode(path, 0o002), statefile.CheckVersion(path, file.Version, successorsVersion))
}

// SetSuccessors stores them. Only the daemon does so.
func (d Files) SetSuccessors(s Successors) error {
	return statefile.WriteJSON(d.home.SuccessorsFile(), successorsFile{successorsVersion, s}, statefile.Write)
}
