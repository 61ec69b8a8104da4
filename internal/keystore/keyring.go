package keystore

import (
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/state/statefile"
	"github.com/parley-agents/parley/keys"
)

const keyringVersion = 1

// An AIPKey is one of the keys that an aip:web identity has had.
type AIPKey struct {
	ID string `json:"id"`
	// Salt is for [Identity.Derive]. The first key has none: it is the companion.
	Salt []byte `json:"salt,omitempty"`
	// Thumbprint shows whether Salt is intact.
	Thumbprint string `json:"jkt"`
	// A key is published from ValidFrom, and used from SignsFrom, when every
	// cache has it. ValidUntil is zero until it has a successor.
	ValidFrom  time.Time `json:"valid_from"`
	SignsFrom  time.Time `json:"signs_from"`
	ValidUntil time.Time `json:"valid_until,omitzero"`
	Removed    bool      `json:"removed,omitempty"`
}

type keyringFile struct {
	Version int      `json:"version"`
	Keys    []AIPKey `json:"keys"`
}

// Derive returns the Ed25519 key for a random salt, or for none the companion.
// Deriving needs both the companion and the salt. So the key is as well protected as
// the identity, and someone who copied the home before the salt was made cannot derive it.
func (id *Identity) Derive(salt []byte) (*keys.PrivateKey, error) {
	if salt == nil {
		return id.Companion, nil
	}
	seed, err := hkdf.Key(sha256.New, id.Companion.Seed(), salt, "parley derived key v1", 32)
	if err != nil {
		return nil, err
	}
	return keys.FromSeed(keys.Ed25519, seed)
}

func (d Files) keyringFile() string { return d.home.Path("aip-keys.json") }

// AIPKeys returns the keys, oldest first, or nil if none was ever rotated.
func (d Files) AIPKeys() ([]AIPKey, error) {
	data, err := os.ReadFile(d.keyringFile())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var file keyringFile
	if (err != nil || strictjson.Unmarshal(data, &file) != nil || len(file.Keys) == 0) && file.Version <= keyringVersion {
		return nil, fault.StateDamaged.Errorf("%s is unreadable or damaged", d.keyringFile())
	}
	return file.Keys, errors.Join(statefile.CheckMode(d.keyringFile(), 0o077), statefile.CheckVersion(d.keyringFile(), file.Version, keyringVersion))
}

// SetAIPKeys stores the keys.
func (d Files) SetAIPKeys(list []AIPKey) error {
	return statefile.WriteJSON(d.keyringFile(), keyringFile{keyringVersion, list}, statefile.Write)
}
