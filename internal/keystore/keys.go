package keystore

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"strings"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
)

// KindFile is a root key that lives in the home.
const KindFile = "file"

// A KeySpec describes a root key to make, in the command line's words. What it
// leaves out is as the old key has it, or else an Ed25519 key in a file.
type KeySpec struct {
	Kind string
	// Alg is ed25519 or p256.
	Alg string
	// TPM is the path of the device or socket.
	TPM string
}

var algorithms = map[string]keys.Algorithm{"": keys.Ed25519, "ed25519": keys.Ed25519, "p256": keys.ES256}

// Algorithm returns the algorithm that s names.
func (s KeySpec) Algorithm() (keys.Algorithm, error) {
	alg, known := algorithms[s.Alg]
	if !known {
		return "", fault.Usage.Errorf("the algorithm %.32q is not ed25519 or p256", s.Alg).WithRemedy("See `parley init --help`.")
	}
	return alg, nil
}

func (s KeySpec) like(old *Identity) KeySpec {
	s.Kind = cmp.Or(s.Kind, old.Kind)
	if s.Alg == "" && old.AID.Key().Algorithm() == keys.ES256 {
		s.Alg = "p256"
	}
	if s.Kind == KindTPM {
		s.TPM = cmp.Or(s.TPM, old.tpmPath)
	}
	return s
}

// storedKeys are the secrets of an identity, as they are kept.
type storedKeys struct {
	Key       string   `json:"key"`
	Seed      []byte   `json:"seed,omitempty"`
	Companion []byte   `json:"companion_seed,omitempty"`
	TPM       *tpmKeys `json:"tpm,omitempty"`
}

// generate makes a root key, and a companion unless it is given one.
func (s KeySpec) generate(companion *keys.PrivateKey) (*identityFile, error) {
	alg, err := s.Algorithm()
	if err != nil {
		return nil, err
	}
	if s.Kind == KindTPM {
		return s.generateInTPM(companion)
	}
	if cmp.Or(s.Kind, KindFile) != KindFile || s.TPM != "" {
		return nil, fault.Usage.Errorf("--key is file or tpm, and --tpm goes with the latter").WithRemedy("See `parley init --help`.")
	}
	root, err := keys.Generate(alg)
	if err != nil {
		return nil, err
	}
	aid, err := identity.NewAID(root.Public())
	if err != nil {
		return nil, err
	}
	return fileOf(aid, root, companion)
}

func fileOf(aid identity.AID, root, companion *keys.PrivateKey) (file *identityFile, err error) {
	if companion == nil && root.Public().Algorithm() == keys.Ed25519 {
		companion = root
	} else if companion == nil {
		if companion, err = keys.Generate(keys.Ed25519); err != nil {
			return nil, err
		}
	}
	file = &identityFile{AID: aid, storedKeys: storedKeys{Key: KindFile, Seed: root.Seed()}}
	if companion != root {
		file.Companion = companion.Seed()
	}
	file.AIP, err = identity.NewAIP(companion.Public())
	return file, err
}

// load returns the keys. An error without a code means that they are damaged.
func (k storedKeys) load(alg keys.Algorithm) (root keys.Signer, companion *keys.PrivateKey, err error) {
	if k.Key == KindTPM && k.TPM != nil {
		return k.TPM.load()
	}
	private, err := keys.FromSeed(alg, k.Seed)
	if err != nil || k.Key != KindFile {
		return nil, nil, errors.New("its key does not fit its AID")
	}
	companion = private
	if k.Companion != nil {
		companion, err = keys.FromSeed(keys.Ed25519, k.Companion)
	}
	return private, companion, err
}

// ParseKey reads a private key as PEM, as a JWK, or as `aitp keygen` writes it.
// The last keeps the spelling of its AID, which others may have enrolled.
func ParseKey(text []byte) (*keys.PrivateKey, identity.AID, error) {
	if bytes.Contains(text, []byte("seed:")) && !bytes.Contains(text, []byte("{")) {
		return parseKeygen(string(text))
	}
	key, err := keys.ParsePrivate(text)
	if err != nil {
		return nil, identity.AID{}, err
	}
	aid, err := identity.NewAID(key.Public())
	return key, aid, err
}

func parseKeygen(text string) (*keys.PrivateKey, identity.AID, error) {
	fields := map[string]string{}
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(line, ":")
		fields[strings.TrimSpace(name)] = strings.TrimSpace(value)
	}
	aid, err := identity.ParseAID(fields["aid"])
	if err != nil {
		return nil, identity.AID{}, errors.New("the line `aid:` is missing or holds no AID")
	}
	seed, err := hex.DecodeString(fields["seed"])
	if err != nil {
		return nil, identity.AID{}, errors.New("the seed is not hexadecimal")
	}
	key, err := keys.FromSeed(aid.Key().Algorithm(), seed)
	if err != nil || key.Public() != aid.Key() {
		return nil, identity.AID{}, errors.New("the seed is not the key of the AID beside it")
	}
	return key, aid, nil
}
