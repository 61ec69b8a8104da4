package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/servicekey"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/localapi"
)

const (
	alicesKeys      = "https://alice.agents.test"
	publishingAlice = webTLS + "key_url: " + alicesKeys + "\n"
	openService     = "tls: off\nsignatures: {strict: true}\nroutes: [{path: /, access: open, min_tier: software, covers: ['@query']}]\n"
)

// A serviceStory has alice sign for shop, a parley that she does not know as a peer.
type serviceStory struct {
	*web
	alice, shop *node
	url         string
}

func newServiceStory(t *testing.T, setting string) serviceStory {
	s := serviceStory{web: newWeb(t)}
	s.shop = s.visitor("shop", openService).serving(newAgent(t).URL).start()
	s.url = s.shop.Endpoints[0]
	s.alice = s.visitor("alice", fmt.Sprintf("%sservices: [{url: %q, sign: %s}]", publishingAlice, s.url, setting)).start()
	s.host("alice.agents.test", s.alice.Listen)
	return s
}

func (n *node) knownToService() localapi.Service {
	return must(n.api.Services(n.t.Context()))[0]
}

// signedForItself returns a POST with the fields from /v1/sign.
func (n *node) signedForItself(url, body string) *http.Request {
	req := newRequest(n.t, http.MethodPost, url, body)
	added := must(n.api.Sign(n.t.Context(), localapi.Request{Method: req.Method, URL: url, Body: []byte(body)}))
	for name, value := range added.Headers {
		req.Header.Set(name, value)
	}
	return req
}

func TestAParleyVerifiesEachProfile(t *testing.T) {
	for _, setting := range []string{
		"jkt-jwt", "hwk", "jwks_uri", "aauth", "neotoma", "web-bot-auth", "web-bot-auth, dialect: bare-agent",
		"jkt-jwt, dialect: keyid", "jwks_uri, dialect: keyid", "aauth, dialect: keyid", "aauth, dialect: pypi-aauth",
	} {
		t.Run(setting, func(t *testing.T) {
			s := newServiceStory(t, setting)
			known, notes := s.alice.knownToService(), s.url+"/notes?tag=owls"
			isAlice := func(r reply) {
				t.Helper()
				if header := r.echo().Header; known.Subject == "" {
					assert.Equal(t, known.KnownAs, header.Get("Parley-Caller"))
				} else {
					assert.Equal(t, alicesKeys, header.Get("Parley-Issuer"))
					assert.Equal(t, "aauth:alice@alice.agents.test", header.Get("Parley-Subject"))
				}
			}
			req := newRequest(t, http.MethodPost, notes, "hoot")
			req.Header.Set("Signature-Key", `sig=hwk;x="the agent's own"`)
			req.Header.Set("Signature-Agent", `"https://other.example"`)
			isAlice(send(t, s.alice.api, req))

			own := s.alice.signedForItself(notes, "hoot")
			resent := func(url, body string) reply {
				req := newRequest(t, http.MethodPost, url, body)
				req.Header = own.Header
				return send(t, plainHTTP, req)
			}
			resent(notes+"&all", "hoot").refused(fault.SignatureInvalid)
			resent(notes, "HOOT").refused(fault.DigestMismatch)
			isAlice(resent(notes, "hoot"))
			resent(notes, "hoot").refused(fault.ReplayDetected)

			s.advance(25 * time.Hour)
			isAlice(s.alice.get(notes))
			if !strings.HasPrefix(setting, "jkt-jwt") {
				must(s.alice.api.RotateRoot(t.Context(), localapi.RootKey{Alg: "p256"}))
				s.alice.stop()
				assert.Equal(t, known, s.alice.start().knownToService(), "after a rotation and a restart")
				isAlice(s.alice.get(notes))
			}
		})
	}
}

func TestAParleyVerifiesTheTenantProfile(t *testing.T) {
	s := newServiceStory(t, "tenant, key_id: alice-1, tag: agent-payer-auth")
	s.shop.configure(`tls: off
routes: [{path: /, access: tenant, tags: [agent-payer-auth], covers: ['@method', '@query']}]
tenants: {hosts: {%q: acme}, keys: [{tenantId: acme, keyId: alice-1, status: ACTIVE, publicKeyBase64: %q}]}`,
		s.shop.Listen, s.alice.knownToService().PublicKeyBase64)
	require.NoError(t, s.shop.daemon.Reload())

	header := send(t, s.alice.api, newRequest(t, http.MethodPost, s.url+"/orders?n=1", "owl")).echo().Header
	assert.Equal(t, "acme", header.Get("Parley-Tenant"))
	assert.Contains(t, header.Get("Parley-Caller"), "alice-1")
	send(t, plainHTTP, s.alice.signedForItself(s.url+"/orders", "owl")).echo()
}

func TestOnlyTheKeysInUseArePublished(t *testing.T) {
	w := newWorld(t)
	alice := w.node("alice").serving(newAgent(t).URL).configure("tls: off").start()
	aauth := []string{servicekey.AgentMetadataPath, servicekey.AgentKeySetPath}
	service := func(setting string) string { return "services: [{url: 'https://api.example', sign: " + setting + "}]" }
	for config, want := range map[string][]string{
		"": nil, service("hwk"): nil, service("tenant"): nil, service("aauth, provider: 'http://" + alice.Listen + "/aauth/renew'"): nil,
		service("jwks_uri"): aauth, service("aauth"): aauth, service("neotoma"): aauth, "agent_provider: {agents: []}": aauth,
		service("web-bot-auth"): {sigkey.DirectoryPath},
	} {
		require.NoError(t, alice.configure("tls: off\nkey_url: %s\nroutes: [{path: /, access: open}]\n%s", alicesKeys, config).daemon.Reload())
		exported := webExport(alice)
		for _, path := range servicekey.DocumentPaths {
			r := send(t, plainHTTP, newRequest(t, http.MethodGet, alice.Endpoints[0]+path, ""))
			if slices.Contains(want, path) {
				assert.Equal(t, exported[path], r.Body, config)
				assert.Equal(t, "max-age=300", r.Header.Get("Cache-Control"))
				assert.Equal(t, path == sigkey.DirectoryPath, r.Header.Get("Content-Type") == "application/http-message-signatures-directory+json")
				assert.NotContains(t, r.Body, `"d"`)
			} else {
				assert.NotContains(t, exported, path, config)
				assert.Equal(t, path, r.echo().Target, "the path is the agent's")
			}
		}
	}
}

func TestExportedKeysServeFromAStaticHost(t *testing.T) {
	for _, profile := range []string{"jwks_uri", "aauth", "web-bot-auth"} {
		t.Run(profile, func(t *testing.T) {
			s := newServiceStory(t, profile)
			s.serve("alice.agents.test", webExport(s.alice))
			header := s.alice.get(s.url + "/").echo().Header
			assert.Contains(t, []string{header.Get("Parley-Caller"), header.Get("Parley-Issuer")}, alicesKeys)
		})
	}
}

func TestNeotomaNeedsNoPublicAddress(t *testing.T) {
	s := newServiceStory(t, "hwk")
	require.NoError(t, s.alice.configure("services: [{url: %q, sign: neotoma}]", s.url).daemon.Reload())
	header := s.alice.get(s.url + "/").echo().Header
	assert.Equal(t, "urn:jkt:sha-256:"+s.alice.knownToService().JKT, header.Get("Parley-Caller"))
	assert.Empty(t, header.Get("Parley-Issuer"))
	assert.Empty(t, s.lookedUp())

	require.NoError(t, s.alice.configure("services: [{url: %q, sign: neotoma, attest: true}]", s.url).daemon.Reload())
	s.alice.get(s.url+"/").refused(fault.ConfigInvalid, "attest without a TPM")
}

func TestRetriesAndRedirectsAreSignedAnew(t *testing.T) {
	w := newWorld(t)
	var mu sync.Mutex
	paths, inputs, dropped := []string{}, map[string]string{}, false
	record := func(r *http.Request) (drop bool) {
		mu.Lock()
		defer mu.Unlock()
		paths, inputs[r.Header.Get("Signature-Input")] = append(paths, r.URL.Path), r.URL.Path
		drop = r.URL.Path == "/flaky" && !dropped
		dropped = dropped || drop
		return drop
	}
	second := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		record(r)
		fmt.Fprint(w, r.Header.Get("Signature-Key"), r.Header.Get("Signature-Input"))
	}))
	defer second.Close()
	first := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if record(r) {
			panic(http.ErrAbortHandler)
		}
		http.Redirect(w, r, map[string]string{"/": "/flaky", "/flaky": second.URL + "/end"}[r.URL.Path], http.StatusTemporaryRedirect)
	}))
	defer first.Close()
	alice := w.node("alice").configure("services: [{url: %q, sign: hwk}, {url: %q, sign: tenant}]", first.URL, second.URL).start()

	r := send(t, following{alice.api}, newRequest(t, http.MethodGet, first.URL+"/", ""))
	assert.Equal(t, []string{"/", "/flaky", "/flaky", "/end"}, paths)
	assert.ElementsMatch(t, paths, slices.Collect(maps.Values(inputs)), "each has a signature of its own")
	assert.Contains(t, r.Body, `tag="parley"`)
	assert.NotContains(t, r.Body, "hwk")
}

// following follows redirects, as an agent's client does.
type following struct{ via http.RoundTripper }

func (f following) RoundTrip(req *http.Request) (*http.Response, error) {
	return (&http.Client{Transport: f.via}).Do(req)
}
