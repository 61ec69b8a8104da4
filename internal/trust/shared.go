package trust

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/store"
)

// A listing is the shared entry for one name. Without a Peer it records a removal, which
// never expires, because a replica may be offline for any length of time.
type listing struct {
	store.Lasting
	Name string       `json:"name"`
	Peer *config.Peer `json:"peer,omitempty"`
}

func (l listing) Key() string { return l.Name }

// adds reports whether l is anything but a removal.
func (l listing) adds() bool { return l.Peer != nil }

// is compares two listings. It treats an empty list as an absent one, as the file does.
func (l listing) is(other listing) bool {
	text := func(p *config.Peer) []byte {
		data, _ := json.Marshal(p) // strings and booleans
		return bytes.ReplaceAll(data, []byte(`":[]`), []byte(`":null`))
	}
	return bytes.Equal(text(l.Peer), text(other.Peer))
}

// A lineage is the keys that followed a pin.
type lineage struct {
	store.Lasting
	Pin  string         `json:"pin"`
	Path []identity.AID `json:"path"`
}

func (l lineage) Key() string { return l.Pin }

// SharedPeers are the added peers and their rotations, as replicas share them. The
// home's files become a copy of them. It is not safe for concurrent use.
type SharedPeers struct {
	dir      home.Dir
	self     identity.AID
	peers    *store.Table[listing]
	lineages *store.Table[lineage]
	// copied is what we last wrote to the file. If the file differs, someone has edited it.
	copied *store.Table[listing]
}

// OpenSharedPeers opens the tables. It calls changed when another replica has written, and a Merge is due.
func OpenSharedPeers(dir home.Dir, db *store.DB, self identity.AID, changed func()) (*SharedPeers, error) {
	peers, errPeers := store.OpenTable(db, "peers", func([]listing) { changed() })
	lineages, errLineages := store.OpenTable(db, "successors", func([]lineage) { changed() })
	copied, errCopied := store.OpenLocalTable[listing](db, "copied_peers")
	return &SharedPeers{dir, self, peers, lineages, copied}, errors.Join(errPeers, errLineages, errCopied)
}

// Sharing returns an edit that applies on all replicas, or fails. Call Merge after it.
func (r *SharedPeers) Sharing(edit Edit) Edit {
	return func(cfg *config.Config, added []config.Peer) ([]config.Peer, error) {
		next, _, err := try(r.dir, cfg, r.self, edit, added)
		if err != nil {
			return nil, err
		}
		return next, r.peers.Put(differences(list(added), list(next))...)
	}
}

func list(peers []config.Peer) (listings []listing) {
	for _, p := range peers {
		listings = append(listings, listing{Name: p.Name, Peer: &p})
	}
	return listings
}

// differences returns the listings that turn from into to.
func differences(from, to []listing) (changes []listing) {
	left := map[string]listing{}
	for _, l := range from {
		left[l.Name] = l
	}
	for _, l := range to {
		if !l.is(left[l.Name]) {
			changes = append(changes, l)
		}
		delete(left, l.Name)
	}
	for name, l := range left {
		if l.Peer != nil {
			changes = append(changes, listing{Name: name})
		}
	}
	return changes
}

var errUnchanged = errors.New("the file is as it should be")

// Merge shares what was changed in the files, and then makes them a copy again.
// It returns the names of the peers whose edit or entry had to give way.
func (r *SharedPeers) Merge(cfg *config.Config) (overruled []string, err error) {
	if err := r.mergeLineages(); err != nil {
		return nil, err
	}
	var merged []config.Peer
	err = In(r.dir).EditPeers(func(added []config.Peer) (_ []config.Peer, err error) {
		if overruled, err = r.shareEdits(cfg, added); err != nil {
			return nil, err
		}
		var clashing []listing
		merged, clashing = r.compatible(cfg, nil, r.current())
		for _, l := range clashing {
			overruled = append(overruled, l.Name)
		}
		if err := r.peers.Put(clashing...); err != nil {
			return nil, err
		}
		if len(differences(list(added), list(merged))) == 0 {
			return nil, errUnchanged
		}
		return merged, nil
	})
	if err != nil && !errors.Is(err, errUnchanged) {
		return overruled, err
	}
	return overruled, r.copied.Put(differences(r.copied.All(), list(merged))...)
}

// shareEdits shares the edits that someone made to the file. A removal always applies. Any
// other edit applies only if the file is valid and no replica has changed that peer.
func (r *SharedPeers) shareEdits(cfg *config.Config, added []config.Peer) (overruled []string, err error) {
	edits := differences(r.copied.All(), list(added))
	if len(edits) == 0 || !home.Exists(r.dir.PeersFile()) { // a lost file removes nobody
		return nil, nil
	}
	_, errUnsound := buildIn(r.dir, cfg, added, r.self)
	if errUnsound != nil {
		edits = slices.DeleteFunc(edits, listing.adds)
	}
	if err := r.peers.PutIf(edits, func(edit listing) bool {
		base, _ := r.copied.Get(edit.Name)
		theirs, found := r.peers.Get(edit.Name)
		return !found || !theirs.is(edit) && (edit.Peer == nil || theirs.Peer != nil && theirs.is(base))
	}); err != nil || errUnsound != nil {
		return nil, cmp.Or(err, errUnsound)
	}
	for _, edit := range edits {
		if now, _ := r.peers.Get(edit.Name); !now.is(edit) {
			overruled = append(overruled, edit.Name)
		}
	}
	return overruled, nil
}

func (r *SharedPeers) current() (peers []config.Peer) {
	for _, l := range r.peers.All() {
		if l.Peer != nil {
			peers = append(peers, *l.Peer)
		}
	}
	slices.SortFunc(peers, func(a, b config.Peer) int { return strings.Compare(a.Name, b.Name) })
	return peers
}

// compatible adds to kept the peers that go with it, and returns removals for
// the rest. Two replicas can pin one key under two names at once, and the
// second must not come to life when the first is removed.
func (r *SharedPeers) compatible(cfg *config.Config, kept, peers []config.Peer) (_ []config.Peer, removals []listing) {
	bare, all := *cfg, slices.Concat(kept, peers)
	bare.Peers = nil // those may differ from replica to replica
	if _, err := Build(&bare, all, r.self); !errors.Is(err, fault.PeerConflict) {
		return all, nil
	} else if len(peers) == 1 {
		return kept, []listing{{Name: peers[0].Name}}
	}
	kept, first := r.compatible(cfg, kept, peers[:len(peers)/2])
	kept, second := r.compatible(cfg, kept, peers[len(peers)/2:])
	return kept, append(first, second...)
}

// mergeLineages shares each of our rotations that continues the shared one. Otherwise the shared one wins.
func (r *SharedPeers) mergeLineages() error {
	successors, err := In(r.dir).Successors()
	if err != nil {
		return err
	}
	for pin, path := range successors {
		if len(path) == 0 {
			continue
		}
		if _, err := r.lineages.Update(lineage{Pin: pin, Path: path}, func(theirs lineage, found bool) bool {
			return !found || slices.Contains(path[:len(path)-1], theirs.Path[len(theirs.Path)-1]) && !slices.Contains(theirs.Path, path[len(path)-1])
		}); err != nil {
			return err
		}
	}
	changed := false
	for _, l := range r.lineages.All() {
		changed = changed || !slices.Equal(successors[l.Pin], l.Path)
		successors[l.Pin] = l.Path
	}
	if !changed {
		return nil
	}
	return In(r.dir).SetSuccessors(successors)
}
