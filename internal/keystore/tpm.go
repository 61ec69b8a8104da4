package keystore

import (
	"context"
	"path/filepath"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/keystore/tpm"
	"github.com/parley-agents/parley/keys"
)

// KindTPM is a root key that lives in a TPM, which also seals the companion.
const KindTPM = "tpm"

// tpmKeys hold no secret that works without the TPM.
type tpmKeys struct {
	// Path is empty for the system's own TPM.
	Path      string   `json:"path,omitempty"`
	Root      tpm.Blob `json:"root"`
	Companion tpm.Blob `json:"companion"`
}

func (s KeySpec) generateInTPM(companion *keys.PrivateKey) (file *identityFile, err error) {
	if s.Alg != "" && s.Alg != "p256" {
		return nil, fault.Usage.Errorf("a key in a TPM is p256").WithRemedy("Leave out --alg.")
	}
	stored := &tpmKeys{}
	if s.TPM != "" {
		if stored.Path, err = filepath.Abs(s.TPM); err != nil {
			return nil, err
		}
	}
	if companion == nil {
		if companion, err = keys.Generate(keys.Ed25519); err != nil {
			return nil, err
		}
	}
	root, err := tpm.At(stored.Path).NewKey()
	if err != nil {
		return nil, err
	}
	stored.Root = root.Blob()
	if stored.Companion, err = root.Device().Seal(companion.Seed()); err != nil {
		return nil, err
	}
	file = &identityFile{storedKeys: storedKeys{Key: KindTPM, TPM: stored}}
	if file.AID, err = identity.NewAID(root.Public()); err != nil {
		return nil, err
	}
	file.AIP, err = identity.NewAIP(companion.Public())
	return file, err
}

func (k *tpmKeys) load() (keys.Signer, *keys.PrivateKey, error) {
	root, err := tpm.At(k.Path).Key(k.Root)
	if err != nil {
		return nil, nil, err
	}
	seed, err := root.Device().Unseal(k.Companion)
	if err != nil {
		return nil, nil, err
	}
	companion, err := keys.FromSeed(keys.Ed25519, seed)
	return root, companion, err
}

// PublicIdentity is [Files.Identity] for those who will not sign. It does not
// touch a TPM, and its result has no Root or Companion.
func (d Files) PublicIdentity() (*Identity, error) {
	file, err := d.readIdentity()
	if err != nil {
		return nil, err
	}
	if file.Key != KindTPM || file.TPM == nil {
		_, err = d.Identity()
	} else if root, errKey := tpm.At(file.TPM.Path).Key(file.TPM.Root); errKey != nil || root.Public() != file.AID.Key() {
		err = fault.StateDamaged.Errorf("%s is damaged: its key does not fit its AID", d.identityFile())
	}
	if err != nil {
		return nil, err
	}
	return &Identity{Name: file.Name, Kind: file.Key, AID: file.AID, Succession: file.Succession, AIP: file.AIP, dir: d}, nil
}

// CheckKey reports why the root key could not sign now. It signs nothing.
func (id *Identity) CheckKey(ctx context.Context) error {
	root, ok := id.Root.(*tpm.Key)
	if !ok {
		return nil
	}
	checked := make(chan error, 1)
	go func() { checked <- root.Check() }()
	select {
	case err := <-checked:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (id *Identity) rootInTPM() (*tpm.Key, error) {
	root, ok := id.Root.(*tpm.Key)
	if !ok {
		return nil, fault.Usage.Errorf("the root key is not in a TPM").WithRemedy("Move it there with `parley key rotate --key tpm`.")
	}
	return root, nil
}
