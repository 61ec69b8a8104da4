package tpm

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"crypto/x509"

	"github.com/google/go-tpm/tpm2"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/keys"
)

const (
	enrolmentVersion = 1
	maxEnrolment     = 32 << 10
)

// A Request asks a CA to certify an attestation key (AK). It proves nothing:
// anyone can copy an EK certificate. The proof is in opening the [Reply].
type Request struct {
	Version       int    `json:"version"`
	EKCertificate []byte `json:"ek_certificate"`
	// AKPublic is a TPMT_PUBLIC.
	AKPublic []byte `json:"ak_public"`
}

// A Reply holds an AK's certificate so that only the requesting TPM can read it.
type Reply struct {
	Request
	// Credential and Seed are the results of TPM2_MakeCredential. They yield
	// the AES-GCM key of Certificate.
	Credential  []byte `json:"credential"`
	Seed        []byte `json:"seed"`
	Certificate []byte `json:"encrypted_certificate"`
}

// Request returns the request for the attestation key k.
func (k *Key) Request(ekCertificate []byte) (*Request, error) {
	r := &Request{enrolmentVersion, ekCertificate, k.blob.Public}
	_, _, err := r.Check()
	return r, err
}

// Parse reads a [Request] or a [Reply].
func Parse[T Request | Reply](data []byte) (*T, error) {
	var head struct {
		Version int `json:"version"`
	}
	if len(data) > maxEnrolment || strictjson.Unmarshal(data, &head) != nil {
		return nil, fault.EnrolmentInvalid.Errorf("the file is not a JSON object of at most %d bytes", maxEnrolment)
	}
	if head.Version != enrolmentVersion {
		return nil, fault.EnrolmentInvalid.Errorf("the file has version %d, and this parley reads %d", head.Version, enrolmentVersion)
	}
	var message T
	if err := strictjson.UnmarshalClosed(data, &message); err != nil {
		return nil, fault.EnrolmentInvalid.Errorf("the file is not the one for this step: %w", err)
	}
	return &message, nil
}

// Check returns the EK certificate, which is not yet verified, and the AK if it is fit to attest. An
// unrestricted key could sign a made-up certification, and a key that can leave the TPM proves nothing about the TPM.
func (r *Request) Check() (*x509.Certificate, keys.PublicKey, error) {
	ek, err := x509.ParseCertificate(r.EKCertificate)
	if err != nil {
		return nil, keys.PublicKey{}, fault.EnrolmentInvalid.Errorf("the EK certificate: %w", err)
	}
	if _, _, err := endorsementKey(ek); err != nil {
		return nil, keys.PublicKey{}, err
	}
	public, ak, err := parseKey(r.AKPublic)
	if err != nil {
		return nil, keys.PublicKey{}, fault.EnrolmentInvalid.Errorf("the attestation key: %w", err)
	}
	a := public.ObjectAttributes
	for _, rule := range []struct {
		kept bool
		name string
	}{
		{a.FixedTPM, "fixedTPM"}, {a.FixedParent, "fixedParent"}, {a.SensitiveDataOrigin, "sensitiveDataOrigin"},
		{a.Restricted, "restricted"}, {a.SignEncrypt && !a.Decrypt, "for signing alone"}, {public.NameAlg == tpm2.TPMAlgSHA256, "named by SHA-256"},
	} {
		if !rule.kept {
			return nil, keys.PublicKey{}, fault.EnrolmentInvalid.Errorf("the attestation key is not %s", rule.name)
		}
	}
	return ek, ak, nil
}

// Answer encrypts the AK's certificate to the TPM that has both keys of r. It needs no TPM.
func (r *Request) Answer(certificate []byte) (*Reply, error) {
	ek, _, err := r.Check()
	if err != nil {
		return nil, err
	}
	// Check has seen that neither fails.
	_, ekPublic, _ := endorsementKey(ek)
	akPublic, _, _ := parseKey(r.AKPublic)
	// The name covers the AK's attributes, so the TPM confirms those too.
	name, err := tpm2.ObjectName(akPublic)
	if err != nil {
		return nil, err
	}
	recipient, err := tpm2.ImportEncapsulationKey(&ekPublic)
	if err != nil {
		return nil, err
	}
	secret := make([]byte, 32)
	rand.Read(secret)
	reply := &Reply{Request: *r}
	if reply.Credential, reply.Seed, err = tpm2.CreateCredential(rand.Reader, recipient, name.Buffer, secret); err != nil {
		return nil, err
	}
	aead, err := newAEAD(secret)
	if err != nil {
		return nil, err
	}
	reply.Certificate = aead.Seal(nil, nil, certificate, nil) //nolint:gosec // this AEAD draws its own nonce
	return reply, nil
}

// Open returns the certificate that a reply holds for the attestation key k.
func (k *Key) Open(reply *Reply) (*x509.Certificate, error) {
	if !bytes.Equal(reply.AKPublic, k.blob.Public) || len(reply.Credential) == 0 {
		return nil, fault.EnrolmentInvalid.Errorf("the file is not a CA's reply to this home's request")
	}
	ek, _, err := reply.Check()
	if err != nil {
		return nil, err
	}
	template, _, _ := endorsementKey(ek)
	secret, err := k.activate(template, reply.Credential, reply.Seed)
	if err != nil {
		return nil, err
	}
	certificate, err := decrypt(secret, reply.Certificate)
	if err != nil {
		return nil, fault.EnrolmentInvalid.Errorf("the reply is damaged: %w", err)
	}
	if named, err := keys.FromCrypto(certificate.PublicKey); err != nil || named != k.public {
		return nil, fault.EnrolmentInvalid.Errorf("the certificate in the reply is for another key")
	}
	return certificate, nil
}

func decrypt(secret, encrypted []byte) (*x509.Certificate, error) {
	aead, err := newAEAD(secret)
	if err != nil {
		return nil, err
	}
	der, err := aead.Open(nil, nil, encrypted, nil)
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}

func newAEAD(key []byte) (cipher.AEAD, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}
