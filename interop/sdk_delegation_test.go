package interop_test

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/localapi"
)

func TestSDKRedeemsADelegationBetweenParleys(t *testing.T) {
	eachPair(t, func(t *testing.T, ours, theirs string) {
		alice, carol := newSidecar(t, ours).Start(), newSidecar(t, ours).Start()
		sdk := startSDK(t, theirs, envelopeForm, alice)
		sdk.pinAt(alice, envelopeForm)
		sdk.pinAt(carol, envelopeForm)
		delegation := alice.OK("tct", "delegate", "sdk", "--to", carol.Status.AID, "--scope", "call")

		assert.Contains(t, carol.Run("call", "sdk/search", "--delegation", delegation).Stderr, "Pin the delegator")
		carol.OK("peer", "add", "alice", alice.Status.AID, alice.URL())
		for range 2 {
			assert.Equal(t, "hoot", carol.Echo("sdk/notes", "-d", "hoot", "--delegation", delegation).Body)
		}
		var state struct{ Redemptions int }
		sdk.do(&state, "revoke", false)
		assert.Equal(t, 1, state.Redemptions)

		carol.Stop()
		carol.Start().Fails("DELEGATION_SOURCE_TCT_REVOKED", "call", "sdk/search", "--delegation", delegation)
	})
}

func TestSDKDelegatesToParley(t *testing.T) {
	eachPair(t, func(t *testing.T, ours, theirs string) {
		bob := newSidecar(t, ours).Configure("tls: off").Start("--upstream", sidecar.NewAgent(t).URL)
		carol := newSidecar(t, ours).Start()
		carol.OK("peer", "add", "bob", bob.Status.AID, bob.URL())
		sdk := startSDK(t, theirs, envelopeForm, bob)
		delegate := func(flags ...string) (delegation string) {
			sdk.pinAt(bob, envelopeForm, append(flags, "--allow", "call")...)
			sdk.do(new(string), "handshake", bob.URL())
			sdk.do(&delegation, "delegate", carol.Status.AID, []string{"call"})
			return delegation
		}
		assert.Empty(t, delegate(), "no voucher")
		delegation := delegate("--may-delegate")

		got := carol.Echo("bob/search", "--delegation", delegation).Header
		assert.Equal(t, carol.Status.AID, got.Get("Parley-Caller"))
		assert.Equal(t, sdk.state().AID, got.Get("Parley-On-Behalf-Of"))
		bob.OK("peer", "remove", "sdk")
		carol.Fails("DELEGATION_SOURCE_TCT_REVOKED", "call", "bob/search", "--delegation", delegation)
	})
}

func TestParleyDelegatesToTheSDK(t *testing.T) {
	eachPair(t, func(t *testing.T, ours, theirs string) {
		bob := newSidecar(t, ours).Configure("tls: off").Start("--upstream", sidecar.NewAgent(t).URL)
		alice := newSidecar(t, ours).Start()
		alice.OK("peer", "add", "bob", bob.Status.AID, bob.URL())
		bob.OK("peer", "add", "alice", alice.Status.AID, "--allow", "call", "--may-delegate")
		sdk := startSDK(t, theirs, envelopeForm, bob)
		var made localapi.Delegation
		alice.JSON(&made, "tct", "delegate", "bob", "--to", sdk.state().AID, "--scope", "call", "--ttl", "10m")

		var result struct{ Reply reply }
		sdk.do(&result, "redeem", bob.URL(), made.Token, bareForm)
		assert.Equal(t, "DELEGATION_POP_FAILED", result.Reply.Code)
		sdk.do(&result, "redeem", bob.URL(), made.Token, envelopeForm)
		var redeemed struct{ TCT string }
		result.Reply.decode(t, &redeemed)

		call := request{http.MethodGet, bob.URL() + "/search", map[string]string{"x-aitp-tct": redeemed.TCT}, ""}
		sdk.do(&result, "call", call, envelopeForm)
		got := result.Reply.echo(t).Header
		assert.Equal(t, sdk.state().AID, got.Get("Parley-Caller"))
		assert.Equal(t, alice.Status.AID, got.Get("Parley-On-Behalf-Of"))

		require.Contains(t, bob.OK("tct", "list"), "delegated from "+made.Source)
		assert.Contains(t, bob.OK("tct", "revoke", made.Source), sdk.state().AID)
		assert.Equal(t, "DELEGATION_SOURCE_TCT_REVOKED", call.send(t).Code)
	})
}
