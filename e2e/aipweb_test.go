package e2e

import (
	"encoding/json"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/localapi"
	"github.com/parley-agents/parley/manifest"
)

const alicesDocument = "/.well-known/aip/agents/alice.json"

func TestWebIdentitiesDelegate(t *testing.T) {
	s := newWebStory(t, "")
	token := s.chain()
	got := s.call(token).echo().Header
	assert.Equal(t, "aip:web:alice.agents.test/agents/alice", got.Get("Parley-On-Behalf-Of"))
	assert.Equal(t, s.dave.AIP, got.Get("Parley-Aip"))
	assert.Equal(t, "proved", got.Get("Parley-Delegation"))
	assert.Empty(t, got.Get("Parley-Identity"))

	compact := must(s.alice.api.IssueToken(t.Context(), localapi.Grant{To: s.dave.AIP, Scope: []string{"call"}, Compact: true}))
	s.call(compact.Token).echo()
}

func TestWebDocumentIsServedAndExported(t *testing.T) {
	w := newWeb(t)
	alice := w.resident("alice", "")
	cfg := must(alice.opts.LoadConfig())
	served, err := alice.opts.Network.Get(t.Context(), fetch.Policy{Roots: cfg.Roots}, "https://alice.agents.test"+alicesDocument)
	require.NoError(t, err)
	document := must(manifest.VerifyIdentityDocument(served, w.now()))
	assert.Equal(t, alice.AIP, document.ID.String())
	assert.NotContains(t, string(served), "protocols")
	assert.NotContains(t, string(served), "delegation")

	// From a static host, the document outlasts its daemon.
	exported := webExport(alice)
	assert.Equal(t, document.Keys, must(manifest.VerifyIdentityDocument([]byte(exported[alicesDocument]), w.now())).Keys)
	w.serve("alice.agents.test", exported)
	carol := w.visitor("carol", "").start()
	carol.put(localapi.Peer{Name: "alice", AIP: alice.AIP, Allow: []string{"call"}, MayDelegate: true})
	token := webIssue(alice, carol)
	alice.stop()
	_, err = carol.api.VerifyToken(t.Context(), localapi.TokenCheck{Token: token, Capability: "call"})
	require.NoError(t, err)
}

func TestWebDocumentPublishesWhatIsSet(t *testing.T) {
	alice := newWeb(t).resident("alice", "require_aip: true\nminimum_policy_profile: standard\nallow_ephemeral_grants: false")
	var document struct{ Protocols, Delegation json.RawMessage }
	require.NoError(t, json.Unmarshal([]byte(webExport(alice)[alicesDocument]), &document))
	assert.JSONEq(t, `{"mcp": {"require_aip": true, "minimum_policy_profile": "standard"}}`, string(document.Protocols))
	assert.JSONEq(t, `{"allow_ephemeral_grants": false}`, string(document.Delegation))

	require.NoError(t, alice.configure("aip: %s\n%s", alice.AIP, webTLS).daemon.Reload())
	assert.NotContains(t, webExport(alice)[alicesDocument], "require_aip")
}

func TestWebDocumentIsKeptFiveMinutesAtMost(t *testing.T) {
	s := newWebStory(t, "")
	token := s.chain()
	before := s.fetches("alice.agents.test")
	s.call(token).echo()
	s.advance(2 * time.Minute)
	s.call(token).echo()
	assert.Equal(t, before+1, s.fetches("alice.agents.test"))

	s.alice.stop()
	s.advance(time.Minute)
	s.call(token).echo()
	s.advance(2 * time.Minute)
	s.call(token).refused(fault.AIPIdentityUnresolvable)

	s.alice.start()
	s.advance(10 * time.Second)
	s.call(token).echo()
}

func TestWebIssuerIsTrustedBeforeAnyFetch(t *testing.T) {
	s := newWebStory(t, "")
	own := webIssue(s.bob, s.dave)
	s.call(own).refused(fault.AIPIdentityUnresolvable)
	s.carol.put(localapi.Peer{Name: "bob", AIP: s.bob.AIP, Allow: []string{"call"}})
	s.call(own).refused(fault.AIPIdentityUnresolvable, "a peer that may not delegate")
	assert.Empty(t, s.lookedUp())

	// Under a forged first block, the identities of later ones are not fetched.
	impostor := s.visitor("impostor", "aip: "+s.alice.AIP).start()
	forged := webDelegate(impostor, webIssue(impostor, impostor), s.dave)
	s.call(forged).refused(fault.AIPSignatureInvalid)
	assert.NotContains(t, s.lookedUp(), "dave.agents.test")
	assert.Zero(t, s.agent.calls.Load())
}

func TestWebDocumentAtAPrivateAddress(t *testing.T) {
	s := newWebStory(t, "")
	token := s.chain()
	s.site("bob.agents.test", func(site *webSite) { site.address = netip.MustParseAddr("10.0.0.7") })
	refused := s.call(token)
	refused.refused(fault.AIPIdentityUnresolvable)
	assert.NotContains(t, refused.Body, "10.0.0.7")
	assert.Zero(t, s.fetches("bob.agents.test"))

	require.NoError(t, s.carol.configure("ca: [web.crt]\nprivate_hosts: [Bob.agents.test]").daemon.Reload())
	s.advance(10 * time.Second)
	s.call(token).echo()
}

func TestWebTokenIsUselessToAThiefWhoClaimsItsHoldersName(t *testing.T) {
	s := newWebStory(t, "")
	token := s.chain()
	s.call(token).echo()
	for _, config := range []string{"", "aip: " + s.dave.AIP} {
		thief := s.visitor("thief", config).start()
		thief.pin(s.carol)
		webCall(thief, "http://carol/", token).refused(fault.AIPSignatureInvalid, config)

		// Being a peer, even under that name, proves nothing about the name.
		s.carol.put(localapi.Peer{Name: "thief", AID: thief.AID, AIP: s.dave.AIP, Allow: []string{"call"}})
		webCall(thief, "http://carol/", token).refused(fault.AIPSignatureInvalid, config)
		require.NoError(t, s.carol.api.RemovePeer(t.Context(), "thief"))
	}
	assert.EqualValues(t, 1, s.agent.calls.Load())
	s.call(token).echo()
}

func TestWebRotationFailsNoCall(t *testing.T) {
	s := newWebStory(t, "")
	old := s.chain()
	s.call(old).echo()
	for _, n := range []*node{s.alice, s.bob, s.dave} {
		webRotate(n, 10*time.Minute, time.Hour)
	}
	for range 16 {
		s.call(old).echo()
		s.call(s.chain()).echo()
		s.advance(4 * time.Minute)
	}
	s.alice.stop()
	keys := must(s.alice.start().api.AIPKeys(t.Context())).Keys
	require.Len(t, keys, 2)
	assert.True(t, keys[1].Signing)
	assert.Empty(t, s.carol.decisions("call", "refuse"))

	s.advance(7 * time.Minute)
	s.call(old).refused(fault.AIPKeyRevoked, "after the overlap")
	s.call(s.chain()).echo()
}

func TestWebKeyThatSignsAtOnceIsFetchedOnce(t *testing.T) {
	s := newWebStory(t, "")
	s.call(s.chain()).echo()
	for _, n := range []*node{s.alice, s.bob, s.dave} {
		webRotate(n, 0, time.Hour)
	}
	token := s.chain()
	before := s.fetches("alice.agents.test")
	statuses := atOnce(t, 20, s.dave.api, func() *http.Request {
		req := newRequest(t, http.MethodGet, "http://carol/", "")
		req.Header.Set("Parley-Token", token)
		return req
	})
	assert.Equal(t, map[int]int{http.StatusOK: 20}, statuses)
	assert.Equal(t, before+1, s.fetches("alice.agents.test"))
}

func TestWebKeyRemovalRevokesWhatItSigned(t *testing.T) {
	for _, role := range []string{"issuer", "delegator"} {
		t.Run(role, func(t *testing.T) {
			s := newWebStory(t, "")
			signer := map[string]*node{"issuer": s.alice, "delegator": s.bob}[role]
			old := s.chain()
			s.call(old).echo()
			webRotate(signer, 0, 24*time.Hour)
			webRemove(signer, "key-1")
			s.advance(5 * time.Minute)
			s.call(old).refused(fault.AIPKeyRevoked)
			s.call(s.chain()).echo()

			s.carol.stop()
			_, err := s.carol.start().api.VerifyToken(t.Context(), localapi.TokenCheck{Token: old})
			refusal(t, err, fault.AIPKeyRevoked)

			signer.stop()
			require.NoError(t, os.Remove(signer.opts.Home.Path("aip-keys.json")))
			require.ErrorIs(t, signer.tryStart(), fault.StateDamaged, "the removed key must not come back")
		})
	}
}

func TestWebKeyRemovalEndsAnOpenCall(t *testing.T) {
	s := newWebStory(t, "")
	req := newRequest(t, http.MethodGet, "http://carol/events", "")
	req.Header.Set("Parley-Token", s.chain())
	resp, err := s.dave.api.RoundTrip(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	require.Equal(t, http.StatusOK, resp.StatusCode)

	before := s.fetches("bob.agents.test")
	webRotate(s.bob, 0, time.Hour)
	s.advance(3 * time.Minute)
	eventually(t, "a renewal", func() bool { return s.fetches("bob.agents.test") > before })
	require.EqualValues(t, 1, s.agent.open.Load(), "rotation ends nothing")

	webRemove(s.bob, "key-1")
	s.advance(3 * time.Minute)
	eventually(t, "the call's end", func() bool { return s.agent.open.Load() == 0 })
}

func TestWebAuditAfterExpiryAndRotation(t *testing.T) {
	s := newWebStory(t, "")
	token, worked := s.chain(), s.now()
	s.call(token).echo()
	record := must(s.dave.api.CompleteToken(t.Context(), token, localapi.Completion{ResultHash: "sha256:" + strings.Repeat("ab", 32)})).Token
	var documents []json.RawMessage
	for _, n := range []*node{s.alice, s.bob, s.dave} {
		for _, content := range webExport(n) {
			documents = append(documents, json.RawMessage(content))
		}
	}

	s.advance(time.Hour)
	webRotate(s.alice, 0, 0)
	webRemove(s.alice, "key-1")
	s.call(s.chain()).echo()
	s.advance(200 * 24 * time.Hour)
	stranger := s.visitor("stranger", "").start()
	lookups := len(s.lookedUp())

	for _, given := range [][]json.RawMessage{nil, documents} {
		shown, err := s.carol.api.ShowToken(t.Context(), localapi.TokenAudit{Token: record, At: worked, Documents: given})
		require.NoError(t, err)
		assert.Equal(t, s.dave.AIP, shown.Completion.Executor)
		assert.Contains(t, strings.Join(shown.Warnings, "\n"), "block 0 was later removed")
		_, err = s.carol.api.ShowToken(t.Context(), localapi.TokenAudit{Token: record, At: worked.Add(2 * time.Hour), Documents: given})
		refusal(t, err, fault.AIPKeyRevoked)
	}

	_, err := stranger.api.ShowToken(t.Context(), localapi.TokenAudit{Token: record, At: worked})
	assert.Contains(t, refusal(t, err, fault.AIPIdentityUnresolvable), "--document")
	_, err = stranger.api.ShowToken(t.Context(), localapi.TokenAudit{Token: record, Documents: documents})
	assert.Contains(t, refusal(t, err, fault.AIPIdentityUnresolvable), "--at")
	shown, err := stranger.api.ShowToken(t.Context(), localapi.TokenAudit{Token: record, At: worked, Documents: documents})
	require.NoError(t, err)
	assert.True(t, shown.Proved)
	assert.Len(t, s.lookedUp(), lookups, "an audit fetches nothing")
}

func TestWebEphemeralGrantsCanBeForbidden(t *testing.T) {
	s := newWebStory(t, "")
	s.bob.pin(s.carol)
	grant := localapi.Grant{Token: webIssue(s.alice, s.bob), Ephemeral: true, TTLS: 3600, Context: "a sub-agent"}
	earlier := must(s.bob.api.DelegateToken(t.Context(), grant)).Token
	unmarked := webDelegate(s.bob, grant.Token, s.carol)
	s.carol.put(localapi.Peer{Name: "bob", AIP: s.bob.AIP, Allow: []string{"call"}, MayDelegate: true})
	sub := s.carol.stranger()
	first := must(s.bob.api.IssueToken(t.Context(), localapi.Grant{To: sub.aipID(), Scope: []string{"call"}, Ephemeral: true, TTLS: 3600})).Token
	sub.uses(first, "/").echo()
	webCall(s.bob, "http://carol/", earlier).echo()
	webCall(s.bob, "http://carol/", unmarked).echo()

	require.NoError(t, s.bob.configure("aip: %s\nca: [web.crt]\n%sallow_ephemeral_grants: false", s.bob.AIP, webTLS).daemon.Reload())
	_, err := s.bob.api.DelegateToken(t.Context(), grant)
	refusal(t, err, fault.AIPScopeInsufficient)
	_, err = s.bob.api.IssueToken(t.Context(), localapi.Grant{To: s.carol.AIP, Scope: []string{"call"}, Ephemeral: true})
	require.Error(t, err, "nor as the first block")

	s.advance(5 * time.Minute)
	webCall(s.bob, "http://carol/", earlier).refused(fault.AIPScopeInsufficient)
	webCall(s.bob, "http://carol/", unmarked).refused(fault.AIPScopeInsufficient, "a hop to a key that does not say ephemeral")
	sub.uses(first, "/").refused(fault.AIPScopeInsufficient, "a first block that does")
	s.call(s.chain()).echo()
}
