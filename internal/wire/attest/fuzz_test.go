package attest_test

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/crypto/ocsp"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/attest/attesttest"
)

func FuzzEnvelope(f *testing.F) {
	b := newBench(f)
	for _, format := range formats {
		f.Add(b.attest(format, listedAt(leafCRL)).JSON())
	}
	b.policy.Roots[attest.TPM2] = attesttest.NewCA().Pool()
	delete(b.policy.Roots, attest.WebAuthnPacked)
	delete(b.policy.Roots, attest.AppleSecureEnclave)
	f.Fuzz(func(t *testing.T, envelope []byte) {
		r := b.verifier().Verify(t.Context(), envelope, b.binding)
		require.NotEqual(t, attest.Verified, r.Outcome)
		require.NotEmpty(t, r.Detail)
		require.Zero(t, b.fetches.Load())
	})
}

// The attestation key signs whatever the fuzzer makes, so that all of it is parsed.
func FuzzTPMStructures(f *testing.F) {
	b := newBench(f)
	e := b.attest(attest.TPM2)
	sound := e.Bytes("pubArea")
	f.Add(e.Bytes("certInfo"), sound)
	f.Fuzz(func(t *testing.T, certInfo, pubArea []byte) {
		e.SignCertInfo(certInfo)
		e.Statement["pubArea"] = b64.Encode(pubArea)
		if b.verifier().Verify(t.Context(), e.JSON(), b.binding).Outcome == attest.Verified {
			require.Equal(t, sound, pubArea)
			require.True(t, bytes.Contains(certInfo, b.binding.Digest()))
		}
	})
}

// No change to the word that a certificate is revoked makes it good.
func FuzzRevocationData(f *testing.F) {
	b := newListedBench(f)
	e := b.attest(attest.TPM2, answeredFor, listedAt(leafCRL))
	f.Add(b.ca.CRL(attesttest.List(e.Leaf)))
	f.Add(b.answer(e.Leaf, b.ca, func(r *ocsp.Response) { r.Status = ocsp.Revoked }))
	f.Fuzz(func(t *testing.T, data []byte) {
		b.web.Store(leafCRL, data)
		b.web.Store(responder, data)
		require.NotEqual(t, attest.Verified, b.verifier().Verify(t.Context(), e.JSON(), b.binding).Outcome)
	})
}
