package attest_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/stretchr/testify/assert"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/attest/attesttest"
	"github.com/parley-agents/parley/keys"
)

var formats = []attest.Format{attest.TPM2, attest.WebAuthnPacked, attest.AppleSecureEnclave}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A bench is a key, a CA under a root that is trusted for all formats, and a web of URLs.
type bench struct {
	t        testing.TB
	root, ca *attesttest.CA
	key      crypto.Signer
	binding  attest.Binding
	policy   attest.Policy

	web     sync.Map
	fetches atomic.Int64
}

func newBench(t testing.TB) *bench {
	b := &bench{t: t, root: attesttest.NewCA(), policy: attest.Policy{Roots: map[attest.Format]*x509.CertPool{}}}
	b.ca = b.root.Sub()
	for _, format := range formats {
		b.policy.Roots[format] = b.root.Pool()
	}
	return b.withKey(attesttest.NewKey())
}

func (b *bench) withKey(key crypto.Signer) *bench {
	b.key = key
	b.binding = attest.Binding{Key: must(keys.FromCrypto(key.Public())), Issuer: "https://agent.example", Subject: "a", IssuedAt: 1}
	return b
}

func (b *bench) verifier() *attest.Verifier {
	return attest.NewVerifier(b.policy, time.Now, func(url string, _ []byte) ([]byte, error) {
		b.fetches.Add(1)
		if body, ok := b.web.Load(url); ok {
			return body.([]byte), nil
		}
		return nil, errors.New("down")
	})
}

func (b *bench) attest(format attest.Format, edits ...attesttest.Edit) *attesttest.Envelope {
	return b.ca.Attest(format, b.binding, b.key, edits...)
}

// expect verifies with an empty cache.
func (b *bench) expect(e *attesttest.Envelope, outcome attest.Outcome, detail string) attest.Result {
	b.t.Helper()
	r := b.verifier().Verify(b.t.Context(), e.JSON(), b.binding)
	assert.Equal(b.t, outcome, r.Outcome, "%s: %s", e.Format, r.Detail)
	assert.Contains(b.t, r.Detail, detail)
	assert.True(b.t, r.Until.After(time.Now()))
	return r
}

func TestChallengeOfTheFactSheet(t *testing.T) {
	b := attest.Binding{
		Key:    must(keys.ParseJWK([]byte(`{"kty":"OKP","crv":"Ed25519","x":"JrQLj5P_89iXES9-vFgrIy29clF9CC_oPPsw3c5D0bs"}`))),
		Issuer: "https://agent.example", Subject: "aauth:a@agent.example", IssuedAt: 1800000000,
	}
	assert.Equal(t, "83iD6UOlgXHG6BjPEcRnZJ3l6hAK-EHI3L6NNV-gX4w", b.Challenge())
	assert.Equal(t, "3cd418bfb3b5afc3c56e0a8220169361e0a9ba0f42d2d87baa77d8df5ebf9310", hex.EncodeToString(b.Digest()))
	assert.Equal(t, attest.Binding{Subject: "a"}.Challenge(), attest.Binding{Issuer: "a"}.Challenge(), "an absent claim adds nothing")
}

func TestBothSpellings(t *testing.T) {
	assert.Equal(t, []string{"", "unsupported_format", "revoked"}, []string{attest.Verified.Reason(), attest.FormatUnsupported.Reason(), attest.ChainRevoked.Reason()})
	assert.Equal(t, []string{"", "good", "revoked", "unknown"},
		[]string{attest.NotChecked.Status(), attest.Live.Status(), attest.Revoked.Status(), attest.ErrorSkipped.Status()})
}

func TestEnvelopes(t *testing.T) {
	b := newBench(t)
	with := func(rest string) string { return `{"challenge":"` + b.binding.Challenge() + `",` + rest + `}` }
	for text, want := range map[string]attest.Outcome{
		"": attest.NotPresent, "null": attest.NotPresent, "[]": attest.Malformed, "{}": attest.Malformed, `{"format":`: attest.Malformed,
		with(`"format":"tpm2","statement":[]`):                                               attest.Malformed,
		with(`"format":"tpm2","format":"x","statement":{}`):                                  attest.Malformed,
		with(`"format":"tpm2","statement":{}`):                                               attest.Malformed,
		with(`"format":"webauthn-packed","statement":{}`):                                    attest.Malformed,
		with(`"format":"apple-secure-enclave","statement":{"signature":"AA"}`):               attest.Malformed,
		with(`"format":"x","statement":{}`):                                                  attest.FormatUnsupported,
		with(`"format":"x","statement":{"x":"` + strings.Repeat("x", attest.MaxSize) + `"}`): attest.Malformed,
		`{"format":"x","challenge":"x","statement":{}}`:                                      attest.ChallengeMismatch,
	} {
		assert.Equal(t, want, b.verifier().Verify(t.Context(), []byte(text), b.binding).Outcome, "%.100s", text)
	}
}

func TestEveryFormat(t *testing.T) {
	for _, format := range formats {
		b := newBench(t)
		e := b.attest(format)
		r := b.expect(e, attest.Verified, "names no CRL")
		assert.Equal(t, attest.Result{Format: format, Outcome: attest.Verified, Revocation: attest.NotChecked, Detail: r.Detail, Until: e.Leaf.NotAfter}, r)

		signature, chain := "sig", "x5c"
		if format == attest.AppleSecureEnclave {
			signature, chain = "signature", "attestation_chain"
		}
		e.Statement[signature] = base64.StdEncoding.EncodeToString(e.Bytes(signature))
		b.expect(e, attest.Verified, "")
		e.Statement[signature] = "!"
		b.expect(e, attest.Malformed, "base64")

		e = b.attest(format, listedAt(leafCRL))
		e.Statement[signature] = newBench(t).attest(format).Statement[signature]
		b.expect(e, attest.SignatureInvalid, "not signed")
		e.Statement[chain] = e.Statement[chain].([]string)[:1]
		b.expect(e, attest.ChainInvalid, "unknown authority")
		e.Statement[chain] = slices.Repeat(e.Statement[chain].([]string), 6)
		assert.Contains(t, b.verifier().Verify(t.Context(), e.JSON(), b.binding).Detail, "1 to 5 certificates")

		e = b.attest(format, listedAt(leafCRL))
		b.binding.IssuedAt++
		b.expect(e, attest.ChallengeMismatch, "another iss")
		b.withKey(attesttest.NewKey()).expect(e, attest.KeyBindingFailed, "another key")
		assert.Zero(t, b.fetches.Load(), "a refused statement causes no fetch")
	}
}

func TestChains(t *testing.T) {
	forTLS := func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth} }
	expired := func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) }
	for _, format := range formats {
		b := newBench(t)
		for detail, edit := range map[string]attesttest.Edit{
			"is after":        expired,
			"is before":       func(c *x509.Certificate) { c.NotBefore = time.Now().Add(time.Hour) },
			"is a CA":         func(c *x509.Certificate) { c.IsCA = true },
			"does not allow":  func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageKeyAgreement },
			"another purpose": forTLS,
			"critical extension": func(c *x509.Certificate) {
				c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 2, 3}, Critical: true, Value: []byte{5, 0}}}
			},
		} {
			b.expect(b.attest(format, edit, listedAt(leafCRL)), attest.ChainInvalid, detail)
		}
		for _, b.ca = range []*attesttest.CA{
			attesttest.NewCA().Sub(), b.root.Sub(expired), b.root.Sub(forTLS),
			b.root.Sub(func(c *x509.Certificate) { c.IsCA = false }),
			b.root.Sub(func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageDigitalSignature }),
			b.root.Sub(func(c *x509.Certificate) { c.MaxPathLenZero = true }).Sub(),
		} {
			b.expect(b.attest(format, listedAt(leafCRL)), attest.ChainInvalid, "")
		}
		b.ca = b.root
		b.expect(b.attest(format), attest.Verified, "")
		delete(b.policy.Roots, format)
		b.expect(b.attest(format, listedAt(leafCRL)), attest.ChainInvalid, "no root is configured")
		assert.Zero(t, b.fetches.Load(), "a refused chain causes no fetch")
	}
}

func TestTPM2(t *testing.T) {
	b := newBench(t)
	for detail, edit := range map[string]func(*tpm2.TPMAObject){
		"fixedTPM":            func(a *tpm2.TPMAObject) { a.FixedTPM = false },
		"fixedParent":         func(a *tpm2.TPMAObject) { a.FixedParent = false },
		"sensitiveDataOrigin": func(a *tpm2.TPMAObject) { a.SensitiveDataOrigin = false },
		"cannot sign":         func(a *tpm2.TPMAObject) { a.SignEncrypt = false },
	} {
		e, public := b.attest(attest.TPM2), attesttest.PubArea(b.key.Public())
		sound := e.Statement["pubArea"]
		edit(&public.ObjectAttributes)
		e.Certify(public, b.binding.Digest())
		b.expect(e, attest.KeyBindingFailed, detail)
		e.Statement["pubArea"] = sound
		b.expect(e, attest.PubAreaMismatch, "another object")
	}

	e, public := b.attest(attest.TPM2), attesttest.PubArea(b.key.Public())
	e.Certify(public, make([]byte, 32))
	b.expect(e, attest.ChallengeMismatch, "certInfo")
	public.NameAlg = tpm2.TPMAlgSHA1
	e.Certify(public, b.binding.Digest())
	b.expect(e, attest.Malformed, "name algorithm")
	public.NameAlg = tpm2.TPMAlgSHA384
	e.Certify(public, b.binding.Digest())
	b.expect(e, attest.Verified, "")

	certInfo := e.Bytes("certInfo")
	for _, quote := range []byte{0x14, 0x18} {
		e.SignCertInfo(slices.Concat(certInfo[:5], []byte{quote}, certInfo[6:]))
		b.expect(e, attest.KeyBindingFailed, "quote")
	}
	e.SignCertInfo(slices.Concat([]byte{0}, certInfo[1:]))
	b.expect(e, attest.Malformed, "not generated by a TPM")
	e.Statement["alg"] = -257
	b.expect(e, attest.SignatureInvalid, "RS256")
	e.Statement["alg"] = -65535
	b.expect(e, attest.SignatureInvalid, "not supported")
	e.Statement["ver"] = "1.2"
	b.expect(e, attest.FormatUnsupported, "2.0")

	b.expect(b.attest(attest.TPM2, func(c *x509.Certificate) { c.UnknownExtKeyUsage = nil }), attest.ChainInvalid, "2.23.133.8.3")
	b.expect(b.attest(attest.TPM2, func(c *x509.Certificate) {
		maker := must(asn1.Marshal(pkix.Name{CommonName: "id:00001014"}.ToRDNSequence()))
		names := must(asn1.Marshal([]asn1.RawValue{{Class: asn1.ClassContextSpecific, Tag: 4, IsCompound: true, Bytes: maker}}))
		c.Subject, c.ExtraExtensions = pkix.Name{}, []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 17}, Critical: true, Value: names}}
	}), attest.Verified, "")
}

func TestTruncatedAndOverlongStructures(t *testing.T) {
	for _, key := range []crypto.Signer{attesttest.NewKey(), must(rsa.GenerateKey(rand.Reader, 2048))} {
		b := newBench(t).withKey(key)
		b.ca = b.root
		e := b.attest(attest.TPM2)
		b.expect(e, attest.Verified, "")
		certInfo, pubArea := e.Bytes("certInfo"), e.Bytes("pubArea")
		for n := range len(certInfo) {
			e.SignCertInfo(certInfo[:n])
			b.expect(e, attest.Malformed, "certInfo")
		}
		e.SignCertInfo(append(certInfo, 0))
		b.expect(e, attest.Malformed, "left over")
		e.SignCertInfo(certInfo)
		for n := range len(pubArea) {
			e.Statement["pubArea"] = b64.Encode(pubArea[:n])
			b.expect(e, attest.Malformed, "pubArea")
		}
		e.Statement["pubArea"] = b64.Encode(append(pubArea, 0))
		b.expect(e, attest.Malformed, "left over")
		e.Statement["x5c"] = []string{b64.Encode(e.Leaf.Raw[:100])}
		b.expect(e, attest.ChainInvalid, "certificate 1")
	}
}

func TestAAGUIDs(t *testing.T) {
	b := newBench(t)
	model := func(id string) attesttest.Edit {
		return func(c *x509.Certificate) {
			c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 45724, 1, 1, 4}, Value: must(asn1.Marshal([]byte(id)))}}
		}
	}
	b.policy.AAGUIDs = []string{"6a6a6a6a-6b6b-6c6c-6d6d-6e6e6e6e6e6e"}
	b.expect(b.attest(attest.WebAuthnPacked), attest.AAGUIDNotTrusted, "not listed")
	b.expect(b.attest(attest.WebAuthnPacked, model("jjjj")), attest.AAGUIDNotTrusted, "not listed")
	b.expect(b.attest(attest.WebAuthnPacked, model("jjjjkkllmmnnnnno")), attest.AAGUIDNotTrusted, "6e6f")
	e := b.attest(attest.WebAuthnPacked, model("jjjjkkllmmnnnnnn"))
	b.expect(e, attest.Verified, "")
	e.Statement["ecdaaKeyId"] = "AA"
	b.expect(e, attest.SignatureInvalid, "ECDAA")
}

func TestAlgorithms(t *testing.T) {
	p384, rsaKey := must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)), must(rsa.GenerateKey(rand.Reader, 2048))
	for alg, c := range map[int]struct {
		key  crypto.Signer
		opts crypto.SignerOpts
	}{-35: {p384, crypto.SHA384}, -257: {rsaKey, crypto.SHA256}, -37: {rsaKey, &rsa.PSSOptions{SaltLength: 32, Hash: crypto.SHA256}}} {
		b := newBench(t).withKey(c.key)
		b.expect(b.attest(attest.AppleSecureEnclave), attest.ChainInvalid, "P-256")
		e, h := b.attest(attest.WebAuthnPacked), c.opts.HashFunc().New()
		b.expect(e, attest.SignatureInvalid, "ES256")
		h.Write(b.binding.Digest())
		e.Statement["alg"], e.Statement["sig"] = alg, b64.Encode(must(c.key.Sign(rand.Reader, h.Sum(nil), c.opts)))
		b.expect(e, attest.Verified, "")
	}
}
