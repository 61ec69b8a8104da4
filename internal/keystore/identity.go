// Package keystore is where the agent's private keys live: in a file of the home or
// in a TPM. It creates, opens and rotates them.
//
// Start with [Files.Identity], which opens the keys, and with [Keys], which is how
// a running daemon uses them.
package keystore

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/statefile"
	"github.com/parley-agents/parley/internal/wire/succession"
	"github.com/parley-agents/parley/keys"
)

const identityVersion = 1

// Files are the files of a home that hold its keys.
type Files struct{ home home.Dir }

// In returns the key files of a home.
func In(dir home.Dir) Files { return Files{dir} }

// An Identity is an agent's root key and the names that stand for it.
type Identity struct {
	Name string
	// Kind says where the root key lives.
	Kind string
	AID  identity.AID
	Root keys.Signer
	// Succession leads from earlier root keys to this one.
	Succession succession.Chain
	// AIP is the aip:key identifier of Companion, unless the configuration names another.
	AIP identity.AIP
	// Companion signs for AIP, which knows only Ed25519. It is the first root
	// where that was such a key, and it outlasts every rotation of the root.
	Companion *keys.PrivateKey

	dir     Files
	tpmPath string
}

// identityFile is the stored form. The identifiers are kept beside the secrets
// so that a changed bit is noticed, and does not become a new identity.
type identityFile struct {
	Version    int              `json:"version"`
	Name       string           `json:"name"`
	AID        identity.AID     `json:"aid"`
	AIP        identity.AIP     `json:"aip"`
	Succession succession.Chain `json:"succession,omitempty"`
	storedKeys
}

func (d Files) identityFile() string { return d.home.Path("identity.json") }

// CreateIdentity stores root as the home's identity, under the spelling aid.
func (d Files) CreateIdentity(name string, aid identity.AID, root *keys.PrivateKey) (*Identity, error) {
	file, err := fileOf(aid, root, nil)
	if err != nil {
		return nil, err
	}
	return d.create(name, file)
}

// GenerateIdentity makes the home's identity.
func (d Files) GenerateIdentity(name string, spec KeySpec) (*Identity, error) {
	file, err := spec.generate(nil)
	if err != nil {
		return nil, err
	}
	return d.create(name, file)
}

func (d Files) create(name string, file *identityFile) (*Identity, error) {
	file.Name = name
	// It is opened first, so that a TPM which fails now leaves no identity.
	id, err := file.open(d)
	if err != nil {
		return nil, err
	}
	if err := d.home.Make(); err != nil {
		return nil, err
	}
	if err := file.write(d.identityFile(), statefile.Create); errors.Is(err, fs.ErrExist) {
		return nil, fault.IdentityExists.Errorf("%s already holds an identity", d.home)
	} else if err != nil {
		return nil, err
	}
	return id, nil
}

// Rotate replaces the root key with one that the old key names as its
// successor. Nothing is stored until ready has accepted the new identity. The
// caller holds the daemon's lock.
func (d Files) Rotate(spec KeySpec, now time.Time, ready func(*Identity) error) error {
	lock, err := d.lockKeys()
	if err != nil {
		return err
	}
	defer lock.Close()
	old, err := d.Identity()
	if err != nil {
		return err
	}
	file, err := spec.like(old).generate(old.Companion)
	if err != nil {
		return err
	}
	file.Name = old.Name
	if file.Succession, err = old.Succession.Extend(old.Root, old.AID, file.AID, now); err != nil {
		return err
	}
	next, err := file.open(d)
	if err != nil {
		return err
	}
	if err := next.inheritAttestation(old); err != nil {
		return err
	}
	if err := ready(next); err != nil {
		return err
	}
	return file.write(d.identityFile(), statefile.Write)
}

func (f *identityFile) write(path string, store func(string, []byte) error) error {
	f.Version = identityVersion
	return statefile.WriteJSON(path, f, store)
}

// Identity reads the home's identity.
func (d Files) Identity() (*Identity, error) {
	file, err := d.readIdentity()
	if err != nil {
		return nil, err
	}
	id, err := file.open(d)
	if _, coded := errors.AsType[*fault.Error](err); err != nil && !coded {
		return nil, fault.StateDamaged.Errorf("%s is damaged: %w", d.identityFile(), err)
	}
	return id, err
}

func (d Files) readIdentity() (*identityFile, error) {
	path := d.identityFile()
	if !home.Exists(path) {
		if home.Exists(d.home.StoreFile()) {
			return nil, fault.StateDamaged.Errorf("%s is missing from a home that has been used", path).
				WithRemedy("Restore it from a backup, or run `parley init` for a new identity, which peers must pin again.")
		}
		return nil, fault.NoIdentity.Errorf("%s holds no identity", d.home)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fault.StateDamaged.Errorf("%w", err).WithRemedy("Run this as the user who owns the home.")
	}
	if err := statefile.CheckMode(path, 0o077); err != nil {
		return nil, err
	}
	// A decoder's message could quote the secret, so none is passed on.
	damaged := fault.StateDamaged.Errorf("%s is damaged", path)
	var head struct {
		Version int `json:"version"`
	}
	if strictjson.Unmarshal(data, &head) != nil {
		return nil, damaged
	}
	if err := statefile.CheckVersion(path, head.Version, identityVersion); err != nil {
		return nil, err
	}
	var file identityFile
	if strictjson.UnmarshalClosed(data, &file) != nil {
		return nil, damaged
	}
	return &file, nil
}

func (f *identityFile) open(d Files) (*Identity, error) {
	root, companion, err := f.load(f.AID.Key().Algorithm())
	if err != nil {
		return nil, err
	}
	if root.Public() != f.AID.Key() {
		return nil, errors.New("its key does not fit its AID")
	}
	if named, _ := f.AIP.Key(); companion.Public() != named {
		return nil, errors.New("its key does not fit its AIP identifier")
	}
	id := &Identity{Name: f.Name, Kind: f.Key, AID: f.AID, Root: root, Succession: f.Succession, AIP: f.AIP, Companion: companion, dir: d}
	if f.TPM != nil {
		id.tpmPath = f.TPM.Path
	}
	return id, nil
}
