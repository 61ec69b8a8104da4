//go:build !windows

package tpm

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"os"
	"slices"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv/swtpm"
)

func certificateOf(key crypto.PublicKey) []byte {
	issuer := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	return must(x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, key, issuer))
}

// eccEKCertificate is for the P-256 EK as tpm2-tools derives it. swtpm_setup makes none.
func eccEKCertificate(b *bench) []byte {
	b.Tool("createek -G ecc -c ek.ctx -f der -u ek.der")
	return certificateOf(must(x509.ParsePKIXPublicKey(must(os.ReadFile(b.File("ek.der"))))))
}

func TestOnlyTheRequestingTPMOpensAReply(t *testing.T) {
	t.Parallel()
	b, other := benchOn(t, swtpm.NewCertified(t)), newBench(t)
	ak, othersAK := must(b.key.device.NewAttestationKey()), must(other.key.device.NewAttestationKey())
	stored := must(b.key.device.EKCertificate())
	assert.Equal(t, b.Tool("nvread 0x01c00002"), string(stored))
	require.ErrorIs(t, errOf(other.key.device.EKCertificate()), fault.EKUntrusted)

	for _, ek := range [][]byte{stored, eccEKCertificate(b)} {
		certificate := certificateOf(ak.Public().Crypto())
		reply := must(must(ak.Request(ek)).Answer(certificate))
		assert.Equal(t, certificate, must(ak.Open(reply)).Raw)

		// A real TPM's EK certificate, beside a key from elsewhere.
		borrowed := must(must(othersAK.Request(ek)).Answer(certificateOf(othersAK.Public().Crypto())))
		require.ErrorIs(t, errOf(othersAK.Open(borrowed)), fault.EnrolmentInvalid)
		borrowed.AKPublic = ak.blob.Public
		require.ErrorIs(t, errOf(ak.Open(borrowed)), tpm2.TPMRCIntegrity)

		reply.Certificate[20] ^= 1
		require.ErrorContains(t, errOf(ak.Open(reply)), "damaged")
		require.ErrorContains(t, errOf(ak.Open(must(reply.Answer(certificateOf(b.key.Public().Crypto()))))), "another key")
	}
	assert.Empty(t, slices.Concat(b.Loaded(), other.Loaded()))
	requireSigns(t, other.key)

	b.Tool("changeauth -c endorsement secret")
	err := errOf(ak.Open(must(must(ak.Request(stored)).Answer(nil))))
	require.ErrorIs(t, err, fault.TPMOwnerPassword)
	assert.Contains(t, fault.From(err).Remedy(), "-c endorsement")
}

func TestPaddedP256EKCertificate(t *testing.T) {
	b := newBench(t)
	certificate := eccEKCertificate(b)
	b.put("padded", append(slices.Clone(certificate), make([]byte, 1000-len(certificate))...))
	b.Tool("nvdefine 0x01c0000a -C p -s 1000 -a ppwrite|ppread|authread|no_da|platformcreate", "nvwrite 0x01c0000a -C p -i padded")
	assert.Equal(t, certificate, must(b.key.device.EKCertificate()))
}

func TestAttestationKeyMustBeFit(t *testing.T) {
	b := newBench(t)
	ak := must(b.key.device.NewAttestationKey())
	ek := eccEKCertificate(b)
	for want, spoil := range map[string]func(*tpm2.TPMTPublic){
		"fixedTPM":            func(p *tpm2.TPMTPublic) { p.ObjectAttributes.FixedTPM = false },
		"fixedParent":         func(p *tpm2.TPMTPublic) { p.ObjectAttributes.FixedParent = false },
		"sensitiveDataOrigin": func(p *tpm2.TPMTPublic) { p.ObjectAttributes.SensitiveDataOrigin = false },
		"restricted":          func(p *tpm2.TPMTPublic) { p.ObjectAttributes.Restricted = false },
		"signing alone":       func(p *tpm2.TPMTPublic) { p.ObjectAttributes.Decrypt = true },
		"SHA-256":             func(p *tpm2.TPMTPublic) { p.NameAlg = tpm2.TPMAlgSHA1 },
		"P-256":               func(p *tpm2.TPMTPublic) { *p = tpm2.RSAEKTemplate },
	} {
		public, _, _ := parseKey(ak.blob.Public)
		spoil(public)
		err := errOf((&Request{enrolmentVersion, ek, tpm2.Marshal(public)}).Answer(nil))
		require.ErrorIs(t, err, fault.EnrolmentInvalid)
		require.ErrorContains(t, err, want)
	}
	require.ErrorIs(t, errOf(ak.Sign([]byte("a made-up certification"))), tpm2.TPMRCTicket)
}

func FuzzParse(f *testing.F) {
	f.Add(must(json.Marshal(Reply{Request: Request{enrolmentVersion, certificateOf(make(ed25519.PublicKey, 32)), tpm2.Marshal(attestationTemplate)}})))
	f.Add([]byte(`{"version":2}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		reply, err := Parse[Reply](data)
		if err == nil {
			_, _, err = reply.Check()
		}
		if err != nil {
			require.ErrorIs(t, err, fault.EnrolmentInvalid)
		}
	})
}
