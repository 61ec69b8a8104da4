package e2e

import (
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/localapi"
)

// A deputation is a pair in which alice may delegate, and carol, whom bob does not know.
type deputation struct {
	pair
	carol *node
}

func newDeputation(t *testing.T) deputation {
	d := deputation{pair: newPair(t, "routes: [{path: /search, capability: 'tool:search'}, {path: /, capability: call}]")}
	d.carol = d.node("carol").start()
	d.carol.pin(d.bob)
	d.trustAlice(true, "call", "tool:search")
	return d
}

func (d deputation) trustAlice(mayDelegate bool, allow ...string) {
	d.bob.put(localapi.Peer{Name: "alice", AID: d.alice.AID, Allow: allow, MayDelegate: mayDelegate})
}

func (d deputation) delegate(scope ...string) *localapi.Delegation {
	made, err := d.alice.api.DelegateTCT(d.t.Context(), localapi.TCTGrant{Peer: "bob", To: d.carol.AID, Scope: scope, TTLS: 600})
	require.NoError(d.t, err)
	return made
}

// deputy calls through a node's socket on an AITP delegation.
type deputy struct {
	*node
	delegation string
}

func (d deputy) RoundTrip(req *http.Request) (*http.Response, error) {
	req.Header.Set(field.DelegationToken, d.delegation)
	return d.api.RoundTrip(req)
}

func (d deputy) get(url string) reply { return send(d.t, d, newRequest(d.t, http.MethodGet, url, "")) }

func (n *node) redeemed() (found []localapi.TCT) {
	for _, tct := range must(n.api.TCTs(n.t.Context())) {
		if tct.Source != "" {
			found = append(found, tct)
		}
	}
	return found
}

func TestDelegateCallsOnTheDelegatorsBehalf(t *testing.T) {
	d := newDeputation(t)
	made := d.delegate("call")
	carol := deputy{d.carol, made.Token}
	var calls sync.WaitGroup
	for range 8 {
		calls.Go(func() { assert.Equal(t, http.StatusOK, carol.get("http://bob/").Status) })
	}
	calls.Wait()
	got := carol.get("http://bob/").echo().Header
	for name, want := range map[string]string{
		"Parley-Caller": d.carol.AID, "Parley-On-Behalf-Of": d.alice.AID, "Parley-Grants": "call", "Parley-Delegation": "proved",
		"Parley-Tier": "software", "Parley-Peer": "", field.DelegationToken: "", field.TCT: "",
	} {
		assert.Equal(t, want, got.Get(name), name)
	}
	carol.get("http://bob/search").refused(fault.PolicyViolation)
	d.carol.get("http://bob/").refused(fault.IdentityFailed, "a call without the delegation does not get its TCT")

	d.advance(9 * time.Minute)
	d.bob.stop()
	d.bob.start()
	stream := d.agent.openStream(t, carol, "http://bob/events")
	stream.carries("one")
	redeemed := d.bob.redeemed()
	require.Len(t, redeemed, 1, "it is redeemed once")
	assert.Equal(t, localapi.TCT{ID: redeemed[0].ID, Subject: d.carol.AID, Grants: made.Scope, ExpiresAt: made.ExpiresAt, Source: made.Source}, redeemed[0])

	d.advance(time.Minute)
	require.Error(t, stream.end())
	carol.get("http://bob/").refused(fault.DelegationExpired)
}

func TestDelegateIsUnderTheDelegatorsPresentCeiling(t *testing.T) {
	d := newDeputation(t)
	d.bob.pin(d.carol, "*") // her own grants add nothing
	carol := deputy{d.carol, d.delegate("call", "tool:search").Token}
	assert.Equal(t, "carol", carol.get("http://bob/search").echo().Header.Get("Parley-Peer"))
	stream := d.agent.openStream(t, carol, "http://bob/events")

	d.trustAlice(true, "call")
	require.Error(t, stream.end())
	carol.get("http://bob/search").refused(fault.PolicyViolation)
	assert.Equal(t, "call", carol.get("http://bob/").echo().Header.Get("Parley-Grants"))
}

func TestDelegationEndsForGood(t *testing.T) {
	for name, c := range map[string]struct {
		end  func(d deputation, source string)
		code fault.Code
	}{
		"source revoked":    {func(d deputation, id string) { must(d.bob.api.RevokeTCT(t.Context(), id)) }, fault.DelegationSourceTCTRevoked},
		"delegator removed": {func(d deputation, _ string) { require.NoError(d.t, d.bob.api.RemovePeer(t.Context(), "alice")) }, fault.DelegationSourceTCTRevoked},
		"may not delegate":  {func(d deputation, _ string) { d.trustAlice(false, "call", "tool:search") }, fault.DelegationSourceTCTRevoked},
		"redeemed revoked":  {func(d deputation, _ string) { must(d.bob.api.RevokeTCT(t.Context(), d.bob.redeemed()[0].ID)) }, fault.TCTRevoked},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDeputation(t)
			made := d.delegate("call")
			carol := deputy{d.carol, made.Token}
			stream := d.agent.openStream(t, carol, "http://bob/events")
			stream.carries("one")

			c.end(d, made.Source)
			require.Error(t, stream.end())
			carol.get("http://bob/").refused(c.code)
			assert.True(t, d.bob.stranger().revocations().Revoked(d.bob.redeemed()[0].ID))

			d.trustAlice(true, "call", "tool:search")
			for _, n := range []*node{d.bob, d.carol} {
				n.stop()
				n.start()
			}
			carol.get("http://bob/").refused(c.code)
			deputy{d.carol, d.delegate("call").Token}.get("http://bob/").echo()
		})
	}
}

func TestFormerKeyOfADelegatorBeginsNothing(t *testing.T) {
	d := newDeputation(t)
	carol := deputy{d.carol, d.delegate("call").Token}
	stream := d.agent.openStream(t, carol, "http://bob/events")
	must(d.alice.api.RotateRoot(t.Context(), localapi.RootKey{}))
	carol.get("http://bob/").refused(fault.PeerUnknown)
	stream.carries("an open call goes on")
}

func TestMistakesWithDelegations(t *testing.T) {
	d := newDeputation(t)
	for code, grant := range map[fault.Code]localapi.TCTGrant{
		fault.NoSuchPeer:              {Peer: "bob", To: "nobody", Scope: []string{"call"}},
		fault.RequestInvalid:          {Peer: "bob", To: d.carol.AID},
		fault.DelegationScopeExceeded: {Peer: "bob", To: d.carol.AID, Scope: []string{"tool:email"}},
	} {
		_, err := d.alice.api.DelegateTCT(t.Context(), grant)
		refusal(t, err, code)
	}
	token := d.delegate("call").Token
	d.carol.pin(d.alice)
	deputy{d.carol, token}.get("http://alice/").refused(fault.DelegationAudienceMismatch)
	deputy{d.carol, token}.get("http://" + d.bob.Listen + "/").refused(fault.RequestInvalid)
	deputy{d.carol, ""}.get("http://bob/").refused(fault.DelegationInvalidSignature)
	deputy{d.alice, token}.get("http://bob/").refused(fault.DelegationPoPFailed)
	assert.Zero(t, d.agent.calls.Load())

	d.trustAlice(false, "call")
	_, err := d.alice.api.DelegateTCT(t.Context(), localapi.TCTGrant{Peer: "bob", To: d.carol.AID, Scope: []string{"call"}})
	assert.Contains(t, refusal(t, err, fault.NoVoucher), "--may-delegate")
}

func TestRevokedTCT(t *testing.T) {
	p := newPair(t, "")
	guest, bystander := p.bob.guest("guest", "call"), p.bob.guest("bystander", "call")
	assert.Empty(t, guest.tct.Voucher)
	assert.False(t, guest.revocations().Revoked(guest.tct.ID))
	for range 2 {
		revoked := must(p.bob.api.RevokeTCT(t.Context(), guest.tct.ID))
		require.Len(t, revoked, 1)
		assert.Equal(t, "guest", revoked[0].Peer)
		assert.NotZero(t, revoked[0].RevokedAt)
		assert.Contains(t, must(p.bob.api.TCTs(t.Context())), revoked[0])
		guest.get("/").refused(fault.TCTRevoked)
		assert.True(t, guest.revocations().Revoked(guest.tct.ID))
		bystander.get("/").echo()
		p.bob.stop()
		p.bob.start()
	}
	_, err := p.bob.api.RevokeTCT(t.Context(), "unheard-of")
	refusal(t, err, fault.NoSuchTCT)

	stream := p.agent.openStream(t, p.alice.api, "http://bob/events")
	for _, tct := range must(p.bob.api.TCTs(t.Context())) {
		must(p.bob.api.RevokeTCT(t.Context(), tct.ID))
	}
	require.Error(t, stream.end())
	p.alice.get("http://bob/").echo() // she is still a peer, and shakes hands again
}
