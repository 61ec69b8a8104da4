package trust

import (
	"errors"
	"io/fs"
	"os"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/state/statefile"
)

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
