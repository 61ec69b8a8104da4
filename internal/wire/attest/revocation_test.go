package attest_test

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"math/big"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"golang.org/x/crypto/ocsp"

	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/attest/attesttest"
)

const leafCRL, rootCRL, responder = "http://ca.example/leaves.crl", "http://ca.example/root.crl", "http://ca.example/ocsp"

func listedAt(url string) attesttest.Edit {
	return func(c *x509.Certificate) { c.CRLDistributionPoints = []string{url} }
}

func answeredFor(c *x509.Certificate) { c.OCSPServer = []string{responder} }

// newListedBench has a CRL that names nobody at each level.
func newListedBench(t testing.TB) *bench {
	b := newBench(t)
	b.ca = b.root.Sub(listedAt(rootCRL))
	b.web.Store(rootCRL, b.root.CRL(attesttest.List()))
	b.web.Store(leafCRL, b.ca.CRL(attesttest.List()))
	return b
}

// answer is signer's word that cert is good, unless it is edited.
func (b *bench) answer(cert *x509.Certificate, signer *attesttest.CA, edit func(*ocsp.Response)) []byte {
	r := ocsp.Response{SerialNumber: cert.SerialNumber, ThisUpdate: time.Now().Add(-time.Minute), NextUpdate: time.Now().Add(time.Hour), Certificate: signer.Cert}
	edit(&r)
	return must(ocsp.CreateResponse(b.ca.Cert, signer.Cert, r, signer.Key))
}

func TestRevocationByCRL(t *testing.T) {
	for _, format := range formats {
		b := newListedBench(t)
		e := b.attest(format, listedAt(leafCRL))
		r := b.expect(e, attest.Verified, "")
		assert.Equal(t, attest.Live, r.Revocation)
		assert.WithinDuration(t, time.Now().Add(attest.DefaultCacheTime), r.Until, time.Minute)

		b.policy.UnsafeFailOpen = true // which excuses no revocation
		b.web.Store(leafCRL, pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: b.ca.CRL(attesttest.List(e.Leaf))}))
		r = b.expect(e, attest.ChainRevoked, `from "intermediate" is revoked`)
		assert.Equal(t, attest.Revoked, r.Revocation)
		assert.Equal(t, "crl", r.Source)

		b.fetches.Store(0)
		b.web.Store(rootCRL, b.root.CRL(attesttest.List(b.ca.Cert)))
		b.expect(e, attest.ChainRevoked, `from "root" is revoked`)
		assert.EqualValues(t, 1, b.fetches.Load(), "a revoked CA's URL is not fetched")
	}
}

func TestUnusableCRLs(t *testing.T) {
	b := newListedBench(t)
	e := b.attest(attest.TPM2, listedAt(leafCRL))
	edited := func(edit func(*x509.RevocationList)) []byte {
		list := attesttest.List()
		edit(list)
		return b.ca.CRL(list)
	}
	extended := func(id int, value []byte) []byte {
		return edited(func(l *x509.RevocationList) {
			l.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, id}, Critical: true, Value: value}}
		})
	}
	scoped := func(url string, flags ...byte) []byte {
		n := byte(len(url))
		return extended(28, append(append([]byte{0x30, n + 6 + byte(len(flags)), 0xa0, n + 4, 0xa0, n + 2, 0x86, n}, url...), flags...))
	}
	for detail, crl := range map[string][]byte{
		"not signed by":      b.root.Sub().CRL(attesttest.List()),
		"is not signed":      b.root.CRL(attesttest.List()),
		"out of date":        edited(func(l *x509.RevocationList) { l.NextUpdate = time.Now().Add(-time.Second) }),
		"in the future":      edited(func(l *x509.RevocationList) { l.ThisUpdate = time.Now().Add(time.Hour) }),
		"SHA-1":              edited(func(l *x509.RevocationList) { l.SignatureAlgorithm = x509.ECDSAWithSHA1 }),
		"critical extension": extended(27, []byte{2, 1, 1}),
		"distribution point": scoped(rootCRL),
		"indirect":           scoped(leafCRL, 0x84, 1, 0xff),
		"another kind":       scoped(leafCRL, 0x82, 1, 0xff),
		"malformed":          b.ca.CRL(attesttest.List())[:50],
	} {
		b.web.Store(leafCRL, crl)
		b.policy.UnsafeFailOpen = false
		b.expect(e, attest.RevocationUnavailable, detail)
		b.policy.UnsafeFailOpen = true
		assert.Equal(t, attest.ErrorSkipped, b.expect(e, attest.Verified, detail).Revocation)
	}
	b.web.Store(leafCRL, scoped(leafCRL, 0x81, 1, 0xff))
	assert.Equal(t, attest.Live, b.expect(e, attest.Verified, "").Revocation)
}

func TestRevocationByOCSP(t *testing.T) {
	b := newListedBench(t)
	e := b.attest(attest.WebAuthnPacked, answeredFor)
	delegate := func(ca *attesttest.CA, edits ...attesttest.Edit) *attesttest.CA {
		key := attesttest.NewKey()
		edits = append(edits, func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning} })
		return &attesttest.CA{Key: key, Cert: ca.Issue("responder", key.Public(), edits...)}
	}
	good, revoked := func(*ocsp.Response) {}, func(r *ocsp.Response) { r.Status = ocsp.Revoked }
	for _, signer := range []*attesttest.CA{b.ca, delegate(b.ca)} {
		b.web.Store(responder, b.answer(e.Leaf, signer, good))
		assert.Equal(t, attest.Live, b.expect(e, attest.Verified, "").Revocation)
		b.web.Store(responder, b.answer(e.Leaf, signer, revoked))
		assert.Equal(t, "ocsp", b.expect(e, attest.ChainRevoked, "is revoked").Source)
	}
	for _, signer := range []*attesttest.CA{
		{Cert: e.Leaf, Key: e.Signer}, b.root.Sub(), delegate(b.root.Sub()),
		delegate(b.ca, func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) }),
	} {
		b.web.Store(responder, b.answer(e.Leaf, signer, good))
		b.expect(e, attest.RevocationUnavailable, "not signed by")
		b.web.Store(responder, b.answer(e.Leaf, signer, func(r *ocsp.Response) { r.Certificate = nil }))
		b.expect(e, attest.RevocationUnavailable, "not signed by")
	}
	for detail, edit := range map[string]func(*ocsp.Response){
		"out of date":   func(r *ocsp.Response) { r.NextUpdate = time.Now().Add(-time.Second) },
		"date since":    func(r *ocsp.Response) { r.ThisUpdate, r.NextUpdate = time.Now().Add(-2*time.Hour), time.Time{} },
		"does not know": func(r *ocsp.Response) { r.Status = ocsp.Unknown },
		"no response":   func(r *ocsp.Response) { r.SerialNumber = big.NewInt(7) },
	} {
		b.web.Store(responder, b.answer(e.Leaf, b.ca, edit))
		b.expect(e, attest.RevocationUnavailable, detail)
	}

	b.web.Delete(responder)
	e = b.attest(attest.TPM2, answeredFor, listedAt(leafCRL))
	assert.Equal(t, "crl", b.expect(e, attest.Verified, "").Source, "the CRL stands in for a responder that is down")
}

func TestRevocationCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newListedBench(t)
		v, e := b.verifier(), b.attest(attest.TPM2, listedAt(leafCRL))
		after := func(d time.Duration) attest.Outcome {
			time.Sleep(d)
			defer synctest.Wait()
			return v.Verify(t.Context(), e.JSON(), b.binding).Outcome
		}
		var callers sync.WaitGroup
		for range 20 {
			other := b.attest(attest.TPM2, listedAt(leafCRL)).JSON()
			callers.Go(func() { assert.Equal(t, attest.Live, v.Verify(t.Context(), other, b.binding).Revocation) })
		}
		callers.Wait()
		assert.EqualValues(t, 2, b.fetches.Load(), "all callers share each CRL")

		b.web.Delete(leafCRL)
		assert.Equal(t, attest.Verified, after(6*time.Minute))
		assert.Equal(t, attest.Verified, after(time.Minute), "a failed renewal leaves the answer")
		assert.Equal(t, attest.RevocationUnavailable, after(3*time.Minute))
		b.fetches.Store(0)
		assert.Equal(t, attest.RevocationUnavailable, after(time.Second))
		assert.Zero(t, b.fetches.Load(), "a failure is remembered")

		b.web.Store(leafCRL, b.ca.CRL(attesttest.List()))
		assert.Equal(t, attest.Verified, after(10*time.Second))
		b.web.Store(leafCRL, b.ca.CRL(attesttest.List(e.Leaf)))
		assert.Equal(t, attest.ChainRevoked, after(attest.DefaultCacheTime))
		assert.Equal(t, attest.ChainInvalid, after(24*time.Hour))
	})
}

func TestAResultEndsWithItsEvidence(t *testing.T) {
	b := newListedBench(t)
	list := attesttest.List()
	list.NextUpdate = time.Now().Add(2 * time.Minute).Truncate(time.Second)
	b.web.Store(leafCRL, b.ca.CRL(list))
	assert.WithinDuration(t, list.NextUpdate, b.expect(b.attest(attest.TPM2, listedAt(leafCRL)), attest.Verified, "").Until, 0)

	b.ca = b.root.Sub(func(c *x509.Certificate) { c.NotAfter = time.Now().Add(time.Minute) })
	assert.Equal(t, b.ca.Cert.NotAfter, b.expect(b.attest(attest.TPM2), attest.Verified, "").Until)
}
