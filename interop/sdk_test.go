package interop_test

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

// The two forms of the challenge exchange.
const (
	bareForm     = "bare"
	envelopeForm = "envelope"
)

// An sdkAgent is python/sdk_agent.py, which pins one peer.
type sdkAgent struct {
	t   *testing.T
	url string
}

type sdkState struct {
	AID               string
	Handshakes, Calls int
}

func startSDK(t *testing.T, suite, form string, peer *sidecar.Sidecar) *sdkAgent {
	return &sdkAgent{t, "http://" + serve(t, python(t, "sdk_agent.py", suite, form, peer.Status.AID))}
}

func (a *sdkAgent) do(out any, command string, args ...any) {
	a.t.Helper()
	post(a.t, a.url+"/test/"+command, append([]any{}, args...), out)
}

func (a *sdkAgent) state() (state sdkState) {
	a.do(&state, "state")
	return state
}

// pinAt makes it the peer "sdk" of s, for one form of the exchange.
func (a *sdkAgent) pinAt(s *sidecar.Sidecar, form string, flags ...string) {
	if form == bareForm {
		flags = append(flags, "--unsafe-bare-pop")
	}
	s.OK(append([]string{"peer", "add", "sdk", a.state().AID, a.url}, flags...)...)
}

// call has it shake hands with s, post a note, and answer the challenge in a
// form. It returns the request that held the answer.
func (a *sdkAgent) call(s *sidecar.Sidecar, form string) (request, reply) {
	var tct string
	a.do(&tct, "handshake", s.URL())
	var result struct {
		Request request
		Reply   reply
	}
	a.do(&result, "call", request{http.MethodPost, s.URL() + "/notes?tag=owls", map[string]string{"x-aitp-tct": tct}, "hoot"}, form)
	return result.Request, result.Reply
}

func eachForm(t *testing.T, test func(t *testing.T, form string)) {
	for _, form := range []string{bareForm, envelopeForm} {
		t.Run(form, func(t *testing.T) { test(t, form) })
	}
}

func TestSDKCallsAnAgentBehindParley(t *testing.T) {
	eachPair(t, func(t *testing.T, ours, theirs string) {
		eachForm(t, func(t *testing.T, form string) {
			agent := sidecar.NewAgent(t)
			bob := newSidecar(t, ours).Configure("tls: off").Start("--upstream", agent.URL)
			sdk := startSDK(t, theirs, form, bob)
			sdk.pinAt(bob, form, "--allow", "call")

			answered, reply := sdk.call(bob, form)
			echo := reply.echo(t)
			assert.Equal(t, "/notes?tag=owls", echo.Target)
			assert.Equal(t, "hoot", echo.Body)
			assert.Equal(t, sdk.state().AID, echo.Header.Get("Parley-Caller"))
			assert.Equal(t, "sdk", echo.Header.Get("Parley-Peer"))
			assert.Equal(t, "call", echo.Header.Get("Parley-Grants"))

			assert.Equal(t, "POP_CHALLENGE_INVALID", answered.send(t).Code, "a used answer")
			assert.EqualValues(t, 1, agent.Calls.Load())
		})
	})
}

func TestParleyCallsTheSDK(t *testing.T) {
	eachPair(t, func(t *testing.T, ours, theirs string) {
		eachForm(t, func(t *testing.T, form string) {
			bob := newSidecar(t, ours).Start()
			sdk := startSDK(t, theirs, form, bob)
			sdk.pinAt(bob, form)

			assert.Equal(t, sidecar.Echo{Method: "GET", Target: "/search?q=owls"}, bob.Echo("sdk/search?q=owls"))
			assert.Equal(t, sidecar.Echo{Method: "POST", Target: "/notes", Body: "hoot"}, bob.Echo("sdk/notes", "-d", "hoot"))
			assert.Equal(t, 1, sdk.state().Handshakes)
		})
	})
}

func TestBareFormIsRefusedUnlessAllowed(t *testing.T) {
	agent := sidecar.NewAgent(t)
	bob := newSidecar(t, "ed25519").Configure("tls: off").Start("--upstream", agent.URL)

	caller := startSDK(t, "ed25519", envelopeForm, bob)
	caller.pinAt(bob, envelopeForm, "--allow", "call")
	_, reply := caller.call(bob, bareForm)
	assert.Equal(t, "POP_RESPONSE_INVALID", reply.Code)
	assert.Zero(t, agent.Calls.Load())

	challenger := startSDK(t, "ed25519", bareForm, bob)
	challenger.pinAt(bob, envelopeForm)
	assert.Contains(t, bob.Fails("POP_CHALLENGE_INVALID", "call", "sdk/search"), "--unsafe-bare-pop")
	assert.Zero(t, challenger.state().Calls)
}

func TestParleyShakesHandsAgainWhenTheSDKRefusesItsTCT(t *testing.T) {
	eachForm(t, func(t *testing.T, form string) {
		bob := newSidecar(t, "ed25519").Start()
		sdk := startSDK(t, "ed25519", form, bob)
		sdk.pinAt(bob, form)
		bob.OK("call", "sdk/search")

		var state sdkState
		sdk.do(&state, "revoke", false)
		assert.Equal(t, "hoot", bob.Echo("sdk/notes", "-d", "hoot").Body)
		assert.Equal(t, sdkState{state.AID, 2, 2}, sdk.state())

		// A peer that refuses every TCT gets one more handshake, not a loop of them.
		sdk.do(&state, "revoke", true)
		result := bob.Run("call", "sdk/search")
		assert.Equal(t, 1, result.Exit)
		assert.Contains(t, result.Stdout, "TCT_REVOKED")
		assert.Equal(t, sdkState{state.AID, 3, 2}, sdk.state())
	})
}
