package e2e

import (
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/localapi"
)

func TestWebTokenByReference(t *testing.T) {
	s := newWebStory(t, "")
	token := s.chain()
	url := must(s.dave.api.PublishToken(t.Context(), token)).URL
	require.Contains(t, url, s.dave.Endpoints[0]+aip.ReferencePath)
	s.call(url).refused(fault.AIPTokenMalformed, "carol does not know the host")

	s.carol.pin(s.dave)
	got := s.call(url).echo().Header
	assert.Equal(t, token, got.Get("Parley-Token"))
	assert.Equal(t, "proved", got.Get("Parley-Delegation"))
	assert.Empty(t, got.Get("X-AIP-Token-Ref"))
	s.call(must(s.carol.api.PublishToken(t.Context(), token)).URL).echo()

	s.bob.pin(s.carol)
	webCall(s.bob, "http://carol/", url).refused(fault.AIPSignatureInvalid, "a reference is no bearer token")
	s.call(url+"X").refused(fault.AIPTokenMalformed, "an unknown id")

	s.dave.stop()
	s.dave.start()
	s.call(url).echo()

	s.advance(11 * time.Hour)
	s.call(url).refused(fault.AIPTokenMalformed, "an expired token is not served")
	_, err := s.dave.api.PublishToken(t.Context(), token)
	refusal(t, err, fault.AIPTokenExpired)
}

func TestWebReferenceGuards(t *testing.T) {
	s := newWebStory(t, "token_hosts: [store.agents.test, inside.agents.test, store.elsewhere.test]")
	const path, store = aip.ReferencePath, "https://store.agents.test"
	token := s.chain()
	files := webFiles{path + "good": token + "\n", path + "large": token + strings.Repeat(" ", fetch.MaxSize), path + "page": "<html>", "/other": token}
	mux := http.NewServeMux()
	mux.Handle("/", files)
	mux.Handle(path+"moved", http.RedirectHandler(path+"good", http.StatusFound))
	for _, host := range []string{"store.agents.test", "inside.agents.test", "unlisted.agents.test", "store.elsewhere.test"} {
		s.serve(host, mux)
	}
	s.site("inside.agents.test", func(site *webSite) { site.address = netip.MustParseAddr("192.168.0.9") })

	before := s.lookedUp()
	for _, url := range []string{
		"http://store.agents.test" + path + "good", "https://unlisted.agents.test" + path + "good", store + ":8443" + path + "good",
		"https://store.agents.test@unlisted.agents.test" + path + "good", store + "/other", store + path, store + path + "..",
		store + path + "../../../other", store + path + "%2e%2e", store + path + "good?x", store + path + "go od",
	} {
		s.call(url).refused(fault.AIPTokenMalformed, url)
	}
	require.Equal(t, before, s.lookedUp())

	for _, url := range []string{
		store + path + "moved", store + path + "large", store + path + "page", store + path + "absent",
		"https://inside.agents.test" + path + "good", "https://store.elsewhere.test" + path + "good", // which the certificate does not name
	} {
		s.call(url).refused(fault.AIPTokenMalformed, url)
	}
	assert.Zero(t, s.fetches("inside.agents.test"))
	assert.Zero(t, s.agent.calls.Load())
	s.call(store + path + "good").echo()
}

func TestWebReferenceGoesToAService(t *testing.T) {
	w := newWeb(t)
	alice, service := w.resident("alice", ""), newAgent(t)
	url := must(alice.api.PublishToken(t.Context(), webIssue(alice, alice))).URL
	req := newRequest(t, http.MethodGet, service.URL, "")
	req.Header.Set("X-AIP-Token-Ref", url)
	got := send(t, alice.api, req).echo().Header
	assert.Equal(t, url, got.Get("X-AIP-Token-Ref"))
	assert.Empty(t, got.Get("X-AIP-Token"))
	assert.Contains(t, got.Get("Signature-Input"), `"x-aip-token-ref"`)
}

// A call's connection does not go through the web, so a receiver's domain is loopback.
const loopbackIdentity = "aip:web:127.0.0.1/bob"

func TestWebMutualAuthenticationOfAPeer(t *testing.T) {
	w, agent := newWeb(t), newAgent(t)
	alice := w.visitor("alice", "").start()
	bob := w.visitor("bob", webTLS+"aip: "+loopbackIdentity).serving(agent.URL).start()
	bob.pin(alice, "call")
	alice.put(localapi.Peer{Name: "bob", AID: bob.AID, AIP: bob.AIP, Endpoints: bob.Endpoints, MutualAuth: true})
	token := webIssue(alice, alice)

	alice.get("http://bob/").refused(fault.AIPIdentityUnresolvable)
	webCall(alice, "http://bob/", token).refused(fault.AIPIdentityUnresolvable)
	_, err := alice.api.Ping(t.Context(), "bob")
	refusal(t, err, fault.AIPIdentityUnresolvable)
	assert.Equal(t, []string{"bob"}, must(alice.api.RevokeToken(t.Context(), token)).Unreached)
	assert.Zero(t, bob.handshakes())
	assert.Empty(t, append(bob.decisions("call", "allow"), bob.decisions("call", "refuse")...))

	w.serve("127.0.0.1", webExport(bob))
	w.advance(10 * time.Second)
	alice.get("http://bob/").echo()

	// A certificate that only the pinned key vouches for says nothing of the domain.
	bob.stop()
	bob.configure("aip: %s", loopbackIdentity).start()
	alice.stop()
	alice.start().get("http://bob/").refused(fault.ServerUnverified)
	assert.EqualValues(t, 1, agent.calls.Load())
	alice.pin(bob)
	alice.get("http://bob/").echo()
}

func TestWebMutualAuthenticationOfAService(t *testing.T) {
	w := newWeb(t)
	service := new(agent)
	url := w.serve("service.agents.test", service).URL
	alice := w.visitor("alice", "services: [{url: '"+url+"', aip: '"+loopbackIdentity+"'}]").start()
	token := webIssue(alice, alice)
	webCall(alice, url, token).refused(fault.AIPIdentityUnresolvable, "no document")
	_, err := alice.api.Sign(t.Context(), localapi.Request{Method: http.MethodGet, URL: url})
	refusal(t, err, fault.AIPIdentityUnresolvable)

	w.serve("127.0.0.1", webFiles{"/.well-known/aip/bob.json": webExport(w.resident("alice", ""))[alicesDocument]})
	w.advance(10 * time.Second)
	webCall(alice, url, token).refused(fault.AIPIdentityUnresolvable, "another's document")
	require.Zero(t, service.calls.Load())

	w.serve("127.0.0.1", webExport(w.visitor("bob", "aip: "+loopbackIdentity).start()))
	w.advance(10 * time.Second)
	assert.Equal(t, "AIP "+token, webCall(alice, url, token).echo().Header.Get("Authorization"))

	// The document is still held, but no root certifies the service any more.
	require.NoError(t, alice.configure("services: [{url: '%s', aip: '%s'}]", url, loopbackIdentity).daemon.Reload())
	webCall(alice, url, token).refused(fault.ServerUnverified)
	assert.EqualValues(t, 1, service.calls.Load())
}
