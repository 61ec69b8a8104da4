package trust

import (
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/textfile"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/config/yamlfile"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/statefile"
)

const (
	peersVersion = 1
	peersHeading = "# Kept by `parley peer`, which rewrites this file without its comments.\n"
)

// Files are the files of a home that say who is trusted: the added peers and their rotations.
type Files struct{ home home.Dir }

// In returns the trust files of a home.
func In(dir home.Dir) Files { return Files{dir} }

type peersFile struct {
	Version int           `yaml:"version"`
	Peers   []config.Peer `yaml:"peers"`
}

// Peers reads the peers that were added to the home.
func (d Files) Peers() ([]config.Peer, error) {
	path := d.home.PeersFile()
	if !home.Exists(path) {
		return nil, nil
	}
	if err := statefile.CheckMode(path, 0o002); err != nil {
		return nil, err
	}
	const remedy = "Correct the file, or restore it from a backup. parley has not changed it."
	text, err := textfile.Read(path)
	if err != nil {
		return nil, fault.StateDamaged.Errorf("%w", err).WithRemedy(remedy)
	}
	if len(text) == 0 {
		return nil, fault.StateDamaged.Errorf("%s is empty", path).WithRemedy("Restore it from a backup, or write `peers: []` in it to trust nobody.")
	}
	// The version comes first in the file, so it is known even if a later key is not.
	var file peersFile
	if err := yamlfile.Decode(text, &file); err != nil && file.Version <= peersVersion {
		return nil, fault.StateDamaged.Errorf("%s: %w", path, err).WithRemedy(remedy)
	}
	if file.Version == 0 && file.Peers != nil {
		return file.Peers, nil // written by hand
	}
	return file.Peers, statefile.CheckVersion(path, file.Version, peersVersion)
}

// EditPeers stores what edit makes of the peers. Processes take turns, so that
// no edit is lost.
func (d Files) EditPeers(edit func([]config.Peer) ([]config.Peer, error)) error {
	if err := d.home.Make(); err != nil {
		return err
	}
	lock, err := statefile.Lock(d.home.Path("peers.lock"), 30*time.Second)
	if errors.Is(err, statefile.ErrLocked) {
		return fault.StoreUnavailable.Errorf("%s: %w", d.home.PeersFile(), err).WithRemedy("Try again when the other `parley peer` has ended.")
	} else if err != nil {
		return err
	}
	defer lock.Close()

	peers, err := d.Peers()
	if err != nil {
		return err
	}
	if peers, err = edit(peers); err != nil {
		return err
	}
	// Write through a symbolic link. If we replaced it, whatever manages its target could no longer remove a peer.
	path := d.home.PeersFile()
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	return statefile.Write(path, encodePeers(peers))
}

// encodePeers uses no YAML encoder, since a YAML encoder parses every value that it is
// asked to quote. Quotes keep a capability such as `*` or `a}` from being read as
// YAML, and every string in a checked peer is visible ASCII without quotes or backslashes.
func encodePeers(peers []config.Peer) []byte {
	text := fmt.Appendf(nil, "%sversion: %d\npeers:", peersHeading, peersVersion)
	if len(peers) == 0 {
		text = append(text, " []"...)
	}
	for _, peer := range peers {
		lead := "\n  - "
		for field, value := range reflect.ValueOf(peer).Fields() {
			var spelt any = value
			if value.IsZero() || value.Kind() == reflect.Slice && value.Len() == 0 {
				continue
			}
			switch v := value.Interface().(type) {
			case string:
				spelt = `"` + v + `"`
			case []string:
				spelt = `["` + strings.Join(v, `", "`) + `"]`
			}
			key, _, _ := strings.Cut(field.Tag.Get("yaml"), ",")
			text, lead = fmt.Appendf(text, "%s%s: %v", lead, key, spelt), "\n    "
		}
	}
	return append(text, '\n')
}
