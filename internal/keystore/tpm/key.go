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

// A Certification is an attestation key's signed statement that another key is in the same TPM.
type Certification struct {
	// Info is a TPMS_ATTEST, and Signature is over it, in DER.
	Info, Signature []byte
}

// NewAttestationKey makes a key that can certify others, and sign nothing else.
func (d *Device) NewAttestationKey() (*Key, error) { return d.newKey(attestationTemplate) }

// Certify has the attestation key ak certify k. The signed statement includes extraData.
func (k *Key) Certify(ak *Key, extraData []byte) (*Certification, error) {
	return run(k.device, k.device.timeout, func(c *conn) (*Certification, error) {
		subject, err := k.load(c)
		if err != nil {
			return nil, err
		}
		signer, err := ak.load(c)
		if err != nil {
			return nil, err
		}
		r, err := tpm2.Certify{
			ObjectHandle: subject, SignHandle: signer,
			QualifyingData: tpm2.TPM2BData{Buffer: extraData}, InScheme: tpm2.TPMTSigScheme{Scheme: tpm2.TPMAlgNull},
		}.Execute(c)
		if err != nil {
			return nil, err
		}
		signature, err := ak.checked(r.CertifyInfo.Bytes(), r.Signature)
		if err != nil {
			return nil, err
		}
		der, err := p256.ToDER(signature)
		return &Certification{r.CertifyInfo.Bytes(), der}, err
	})
}

// Seal returns a secret of up to 128 bytes in a form that only this TPM opens.
func (d *Device) Seal(secret []byte) (Blob, error) {
	return run(d, d.timeout, func(c *conn) (Blob, error) {
		srk, err := c.storageKey()
		if err != nil {
			return Blob{}, err
		}
		session, err := c.secretSession(srk, tpm2.AESEncryption(128, tpm2.EncryptIn))
		if err != nil {
			return Blob{}, err
		}
		return c.create(srk, session, sealedTemplate, secret)
	})
}

// Unseal returns what was sealed.
func (d *Device) Unseal(b Blob) ([]byte, error) {
	return run(d, d.timeout, func(c *conn) ([]byte, error) {
		srk, err := c.storageKey(b)
		if err != nil {
			return nil, err
		}
		sealed, err := c.load(srk, b)
		if err != nil {
			return nil, err
		}
		session, err := c.secretSession(srk, tpm2.AESEncryption(128, tpm2.EncryptOut))
		if err != nil {
			return nil, err
		}
		r, err := tpm2.Unseal{ItemHandle: tpm2.AuthHandle{Handle: sealed.Handle, Name: sealed.Name, Auth: session}}.Execute(c)
		if err != nil {
			return nil, err
		}
		return r.OutData.Buffer, nil
	})
}

// secretSession hides a secret from whoever listens on the bus. Without the
// salt, the session's key would follow from what they hear.
func (c *conn) secretSession(srk *primary, encryption tpm2.AuthOption) (tpm2.Session, error) {
	c.recordHandles()
	session, _, err := tpm2.HMACSession(c, tpm2.TPMAlgSHA256, 16, tpm2.Salted(srk.Handle, srk.public), encryption)
	if err == nil {
		c.flushLater(session.Handle())
	}
	return session, err
}
