package tpm

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"encoding/asn1"
	"errors"

	"github.com/google/go-tpm/tpm2"

	"github.com/parley-agents/parley/internal/base/fault"
)

// Where a maker stores the certificates of the RSA 2048 and the P-256
// endorsement key (EK).
var ekCertificateIndices = []tpm2.TPMHandle{0x01c00002, 0x01c0000a}

// nvChunk is no more than any TPM reads at once.
const nvChunk = 512

// EKCertificate returns the maker's certificate for this TPM's endorsement key, in DER.
func (d *Device) EKCertificate() ([]byte, error) {
	return run(d, d.timeout, func(c *conn) ([]byte, error) {
		for _, index := range ekCertificateIndices {
			stored, err := c.readNV(index)
			if isAny(err, tpm2.TPMRCHandle, tpm2.TPMRCNVUninitialized) {
				continue
			} else if err != nil {
				return nil, err
			}
			// Some makers pad it to the size of the index.
			var certificate asn1.RawValue
			if _, err := asn1.Unmarshal(stored, &certificate); err == nil {
				return certificate.FullBytes, nil
			}
		}
		return nil, fault.EKUntrusted.Errorf("the TPM at %s holds no certificate for an RSA 2048 or P-256 endorsement key", d.path).
			WithRemedy("Get it from the TPM's maker, with `tpm2_getekcertificate`, and pass it as `--ek-cert FILE`.")
	})
}

func (c *conn) readNV(index tpm2.TPMHandle) ([]byte, error) {
	described, err := tpm2.NVReadPublic{NVIndex: index}.Execute(c)
	if err != nil {
		return nil, err
	}
	public, err := described.NVPublic.Contents()
	if err != nil {
		return nil, err
	}
	named := tpm2.NamedHandle{Handle: index, Name: described.NVName}
	var data []byte
	for offset := uint16(0); offset < public.DataSize; {
		size := min(nvChunk, public.DataSize-offset)
		r, err := tpm2.NVRead{AuthHandle: named, NVIndex: named, Size: size, Offset: offset}.Execute(c)
		if err != nil {
			return nil, err
		}
		data, offset = append(data, r.Data.Buffer...), offset+size
	}
	return data, nil
}

// endorsementKey returns the template from which a TPM derives the key in a
// certificate, and the public area that comes of it.
func endorsementKey(certificate *x509.Certificate) (template, public tpm2.TPMTPublic, err error) {
	switch key := certificate.PublicKey.(type) {
	case *rsa.PublicKey:
		if key.N.BitLen() == 2048 && key.E == 65537 {
			public = tpm2.RSAEKTemplate
			public.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgRSA, &tpm2.TPM2BPublicKeyRSA{Buffer: key.N.Bytes()})
			return tpm2.RSAEKTemplate, public, nil
		}
	case *ecdsa.PublicKey:
		if point, err := key.Bytes(); err == nil && key.Curve == elliptic.P256() {
			public = tpm2.ECCEKTemplate
			public.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, &tpm2.TPMSECCPoint{
				X: tpm2.TPM2BECCParameter{Buffer: point[1 : 1+coordinateSize]}, Y: tpm2.TPM2BECCParameter{Buffer: point[1+coordinateSize:]},
			})
			return tpm2.ECCEKTemplate, public, nil
		}
	}
	return template, public, fault.EnrolmentInvalid.Errorf("the endorsement key is not RSA 2048 or P-256")
}

// activate returns the secret of a credential. The TPM gives it up only if it
// has both the EK that it was encrypted to and the key that it names.
func (k *Key) activate(template tpm2.TPMTPublic, credential, seed []byte) ([]byte, error) {
	return run(k.device, endorsementTimeout, func(c *conn) ([]byte, error) {
		ak, err := k.load(c)
		if err != nil {
			return nil, err
		}
		c.recordHandles()
		ek, err := c.createPrimary(tpm2.TPMRHEndorsement, template)
		if err != nil {
			return nil, passwordSet("endorsement", err)
		}
		session, _, err := tpm2.PolicySession(c, tpm2.TPMAlgSHA256, 16)
		if err != nil {
			return nil, err
		}
		c.flushLater(session.Handle())
		if _, err := (tpm2.PolicySecret{AuthHandle: tpm2.TPMRHEndorsement, PolicySession: session.Handle()}).Execute(c); err != nil {
			return nil, err
		}
		r, err := tpm2.ActivateCredential{
			ActivateHandle: ak, KeyHandle: tpm2.AuthHandle{Handle: ek.Handle, Name: ek.Name, Auth: session},
			CredentialBlob: tpm2.TPM2BIDObject{Buffer: credential}, Secret: tpm2.TPM2BEncryptedSecret{Buffer: seed},
		}.Execute(c)
		// libtpms answers a seed for another RSA key with TPM_RC_FAILURE, and carries on.
		if errors.As(err, new(tpm2.TPMFmt1Error)) || errors.Is(err, tpm2.TPMRCFailure) {
			return nil, fault.EnrolmentInvalid.Errorf("the reply was made for another TPM: %w", err)
		} else if err != nil {
			return nil, err
		}
		return r.CertInfo.Buffer, nil
	})
}
