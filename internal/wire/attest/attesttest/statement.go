package attesttest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"encoding/json"

	"github.com/google/go-tpm/tpm2"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/wire/attest"
)

// An Envelope can be changed before it is sent.
type Envelope struct {
	Format    attest.Format  `json:"format"`
	Challenge string         `json:"challenge"`
	Statement map[string]any `json:"statement"`

	Leaf *x509.Certificate `json:"-"`
	// Signer is the leaf's key.
	Signer crypto.Signer `json:"-"`
}

// JSON returns e as it travels.
func (e *Envelope) JSON() []byte { return must(json.Marshal(e)) }

// Bytes returns a binary member of the statement.
func (e *Envelope) Bytes(name string) []byte { return must(b64.Decode(e.Statement[name].(string))) }

// ForAttestationKey gives a certificate the extended key usage of a TPM's attestation key.
func ForAttestationKey(c *x509.Certificate) {
	c.UnknownExtKeyUsage = []asn1.ObjectIdentifier{{2, 23, 133, 8, 3}}
}

// Attest returns a sound envelope for b. key is the private half of b.Key, which tpm2 does not need.
func (ca *CA) Attest(format attest.Format, b attest.Binding, key crypto.Signer, edits ...Edit) *Envelope {
	if format == attest.TPM2 {
		key, edits = NewKey(), append([]Edit{ForAttestationKey}, edits...)
	}
	e := &Envelope{Format: format, Challenge: b.Challenge(), Leaf: ca.Issue("leaf", key.Public(), edits...), Signer: key}
	chain := []string{b64.Encode(e.Leaf.Raw)}
	for _, cert := range ca.Chain {
		chain = append(chain, b64.Encode(cert.Raw))
	}
	switch format {
	case attest.AppleSecureEnclave:
		e.Statement = map[string]any{"attestation_chain": chain, "signature": e.sign(b.Digest())}
	case attest.WebAuthnPacked:
		e.Statement = map[string]any{"alg": -7, "x5c": chain, "sig": e.sign(b.Digest())}
	default:
		e.Statement = map[string]any{"ver": "2.0", "alg": -7, "x5c": chain}
		e.Certify(PubArea(b.Key.Crypto()), b.Digest())
	}
	return e
}

func (e *Envelope) sign(message []byte) string {
	sum := sha256.Sum256(message)
	return b64.Encode(must(e.Signer.Sign(rand.Reader, sum[:], crypto.SHA256)))
}

// PubArea describes a P-256 or RSA key as one that cannot leave its TPM.
func PubArea(key crypto.PublicKey) tpm2.TPMTPublic {
	public := tpm2.TPMTPublic{
		NameAlg:          tpm2.TPMAlgSHA256,
		ObjectAttributes: tpm2.TPMAObject{FixedTPM: true, FixedParent: true, SensitiveDataOrigin: true, SignEncrypt: true},
	}
	if key, ok := key.(*rsa.PublicKey); ok {
		public.Type = tpm2.TPMAlgRSA
		public.Parameters = tpm2.NewTPMUPublicParms(public.Type, &tpm2.TPMSRSAParms{KeyBits: tpm2.TPMKeyBits(key.N.BitLen())})
		public.Unique = tpm2.NewTPMUPublicID(public.Type, &tpm2.TPM2BPublicKeyRSA{Buffer: key.N.Bytes()})
		return public
	}
	point := must(key.(*ecdsa.PublicKey).Bytes())
	public.Type = tpm2.TPMAlgECC
	public.Parameters = tpm2.NewTPMUPublicParms(public.Type, &tpm2.TPMSECCParms{CurveID: tpm2.TPMECCNistP256})
	public.Unique = tpm2.NewTPMUPublicID(public.Type, &tpm2.TPMSECCPoint{
		X: tpm2.TPM2BECCParameter{Buffer: point[1:33]}, Y: tpm2.TPM2BECCParameter{Buffer: point[33:]},
	})
	return public
}

// Certify has a tpm2 envelope certify public.
func (e *Envelope) Certify(public tpm2.TPMTPublic, extraData []byte) {
	e.Statement["pubArea"] = b64.Encode(tpm2.Marshal(public))
	e.SignCertInfo(tpm2.Marshal(tpm2.TPMSAttest{
		Magic: tpm2.TPMGeneratedValue, Type: tpm2.TPMSTAttestCertify, ExtraData: tpm2.TPM2BData{Buffer: extraData},
		Attested: tpm2.NewTPMUAttest(tpm2.TPMSTAttestCertify, &tpm2.TPMSCertifyInfo{Name: *must(tpm2.ObjectName(&public))}),
	}))
}

// SignCertInfo has a tpm2 envelope's attestation key sign anything.
func (e *Envelope) SignCertInfo(certInfo []byte) {
	e.Statement["certInfo"], e.Statement["sig"] = b64.Encode(certInfo), e.sign(certInfo)
}
