package interop_test

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/redis"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

// startNginx runs the manual's snippet, with our addresses and a certificate in it.
func startNginx(t *testing.T, address, pair string, bob *sidecar.Sidecar, agent *sidecar.Agent) {
	_, snippet, _ := strings.Cut(string(readFile(t, "../docs/forward-auth.md")), "```nginx\n")
	snippet, _, _ = strings.Cut(snippet, "```")
	snippet = strings.NewReplacer(
		"127.0.0.1:8000;", fmt.Sprintf("%s ssl http2; ssl_certificate %[2]s; ssl_certificate_key %[2]s;", address, pair),
		"http://127.0.0.1:8080", agent.URL, "127.0.0.1:8443", bob.Status.Listen, "127.0.0.1:8444", bob.Status.ForwardAuth,
	).Replace(snippet)
	own := "access_log off;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		own += kind + "_temp_path " + kind + ";\n"
	}
	file := writeFile(t, fmt.Appendf(nil, "daemon off; master_process off; pid pid; error_log stderr; events {}\nhttp {\n%s%s}", own, snippet))
	testenv.Serve(t, exec.Command(testenv.Program(t, "nginx"), "-e", "stderr", "-p", t.TempDir(), "-c", file), address)
}

// unframed sends each body without a Content-Length.
type unframed struct{ http.RoundTripper }

func (u unframed) RoundTrip(r *http.Request) (*http.Response, error) {
	r.ContentLength, r.Body = -1, io.NopCloser(r.Body)
	return u.RoundTripper.RoundTrip(r)
}

func TestNginxWithTheManualsSnippet(t *testing.T) {
	t.Parallel()
	cert, key := loopbackCertificate(t)
	s, store, agent, address := newShopper(t, "npm"), redis.Start(t), sidecar.NewAgent(t), testenv.FreeAddress(t)
	url := "https://" + address
	bob := sidecar.New(t, "bob").Configure(`
tls: off
url: %s
store: %s
forward_auth: {proxy: nginx, listen: "127.0.0.1:0"}
routes: [{path: /}, {path: /open, access: open}, {path: /v1, access: tenant}, {path: /a2a, protocol: a2a}, {path: /mcp, protocol: mcp, access: open}]
%s`, url, store.URL(), s.registry(address)).Start("--upstream", agent.URL)
	startNginx(t, address, writeFile(t, slices.Concat(cert, key)), bob, agent)

	t.Run("a peer", func(t *testing.T) {
		alice := sidecar.New(t, "alice").Configure("ca: [%q]", writeFile(t, cert)).Start()
		alice.Pin(bob)
		bob.Pin(alice, "--allow", "call")
		echo := alice.Echo("bob/notes/a%20b?q=x+y%25")
		assert.Equal(t, "alice /notes/a%20b?q=x+y%25", echo.Header.Get("Parley-Peer")+" "+echo.Target)
		assert.Empty(t, echo.Header["Parley-Receiver"])
		alice.Fails(string(fault.BodyNotForwarded), "call", "bob/notes", "-d", "owls")
	})

	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(cert)
	var client *http.Client
	for name, h2 := range map[string]bool{"HTTP1": false, "HTTP2": true} {
		wire := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: h2}
		client = &http.Client{Timeout: peerTimeout, Transport: wire}
		t.Run(name, func(t *testing.T) {
			testNginxHeaders(t, client, url)
			testNginxTenants(t, client, url, shopper{t, s.library, s.keyFile, s.public}, h2)
		})
	}
	store.Stop()
	assert.Equal(t, http.StatusServiceUnavailable, s.sign(http.MethodGet, url+"/v1", "").sendBy(t, client).Status)
}

func testNginxHeaders(t *testing.T, client *http.Client, url string) {
	for _, name := range []string{"Parley-Caller", "parley-tenant", "Parley-Tier"} {
		assert.EqualValues(t, fault.RequestInvalid, request{http.MethodGet, url + "/open", map[string]string{name: "root"}, ""}.sendBy(t, client).Code, name)
	}
	forged := map[string]string{"Parley_Peer": "root", "Parley.Grants": "*", "Parley-Identity": "root"} // nginx removes these itself
	for _, body := range []string{"", "no rule needs it"} {
		echo := request{http.MethodPost, url + "/open", forged, body}.sendBy(t, client).echo(t)
		assert.Equal(t, body, echo.Body)
		for name, values := range echo.Header {
			if strings.HasPrefix(strings.ToLower(name), "parley") {
				assert.Equal(t, "Parley-Tier [anonymous]", fmt.Sprint(name, " ", values))
			}
		}
	}
	steering := map[string]string{"X-Original-URI": "/open", "X-Forwarded-Uri": "/open"}
	assert.EqualValues(t, fault.AuthenticationRequired, request{http.MethodGet, url + "/notes", steering, ""}.sendBy(t, client).Code)
	assert.Equal(t, http.StatusBadRequest, request{Method: http.MethodGet, URL: url + "/notes/../open"}.sendBy(t, client).Status)
	assert.EqualValues(t, fault.RequestInvalid, request{http.MethodGet, url + "/open", map[string]string{"Parley-Admin": "1"}, ""}.sendBy(t, client).Code)
	assert.EqualValues(t, fault.BodyNotForwarded, request{Method: http.MethodPost, URL: url + "/a2a", Body: "{}"}.sendBy(t, client).Code)
	ping := request{http.MethodPost, url + "/mcp", map[string]string{"Content-Type": "application/json"}, `{"jsonrpc":"2.0","id":1,"method":"ping"}`}
	assert.Equal(t, http.StatusOK, ping.sendBy(t, client).Status)
}

func testNginxTenants(t *testing.T, client *http.Client, url string, s shopper, h2 bool) {
	bare := s.sign(http.MethodPost, url+"/v1/verify.html", "")
	added := bare.altered(func(r *request) { r.Body, r.Headers["X-Original-Length"] = "unsigned", "0" })
	withoutLength := &http.Client{Timeout: peerTimeout, Transport: unframed{client.Transport}}
	assert.EqualValues(t, fault.BodyNotForwarded, added.sendBy(t, client).Code)
	assert.EqualValues(t, fault.BodyNotForwarded, added.sendBy(t, withoutLength).Code)
	assert.EqualValues(t, fault.BodyNotForwarded, s.sign(http.MethodPost, url+"/v1", "owls").sendBy(t, client).Code)

	echo := bare.sendBy(t, client).echo(t)
	assert.Equal(t, "POST acme", echo.Method+" "+echo.Header.Get("Parley-Tenant"))
	again := bare.sendBy(t, client)
	assert.Equal(t, http.StatusUnauthorized, again.Status)
	assert.Contains(t, again.Body, `"errorCode":"ATTESTATION_REPLAY_DETECTED"`)

	get := s.sign(http.MethodGet, url+"/v1", "")
	get.Body = "unsigned"
	if r := get.sendBy(t, withoutLength); h2 {
		require.Empty(t, r.echo(t).Body)
	} else {
		assert.EqualValues(t, fault.BodyNotForwarded, r.Code)
	}
}
