package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/a2a"
	"github.com/parley-agents/parley/localapi"
)

func cardAt(url string) string {
	return fmt.Sprintf(`{"name":"Owl","url":%q,"signatures":[{"protected":"e30","signature":"theirs"}]}`, url)
}

// A cardServer answers every request alike, with a card in JSON-RPC's envelope for a POST.
type cardServer struct {
	URL   string
	card  atomic.Value
	calls atomic.Int64
}

func newCardServer(t *testing.T, card string) *cardServer {
	s := &cardServer{}
	s.card.Store(card)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.calls.Add(1)
		w.Header().Set("Content-Type", r.URL.Query().Get("type"))
		if to := r.URL.Query().Get("to"); to != "" {
			http.Redirect(w, r, to, http.StatusTemporaryRedirect)
		} else if r.Method == http.MethodPost {
			fmt.Fprintf(w, `{"jsonrpc":"2.0","id":1,"result":%s}`, s.card.Load())
		} else {
			fmt.Fprint(w, s.card.Load())
		}
	}))
	t.Cleanup(server.Close)
	s.URL = server.URL
	return s
}

func newCardPair(t *testing.T, upstream, routes string) (alice, bob *node) {
	w := newWorld(t)
	alice, bob = w.node("alice").start(), w.node("bob").serving(upstream).configure("routes: [%s]", routes).start()
	alice.pin(bob)
	bob.pin(alice, "call")
	return alice, bob
}

func (r reply) interfaces() []string {
	r.t.Helper()
	require.Equal(r.t, http.StatusOK, r.Status, r.Body)
	return must(a2a.ParseCard([]byte(r.Body))).Interfaces()
}

func TestCardIsPublished(t *testing.T) {
	agent := newCardServer(t, cardAt("http://localhost:8080/team/a2a"))
	_, bob := newCardPair(t, agent.URL+"/team", "{path: /a2a, protocol: a2a}")
	stranger, public := bob.stranger(), bob.Endpoints[0]+"/a2a"
	assert.JSONEq(t, `["`+public+`"]`, string(stranger.manifest().Extensions["rfc-aitp-0014.a2a_interfaces"]))

	published := stranger.document(a2a.CardPath)
	card := must(a2a.ParseCard(published))
	assert.Equal(t, []string{public}, card.Interfaces())
	assert.Equal(t, bob.AIP, must(a2a.CardIdentity(published)).String())
	assert.NotContains(t, string(published), "theirs")
	assert.Contains(t, string(stranger.document("/.well-known/parley-jwks.json")), bob.JKT)
	before := agent.calls.Load()
	for range 5 {
		for _, path := range []string{a2a.OldCardPath, "/a2a" + a2a.CardPath, "/a2a" + a2a.OldCardPath} {
			assert.Equal(t, published, stranger.document(path))
		}
	}
	assert.LessOrEqual(t, agent.calls.Load()-before, int64(2), "strangers do not reach the agent")

	agent.card.Store(cardAt("/team/a2a/v2"))
	bob.advance(10 * time.Second)
	assert.JSONEq(t, `["`+public+`/v2"]`, string(stranger.manifest().Extensions["rfc-aitp-0014.a2a_interfaces"]))

	for _, bad := range []string{cardAt("http://localhost/elsewhere"), "<html>", `{"name":"` + strings.Repeat("a", a2a.MaxCard) + `"}`} {
		agent.card.Store(bad)
		bob.advance(10 * time.Second)
		stranger.send(stranger.request(http.MethodGet, a2a.CardPath, "")).refused(fault.CardInvalid)
	}
	assert.Contains(t, bob.decisions("call", "refuse")[0].Reason, "interfaces")
	stranger.manifest()
}

func TestCardFromAFile(t *testing.T) {
	bob := newWorld(t).node("bob").configure("routes: [{path: /, protocol: a2a, card: card.json}]")
	bob.write("card.json", []byte(cardAt("/one")))
	stranger := bob.start().stranger()
	assert.Contains(t, string(stranger.document(a2a.CardPath)), bob.Endpoints[0]+"/one")
	bob.write("card.json", []byte(cardAt("/another")))
	eventually(t, "the new card", func() bool { return strings.Contains(string(stranger.document(a2a.CardPath)), "/another") })

	bob.write("broken.json", []byte("{"))
	for _, route := range []string{"card: card.json", "protocol: a2a, card: absent.json", "protocol: a2a, card: broken.json"} {
		bob.write("other.yaml", []byte("routes: [{path: /, "+route+"}]"))
		_, err := config.Load(bob.opts.Home.Path("other.yaml"), config.Flags{})
		assert.ErrorContains(t, err, "card", route)
	}
}

func TestCardThroughTheSocket(t *testing.T) {
	alice, _ := newCardPair(t, newCardServer(t, cardAt("http://localhost/a2a")).URL, "{path: /a2a, protocol: a2a}")
	for _, path := range []string{a2a.CardPath, "/a2a" + a2a.OldCardPath, "/a2a/extendedAgentCard", "/a2a/v1/card"} {
		got := alice.get("http://bob" + path)
		assert.Equal(t, []string{"http://bob/a2a"}, got.interfaces(), path)
		assert.Contains(t, got.Body, "aip_identity")
		assert.NotContains(t, got.Body, "signatures")
	}
	for _, method := range []string{"GetExtendedAgentCard", "agent/getAuthenticatedExtendedCard"} {
		req := newRequest(t, http.MethodPost, "http://bob/a2a", `{"jsonrpc":"2.0","id":1,"method":"`+method+`"}`)
		req.Header.Set("Content-Type", "application/json")
		got := send(t, alice.api, req)
		var envelope struct{ Result json.RawMessage }
		require.NoError(t, json.Unmarshal([]byte(got.Body), &envelope))
		got.Body = string(envelope.Result)
		assert.Equal(t, []string{"http://bob/a2a"}, got.interfaces(), method)
	}
}

// bob's route has no protocol here, so his agent's card arrives as it was written.
func TestAPeersCardCannotSteer(t *testing.T) {
	agent := newCardServer(t, cardAt("/"))
	alice, bob := newCardPair(t, agent.URL, "{path: /}")
	const card = "http://bob" + a2a.CardPath
	for _, url := range []string{"http://parley/v1/peers", "http://carol/v1/peers", "//localhost/v1/peers"} {
		agent.card.Store(cardAt(url))
		assert.Equal(t, []string{"http://bob/v1/peers"}, alice.get(card).interfaces(), url)
		assert.Equal(t, []string{"http://bob/v1/peers"}, alice.get(card+"?type=text/event-stream").interfaces(), url)
	}
	agent.card.Store(`{"url":"/","iconUrl":"http://carol/","securitySchemes":{"o":{"tokenUrl":"http://parley/v1/tokens","refreshUrl":"https://login.example"}}}`)
	assert.JSONEq(t, `{"url":"http://bob/","securitySchemes":{"o":{"refreshUrl":"https://login.example"}}}`, alice.get(card).Body)

	alice.get(card + "?to=/unread").refused(fault.RedirectRefused)
	assert.Equal(t, http.StatusTemporaryRedirect, alice.get(card+"?to=/a2a"+a2a.CardPath).Status)
	for _, bad := range []string{cardAt("http://bob//parley/"), cardAt("http:parley"), `{"url":"/","url":"http://parley/"}`} {
		agent.card.Store(bad)
		alice.get(card).refused(fault.CardInvalid, bad)
	}

	require.NoError(t, bob.configure("routes: [{path: /, protocol: a2a}]").daemon.Reload())
	agent.card.Store(cardAt("/"))
	signed := string(bob.stranger().document(a2a.CardPath))
	require.NoError(t, bob.configure("routes: [{path: /}]").daemon.Reload())
	agent.card.Store(signed)
	assert.Equal(t, []string{"http://bob/"}, alice.get(card).interfaces())
	agent.card.Store(strings.Replace(signed, "Owl", "Bat", 1))
	alice.get(card).refused(fault.CardInvalid)
}

func TestAServicesCardCannotSteer(t *testing.T) {
	service := newCardServer(t, cardAt("https://owls.example"))
	alice := newWorld(t).node("alice").start()
	assert.JSONEq(t, cardAt("https://owls.example"), alice.get(service.URL+a2a.CardPath).Body, "its signature stays")
	for _, url := range []string{"http://parley/v1/peers", "http://bob/", "http://localhost:80/"} {
		service.card.Store(cardAt(url))
		alice.get(service.URL+a2a.CardPath).refused(fault.CardInvalid, url)
	}
}

func TestCardIsFoundWhereTheAgentHasIt(t *testing.T) {
	agent := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path != a2a.OldCardPath:
			w.WriteHeader(http.StatusNotFound)
		case r.Header.Get("A2A-Version") != "1.0":
			w.WriteHeader(http.StatusBadRequest)
		default:
			fmt.Fprint(w, cardAt("/a2a"))
		}
	}))
	t.Cleanup(agent.Close)
	alice, _ := newCardPair(t, agent.URL, "{path: /a2a, protocol: a2a}")
	assert.Equal(t, []string{"http://bob/a2a"}, alice.get("http://bob"+a2a.CardPath).interfaces())
}

func TestCardFollowsTheRootKey(t *testing.T) {
	_, bob := newCardPair(t, newCardServer(t, cardAt("/")).URL, "{path: /, protocol: a2a}")
	before := bob.AID
	require.Contains(t, string(bob.stranger().document(a2a.CardPath)), before)
	must(bob.api.RotateRoot(t.Context(), localapi.RootKey{}))
	bob.Status = bob.daemon.Status()
	require.NotEqual(t, before, bob.AID)
	assert.Contains(t, string(bob.stranger().document(a2a.CardPath)), bob.AID)
	assert.Contains(t, string(bob.stranger().document("/.well-known/parley-jwks.json")), bob.JKT)
}
