package tpm

import (
	"github.com/google/go-tpm/tpm2"

	"github.com/parley-agents/parley/internal/base/p256"
)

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
