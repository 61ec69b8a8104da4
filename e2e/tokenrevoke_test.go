package e2e

import (
	"encoding/json"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/trust/revocation"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
)

// pastFeed is longer than a verifier relies on what it last read from an issuer.
const pastFeed = 11 * time.Second

func (n *node) revokes(token string) *localapi.Revocation {
	n.t.Helper()
	result, err := n.api.RevokeToken(n.t.Context(), token)
	require.NoError(n.t, err)
	return result
}

// learnsOfRevocation allows for an issuer that answers too slowly for the first call.
func (c tokenCast) learnsOfRevocation(holder *node, token string) {
	c.t.Helper()
	c.advance(pastFeed)
	eventually(c.t, "the issuer's list is read", func() bool { return holder.uses(token, "/search").Status != http.StatusOK })
	holder.uses(token, "/search").refusedByAIP(fault.AIPKeyRevoked)
}

func TestTokenRevokedByItsIssuerIsPushed(t *testing.T) {
	c := newTokenCast(t, keys.ES256, "")
	c.trustAlice(func(p *localapi.Peer) { p.Endpoints = nil }) // so carol cannot ask
	c.alice.put(c.dave.asPeer())
	bobs, daves := c.chain()
	_, twin := c.chain()
	c.dave.uses(daves, "/search").echo()

	result := c.alice.revokes(bobs)
	assert.True(t, result.Published)
	assert.Equal(t, []string{"carol"}, result.Told)
	assert.Equal(t, []string{"dave"}, result.Unreached, "he has not pinned her")
	for range 2 {
		c.bob.uses(bobs, "/search").refusedByAIP(fault.AIPKeyRevoked)
		c.dave.uses(daves, "/search").refusedByAIP(fault.AIPKeyRevoked)
		c.dave.uses(c.bob.passes(bobs, c.dave.AIP, searchOnly), "/search").refusedByAIP(fault.AIPKeyRevoked, "derived afterwards")
		c.dave.uses(twin, "/search").echo()
		c.carol.stop()
		c.carol.start()
	}
	assert.Contains(t, must(c.carol.api.ShowToken(t.Context(), localapi.TokenAudit{Token: daves})).Warnings[0], "revoked by "+c.alice.AIP)
}

func TestTokenRevokedByItsIssuerIsPolled(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	bobs, daves := c.chain()
	_, twin := c.chain()
	c.carol.stop()
	assert.Equal(t, []string{"carol"}, c.alice.revokes(daves).Unreached)
	c.alice.stop()
	c.carol.start()
	c.dave.uses(daves, "/search").echo() // an issuer that is away does not stop its tokens

	c.alice.start()
	c.learnsOfRevocation(c.dave, daves)
	c.bob.uses(bobs, "/search").echo()
	c.dave.uses(twin, "/search").echo()
	c.alice.stop()
	c.carol.stop()
	c.carol.start()
	c.dave.uses(daves, "/search").refusedByAIP(fault.AIPKeyRevoked)
}

func TestTokenRevokedByADelegator(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	bobs, daves := c.chain()
	second, twin := c.bob.passes(bobs, c.dave.AIP, localapi.Grant{}), c.bob.passes(bobs, c.dave.AIP, localapi.Grant{})
	c.dave.uses(daves, "/search").echo()

	// carol does not know bob, so she learns through alice.
	c.alice.put(c.bob.asPeer())
	c.bob.put(c.alice.asPeer())
	assert.Equal(t, []string{"alice"}, c.bob.revokes(daves).Told)
	c.learnsOfRevocation(c.dave, daves)

	c.alice.stop()
	c.carol.put(c.bob.asPeer())
	assert.Equal(t, []string{"carol"}, c.bob.revokes(second).Told)
	c.dave.uses(second, "/search").refusedByAIP(fault.AIPKeyRevoked)
	c.dave.uses(twin, "/search").echo()

	assert.False(t, c.bob.revokes(bobs).Published, "a holder has no say over the grant to it")
	c.bob.uses(bobs, "/search").echo()
	_, err := c.bob.tryPassing(bobs, c.dave.AIP, localapi.Grant{})
	refusal(t, err, fault.AIPKeyRevoked)
}

func TestTokenRevokedByAVerifierHoldsThereAlone(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	bobs, daves := c.chain()
	result := c.carol.revokes(bobs)
	assert.False(t, result.Published)
	assert.Empty(t, result.Told)
	c.carol.stop()
	c.carol.start()
	c.dave.uses(daves, "/search").refusedByAIP(fault.AIPKeyRevoked)
	assert.NotContains(t, string(c.carol.stranger().document(revocation.Path)), result.ID)
	_, err := c.alice.api.VerifyToken(t.Context(), localapi.TokenCheck{Token: daves})
	assert.NoError(t, err)
}

func TestTokenIsNotRevokedByAnOutsider(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	_, daves := c.chain()
	hop := must(c.dave.api.ShowToken(t.Context(), localapi.TokenAudit{Token: daves})).Hops[0]
	notice := string(must(json.Marshal(map[string]any{"id": hop.ID, "issuer": hop.Delegator, "expires_at": hop.ExpiresAt})))
	for _, n := range []*node{c.alice, c.carol} {
		outsider := n.stranger()
		outsider.send(outsider.request(http.MethodPost, revocation.Path, notice)).refused(fault.PeerUnknown)
		outsider.send(outsider.signed(http.MethodPost, revocation.Path, notice)).refused(fault.PeerUnknown)
		n.put(localapi.Peer{Name: "erin", AID: outsider.aid.String(), Allow: []string{"*"}, MayDelegate: true})
		outsider.send(outsider.signed(http.MethodPost, revocation.Path, "{}")).refused(fault.RequestInvalid)
		require.Equal(t, http.StatusNoContent, outsider.send(outsider.signed(http.MethodPost, revocation.Path, notice)).Status)
	}
	c.dave.uses(daves, "/search").echo()
}

func TestTokenTakesItsOpenStreamWithIt(t *testing.T) {
	for name, test := range map[string]struct {
		end  func(c tokenCast, parent string)
		code fault.Code
	}{
		"revoked here": {func(c tokenCast, parent string) { c.carol.revokes(parent) }, fault.AIPKeyRevoked},
		"pushed":       {func(c tokenCast, parent string) { c.alice.revokes(parent) }, fault.AIPKeyRevoked},
		"polled": {func(c tokenCast, parent string) {
			require.NoError(c.t, c.alice.api.RemovePeer(c.t.Context(), "carol"))
			c.alice.revokes(parent)
			c.advance(pastFeed)
		}, fault.AIPKeyRevoked},
		"expired": {func(c tokenCast, _ string) { c.advance(time.Hour) }, fault.AIPTokenExpired},
		"issuer distrusted": {func(c tokenCast, _ string) {
			c.trustAlice(func(p *localapi.Peer) { p.MayDelegate = false })
		}, fault.AIPIdentityUnresolvable},
	} {
		t.Run(name, func(t *testing.T) {
			c := newTokenCast(t, keys.ES256, "")
			bobs, daves := c.chain()
			twin, _ := c.chain()
			events := c.agent.openStream(t, tokenCarrier{c.dave.api, daves}, "http://carol/search/events")
			c.alice.revokes(twin)
			events.carries("still here")

			test.end(c, bobs)
			require.Error(t, events.end())
			eventually(t, "the end is logged", func() bool { return len(c.carol.decisions("stream", "refuse")) == 1 })
			assert.Equal(t, string(test.code), c.carol.decisions("stream", "refuse")[0].Code)
		})
	}
}
