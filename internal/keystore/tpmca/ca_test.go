package tpmca

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/json"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/keystore/tpm"
	"github.com/parley-agents/parley/internal/testenv/swtpm"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A maker certifies keys that are in no TPM, which a CA cannot tell.
type maker struct {
	key  *ecdsa.PrivateKey
	root *x509.Certificate
	ak   *tpm.Key
}

func newMaker(t *testing.T) *maker {
	m := &maker{key: must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), ak: must(tpm.At(swtpm.New(t).Path).NewAttestationKey())}
	root := &x509.Certificate{
		Subject: pkix.Name{CommonName: "maker"}, NotAfter: time.Now().Add(time.Hour), BasicConstraintsValid: true, IsCA: true,
	}
	m.root = must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, root, root, m.key.Public(), m.key))))
	return m
}

func (m *maker) request(edit func(*x509.Certificate)) *tpm.Request {
	ek := &x509.Certificate{
		Subject: pkix.Name{CommonName: "ek"}, NotAfter: m.root.NotAfter, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageKeyAgreement, UnknownExtKeyUsage: []asn1.ObjectIdentifier{oidEKCertificate},
	}
	edit(ek)
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	return must(m.ak.Request(must(x509.CreateCertificate(rand.Reader, ek, m.root, key.Public(), m.key))))
}

func (m *maker) terms() Terms {
	return Terms{Name: "machine", Makers: []*x509.Certificate{m.root}, Life: time.Hour}
}

func newCA(t *testing.T) Dir {
	ca := Dir(t.TempDir())
	require.NoError(t, ca.Init("ca", "", time.Now()))
	return ca
}

func sound(*x509.Certificate) {}

func TestEKCertificateIsChecked(t *testing.T) {
	ca, m := newCA(t), newMaker(t)
	for name, request := range map[string]*tpm.Request{
		"another maker of that name": newMaker(t).request(sound),
		"expired":                    m.request(func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) }),
		"a CA":                       m.request(func(c *x509.Certificate) { c.IsCA = true }),
		"a signing key":              m.request(func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageDigitalSignature }),
		"a TLS server": m.request(func(c *x509.Certificate) {
			c.UnknownExtKeyUsage, c.ExtKeyUsage = nil, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
		}),
		"an unknown critical extension": m.request(func(c *x509.Certificate) {
			c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 2, 3}, Critical: true}}
		}),
	} {
		_, _, err := ca.Certify(request, m.terms(), time.Now())
		require.ErrorIs(t, err, fault.EKUntrusted, name)
	}
	assert.Empty(t, must(ca.List()))

	_, issued, err := ca.Certify(m.request(sound), m.terms(), time.Now())
	require.NoError(t, err)
	assert.Equal(t, []Issued{issued}, must(ca.List()))
}

func TestNoRevocationIsLost(t *testing.T) {
	ca, m := newCA(t), newMaker(t)
	var operators sync.WaitGroup
	for range 5 {
		operators.Go(func() {
			_, issued, err := ca.Certify(m.request(sound), m.terms(), time.Now())
			assert.NoError(t, err)
			assert.NoError(t, ca.WriteCRL(time.Hour, time.Now(), "0"+strings.ToUpper(issued.Serial)))
		})
	}
	operators.Wait()
	require.ErrorIs(t, ca.WriteCRL(time.Hour, time.Now(), "1234"), fault.Usage)
	list := must(x509.ParseRevocationList(must(os.ReadFile(ca.CRLFile()))))
	require.NoError(t, list.CheckSignatureFrom(must(ca.read()).root))
	assert.Len(t, list.RevokedCertificateEntries, 5)
	assert.EqualValues(t, 5, list.Number.Int64())
}

func TestStateIsGuarded(t *testing.T) {
	ca := newCA(t)
	require.ErrorIs(t, ca.Init("again", "", time.Now()), fault.IdentityExists)
	for code, edit := range map[fault.Code]func(*state){
		fault.StateTooNew:  func(s *state) { s.Version++ },
		fault.StateDamaged: func(s *state) { s.Secret[31] ^= 1 },
	} {
		edited := newCA(t)
		s := must(edited.read())
		edit(s)
		require.NoError(t, os.WriteFile(edited.stateFile(), must(json.Marshal(s)), 0o600))
		require.ErrorIs(t, edited.WriteCRL(time.Hour, time.Now()), code)
	}
	require.NoError(t, os.Chmod(ca.stateFile(), 0o644))
	require.ErrorIs(t, ca.WriteCRL(time.Hour, time.Now()), fault.StateExposed)
}
