package home

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/statefile"
	"github.com/parley-agents/parley/internal/strictjson"
	"github.com/parley-agents/parley/keys"
)

const identityVersion = 1

// An Identity is an agent's root key and the names that stand for it.
type Identity struct {
	Name string
	// Kind says where the root key lives.
	Kind string
	AID  identity.AID
	Root keys.Signer
	// AIP is the aip:key identifier of Companion, unless the configuration names another.
	AIP identity.AIP
	// Companion signs for AIP, which knows only Ed25519. It is Root where Root is such a key.
	Companion *keys.PrivateKey
}

// identityFile is the stored form. The identifiers are kept beside the secrets
// so that a changed bit is noticed, and does not become a new identity.
type identityFile struct {
	Version   int          `json:"version"`
	Name      string       `json:"name"`
	AID       identity.AID `json:"aid"`
	AIP       identity.AIP `json:"aip"`
	Key       string       `json:"key"`
	Seed      []byte       `json:"seed,omitempty"`
	Companion []byte       `json:"companion_seed,omitempty"`
}

func (d Dir) identityFile() string { return d.Path("identity.json") }

// CreateIdentity stores root as the home's identity, under the spelling aid.
func (d Dir) CreateIdentity(name string, aid identity.AID, root *keys.PrivateKey) (*Identity, error) {
	file := identityFile{Version: identityVersion, Name: name, AID: aid, Key: "file", Seed: root.Seed()}
	companion := root
	var err error
	if root.Public().Algorithm() != keys.Ed25519 {
		if companion, err = keys.Generate(keys.Ed25519); err != nil {
			return nil, err
		}
		file.Companion = companion.Seed()
	}
	if file.AIP, err = identity.NewAIP(companion.Public()); err != nil {
		return nil, err
	}
	data, err := json.MarshalIndent(file, "", "  ")
	if err != nil {
		return nil, err
	}
	if err := d.Make(); err != nil {
		return nil, err
	}
	if err := statefile.Create(d.identityFile(), append(data, '\n')); errors.Is(err, fs.ErrExist) {
		return nil, fault.IdentityExists.Errorf("%s already holds an identity", d)
	} else if err != nil {
		return nil, err
	}
	return file.open()
}

// Identity reads the home's identity.
func (d Dir) Identity() (*Identity, error) {
	path := d.identityFile()
	if !Exists(path) {
		if Exists(d.StoreFile()) {
			return nil, fault.StateDamaged.Errorf("%s is missing from a home that has been used", path).
				WithRemedy("Restore it from a backup, or run `parley init` for a new identity, which peers must pin again.")
		}
		return nil, fault.NoIdentity.Errorf("%s holds no identity", d)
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
	id, err := file.open()
	if err != nil {
		return nil, fault.StateDamaged.Errorf("%s is damaged: %w", path, err)
	}
	return id, nil
}

// StoreFile returns where issued and revoked tokens are kept.
func (d Dir) StoreFile() string { return d.Path("state.db") }

func (f *identityFile) open() (*Identity, error) {
	root, err := keys.FromSeed(f.AID.Key().Algorithm(), f.Seed)
	if err != nil || root.Public() != f.AID.Key() || f.Key != "file" {
		return nil, errors.New("its key does not fit its AID")
	}
	companion := root
	if f.Companion != nil {
		companion, err = keys.FromSeed(keys.Ed25519, f.Companion)
	}
	if named, _ := f.AIP.Key(); err != nil || companion.Public() != named {
		return nil, errors.New("its key does not fit its AIP identifier")
	}
	return &Identity{Name: f.Name, Kind: f.Key, AID: f.AID, Root: root, AIP: f.AIP, Companion: companion}, nil
}
