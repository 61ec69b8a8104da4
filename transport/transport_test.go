package transport_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/transport"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// serve starts a server with that certificate, or with httptest's own for nil.
func serve(t *testing.T, certificate *tls.Certificate) *httptest.Server {
	t.Helper()
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	if certificate != nil {
		server.TLS = &tls.Config{Certificates: []tls.Certificate{*certificate}}
	}
	server.StartTLS()
	t.Cleanup(server.Close)
	return server
}

func get(trust transport.Trust, address string) error {
	client := &http.Client{Transport: transport.NewRoundTripper(trust)}
	defer client.CloseIdleConnections()
	resp, err := client.Get(address)
	if err != nil {
		return err
	}
	return resp.Body.Close()
}

func TestARootKeyVouchesForItsListener(t *testing.T) {
	for _, alg := range []keys.Algorithm{keys.Ed25519, keys.ES256} {
		root, other := must(keys.Generate(alg)), must(keys.Generate(alg))
		issue := func(offset time.Duration) *tls.Certificate {
			return must(transport.NewCertificate(root, time.Now().Add(offset)))
		}
		pinned := transport.Trust{Key: root.Public()}
		stolen, forged := issue(0), issue(0)
		stolen.PrivateKey = issue(0).PrivateKey
		forged.Certificate[0][len(forged.Certificate[0])-2] ^= 1

		for name, c := range map[string]struct {
			certificate *tls.Certificate
			trust       transport.Trust
			want        fault.Code
		}{
			"the pinned key":      {issue(0), pinned, ""},
			"an hour ahead":       {issue(time.Hour), pinned, ""},
			"another key":         {issue(0), transport.Trust{Key: other.Public()}, fault.ServerUnverified},
			"no pin":              {issue(0), transport.Trust{}, fault.ServerUnverified},
			"a forged signature":  {forged, pinned, fault.ServerUnverified},
			"without its TLS key": {stolen, pinned, fault.Unreachable},
			"expired":             {issue(-25 * time.Hour), pinned, fault.ClockDisagreement},
			"from the future":     {issue(25 * time.Hour), pinned, fault.ClockDisagreement},
		} {
			assert.Equal(t, c.want, fault.CodeOf(get(c.trust, serve(t, c.certificate).URL)), "%v: %s", alg, name)
		}
	}
}

func TestACertificateForAnotherPurposeVouchesForNothing(t *testing.T) {
	root := must(keys.Generate(keys.Ed25519))
	secret := ed25519.NewKeyFromSeed(root.Seed())
	issuer := &x509.Certificate{Subject: pkix.Name{CommonName: must(identity.NewAID(root.Public())).String()}}
	for subject, want := range map[string]fault.Code{"parley listener": "", "mail": fault.ServerUnverified} {
		template := &x509.Certificate{Subject: pkix.Name{CommonName: subject}, NotAfter: time.Now().Add(time.Hour)}
		der := must(x509.CreateCertificate(rand.Reader, template, issuer, secret.Public(), secret))
		server := serve(t, &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: secret})
		assert.Equal(t, want, fault.CodeOf(get(transport.Trust{Key: root.Public()}, server.URL)), subject)
	}
}

func TestRootsCertifyAHostName(t *testing.T) {
	server := serve(t, nil)
	trust := transport.Trust{Roots: x509.NewCertPool()}
	require.ErrorIs(t, get(trust, server.URL), fault.ServerUnverified)
	trust.Roots.AddCert(server.Certificate())
	require.NoError(t, get(trust, server.URL))
	require.ErrorIs(t, get(trust, strings.Replace(server.URL, "127.0.0.1", "localhost", 1)), fault.ServerUnverified)
}

func TestAParleyThatIsNotPinnedIsExplained(t *testing.T) {
	server := serve(t, must(transport.NewCertificate(must(keys.Generate(keys.Ed25519)), time.Now())))
	assert.Contains(t, fault.From(get(transport.Trust{}, server.URL)).Remedy(), "Pin it")
}

func TestAWrongPortIsExplained(t *testing.T) {
	plain := httptest.NewServer(http.NotFoundHandler())
	defer plain.Close()
	err := get(transport.Trust{}, "https://"+plain.Listener.Addr().String())
	require.ErrorIs(t, err, fault.Unreachable)
	require.ErrorContains(t, err, "does not speak TLS")
}
