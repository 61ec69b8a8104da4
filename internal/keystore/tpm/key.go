package tpm

import (
	"crypto/sha256"
	"errors"
	"math/big"

	"github.com/google/go-tpm/tpm2"

	"github.com/parley-agents/parley/internal/base/p256"
	"github.com/parley-agents/parley/keys"
)

// A Key is a P-256 [keys.Signer] whose secret never leaves its TPM.
type Key struct {
	device *Device
	blob   Blob
	public keys.PublicKey

	// saved is the key's saved context. Loading it avoids deriving the storage root key (SRK), which takes
	// longer than signing. It is used only within a sequence.
	saved *tpm2.TPMSContext
	name  tpm2.TPM2BName
}

// NewKey makes a key in the TPM.
func (d *Device) NewKey() (*Key, error) { return d.newKey(rootTemplate) }

func (d *Device) newKey(template tpm2.TPMTPublic) (*Key, error) {
	return run(d, d.timeout, func(c *conn) (*Key, error) {
		srk, err := c.storageKey()
		if err != nil {
			return nil, err
		}
		blob, err := c.create(srk, tpm2.PasswordAuth(nil), template, nil)
		if err != nil {
			return nil, err
		}
		return d.Key(blob)
	})
}

// Key returns a stored key. It does not touch the TPM.
func (d *Device) Key(b Blob) (*Key, error) {
	_, public, err := parseKey(b.Public)
	if err != nil {
		return nil, err
	}
	return &Key{device: d, blob: b, public: public}, nil
}

// Blob returns what [Device.Key] takes.
func (k *Key) Blob() Blob { return k.blob }

// Device returns the key's TPM.
func (k *Key) Device() *Device { return k.device }

// Public implements [keys.Signer].
func (k *Key) Public() keys.PublicKey { return k.public }

// Sign implements [keys.Signer].
func (k *Key) Sign(message []byte) ([]byte, error) {
	digest := sha256.Sum256(message)
	return run(k.device, k.device.timeout, func(c *conn) ([]byte, error) {
		key, err := k.load(c)
		if err != nil {
			return nil, err
		}
		r, err := tpm2.Sign{
			KeyHandle: key, Digest: tpm2.TPM2BDigest{Buffer: digest[:]},
			Validation: tpm2.TPMTTKHashCheck{Tag: tpm2.TPMSTHashCheck, Hierarchy: tpm2.TPMRHNull},
		}.Execute(c)
		if err != nil {
			return nil, err
		}
		return k.checked(message, r.Signature)
	})
}

// Check reports why the key could not sign now. It signs nothing.
func (k *Key) Check() error {
	_, err := run(k.device, k.device.timeout, k.load)
	return err
}

func (k *Key) load(c *conn) (tpm2.NamedHandle, error) {
	// A saved context ends with a restart of the TPM, and with a clear.
	if k.saved != nil {
		if r, err := (tpm2.ContextLoad{Context: *k.saved}).Execute(c); err == nil {
			c.flushLater(r.LoadedHandle)
			return tpm2.NamedHandle{Handle: r.LoadedHandle, Name: k.name}, nil
		}
	}
	key, err := c.loadAlone(k.blob)
	if err != nil {
		return key, err
	}
	if r, err := (tpm2.ContextSave{SaveHandle: key.Handle}).Execute(c); err == nil {
		k.saved, k.name = &r.Context, key.Name
	}
	return key, nil
}

// checked returns r‖s with low s, if it verifies. A faulty signature can give
// the key away, so none leaves this package.
func (k *Key) checked(message []byte, from tpm2.TPMTSignature) ([]byte, error) {
	if halves, err := from.Signature.ECDSA(); err == nil {
		r, s := halves.SignatureR.Buffer, halves.SignatureS.Buffer
		if max(len(r), len(s)) <= coordinateSize {
			signature := p256.Join(new(big.Int).SetBytes(r), new(big.Int).SetBytes(s))
			if k.public.Verify(message, signature) {
				return signature, nil
			}
		}
	}
	return nil, errors.New("its signature does not verify")
}
