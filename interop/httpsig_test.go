package interop_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/localapi"
)

// A verdict is the answer of node/httpsig_verify.cjs, with the request that it judged.
type verdict struct {
	Verified        bool
	Error, Identity string
	Request         request
}

// loopbackCertificate returns the PEM of a self-signed certificate for
// 127.0.0.1, and of its key.
func loopbackCertificate(t *testing.T) (cert, key []byte) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: time.Now().Add(time.Hour)}
	cert, err = x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	require.NoError(t, err)
	key, err = x509.MarshalPKCS8PrivateKey(private)
	require.NoError(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})
}

// startVerifier returns the origin of a verifying service, a file with its
// certificate, and a client that trusts it.
func startVerifier(t *testing.T, scheme string) (origin, ca string, client *http.Client) {
	cert, key := loopbackCertificate(t)
	var args []string
	if scheme == "https" {
		args = []string{writeFile(t, slices.Concat(cert, key))}
	}
	roots := x509.NewCertPool()
	require.True(t, roots.AppendCertsFromPEM(cert))
	client = &http.Client{Timeout: peerTimeout, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}}
	return scheme + "://" + serve(t, node(t, "httpsig_verify.cjs", args...)), writeFile(t, cert), client
}

// alterations each change one signed part of a POST to /notes?tag=owls.
var alterations = map[string]func(*request){
	"method":       func(r *request) { r.Method = http.MethodPut },
	"path":         func(r *request) { r.URL = strings.Replace(r.URL, "/notes", "/votes", 1) },
	"query":        func(r *request) { r.URL = strings.Replace(r.URL, "owls", "bats", 1) },
	"body":         func(r *request) { r.Body = strings.ToUpper(r.Body) },
	"content type": func(r *request) { r.Headers["content-type"] = "text/html" },
}

func (r request) altered(alter func(*request)) request {
	r.Headers = maps.Clone(r.Headers)
	alter(&r)
	return r
}

func TestHellocoopVerifiesParley(t *testing.T) {
	for _, scheme := range []string{"http", "https"} {
		t.Run(scheme, func(t *testing.T) {
			origin, ca, client := startVerifier(t, scheme)
			eachSuite(t, func(t *testing.T, suite string) {
				bob := newSidecar(t, suite).Configure("ca: [%q]", ca).Start()
				judge := func(r request) (v verdict) {
					r.sendBy(t, client).decode(t, &v)
					return v
				}
				call := func(target string, flags ...string) request {
					var v verdict
					bob.JSON(&v, append([]string{"call", origin + target}, flags...)...)
					assert.True(t, v.Verified, "%s: %s", target, v.Error)
					assert.Equal(t, "urn:jkt:sha-256:"+bob.Status.JKT, v.Identity)
					return v.Request
				}

				for _, target := range []string{"", "/search", "/search?q=owls", "/a%2Fb/é?q=snowy%20owl&x=%2f|+"} {
					call(target)
				}
				sent := call("/notes?tag=owls", "-d", `{"text":"hoot"}`, "-H", "Authorization: Bearer example")
				assert.JSONEq(t, `{"text":"hoot"}`, sent.Body)
				require.True(t, judge(sent).Verified, "the control")
				for part, alter := range alterations {
					assert.False(t, judge(sent.altered(alter)).Verified, "another %s", part)
				}

				for _, r := range []request{
					{http.MethodGet, origin + "/search?q=owls", map[string]string{}, ""},
					{http.MethodPost, origin + "/notes?tag=owls", map[string]string{"Content-Type": "text/plain"}, "hoot"},
				} {
					v := judge(signedBy(t, bob, r))
					assert.True(t, v.Verified, "/v1/sign for %s: %s", r.Method, v.Error)
					assert.Equal(t, "urn:jkt:sha-256:"+bob.Status.JKT, v.Identity)
				}
			})
		})
	}
}

// signedBy adds to r the fields from /v1/sign.
func signedBy(t *testing.T, s *sidecar.Sidecar, r request) request {
	header := http.Header{}
	for name, value := range r.Headers {
		header.Set(name, value)
	}
	added, err := s.Client.Sign(t.Context(), localapi.Request{Method: r.Method, URL: r.URL, Headers: header, Body: []byte(r.Body)})
	require.NoError(t, err)
	return r.altered(func(r *request) { maps.Copy(r.Headers, added.Headers) })
}

// An unsigned is a request for node/httpsig_sign.cjs.
type unsigned struct {
	Method     string   `json:"method"`
	URL        string   `json:"url"`
	Body       string   `json:"body,omitempty"`
	Components []string `json:"components,omitempty"`
}

// hellocoopSign returns a new identity, and the requests as it signs them.
func hellocoopSign(t *testing.T, suite string, requests ...unsigned) (identity string, signed []request) {
	list, err := json.Marshal(requests)
	require.NoError(t, err)
	var result struct {
		Identity string
		Signed   []request
	}
	require.NoError(t, json.Unmarshal(output(t, node(t, "httpsig_sign.cjs", suite, string(list))), &result))
	require.Len(t, result.Signed, len(requests))
	return result.Identity, result.Signed
}

// startOpen runs a sidecar whose agent any signer may call, but for /private.
func startOpen(t *testing.T) (*sidecar.Sidecar, *sidecar.Agent) {
	agent := sidecar.NewAgent(t)
	bob := sidecar.New(t, "bob").Configure("tls: off\nroutes: [{path: /, access: open, min_tier: software}, {path: /private}]")
	return bob.Start("--upstream", agent.URL), agent
}

func covering(derived ...string) []string {
	return append(derived, "@method", "content-type", "signature-key")
}

func TestParleyVerifiesHellocoop(t *testing.T) {
	eachSuite(t, func(t *testing.T, suite string) {
		bob, agent := startOpen(t)
		notes := bob.URL() + "/notes?tag=owls"
		identity, signed := hellocoopSign(t, suite,
			unsigned{Method: http.MethodGet, URL: bob.URL() + "/search?q=owls"},
			unsigned{Method: http.MethodPost, URL: notes, Body: "hoot"},
			unsigned{http.MethodPost, notes, "hoot", covering("@authority", "@path", "@query")},
			unsigned{http.MethodPost, notes, "hoot", covering("@authority", "@request-target")},
			unsigned{http.MethodPost, notes, "hoot", covering("@target-uri")},
		)
		for _, r := range signed {
			echo := r.send(t).echo(t)
			assert.Equal(t, r.URL, bob.URL()+echo.Target)
			assert.Equal(t, r.Body, echo.Body)
			assert.Equal(t, identity, echo.Header.Get("Parley-Caller"))
			assert.Equal(t, "software", echo.Header.Get("Parley-Tier"))
			assert.Empty(t, echo.Header.Get("Parley-Grants"))
			assert.Equal(t, "REPLAY_DETECTED", r.send(t).Code, r.Headers["signature-input"])
		}
		assert.EqualValues(t, len(signed), agent.Calls.Load())
	})
}

func TestParleyRefusesAlteredHellocoopRequests(t *testing.T) {
	eachSuite(t, func(t *testing.T, suite string) {
		bob, agent := startOpen(t)
		_, signed := hellocoopSign(t, suite,
			unsigned{http.MethodPost, bob.URL() + "/notes?tag=owls", "hoot", covering("@authority", "@path", "@query")},
			unsigned{Method: http.MethodGet, URL: "http://other.example/search"},
			unsigned{Method: http.MethodGet, URL: bob.URL() + "/private"},
		)
		note, elsewhere, private := signed[0], signed[1], signed[2]

		for part, alter := range alterations {
			code := "invalid_signature"
			if part == "body" {
				code = "digest_mismatch"
			}
			assert.Equal(t, code, note.altered(alter).send(t).Code, "another %s", part)
		}
		elsewhere.URL = bob.URL() + "/search"
		assert.Equal(t, "invalid_signature", elsewhere.send(t).Code, "signed for another server")
		assert.Equal(t, "authentication_required", private.send(t).Code, "a route for peers")
		assert.Zero(t, agent.Calls.Load())

		assert.Equal(t, "hoot", note.send(t).echo(t).Body, "the original, after its altered copies")
	})
}
