package interop_test

import (
	"net/http"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

// An sdk01Agent is python/sdk01_agent.py, which speaks aitp/0.1 with one peer.
type sdk01Agent struct{ sdkAgent }

// python01 is the interpreter that has aitp-sdk 0.2.0, and the path of a script for it.
func python01(t *testing.T, script string) (interpreter, path string) {
	return testenv.Tool(t, "python-aitp01", "bin", "python"), filepath.Join(testenv.Root(), "interop", "python", script)
}

func startSDK01(t *testing.T, peer *sidecar.Sidecar, kind string) *sdk01Agent {
	interpreter, script := python01(t, "sdk01_agent.py")
	cmd := exec.CommandContext(t.Context(), interpreter, "-B", "-u", script, peer.Status.AID, kind)
	return &sdk01Agent{sdkAgent{t, "http://" + serve(t, cmd)}}
}

func (a *sdk01Agent) shakeHands(s *sidecar.Sidecar) (result struct{ TCT, Code string }) {
	a.do(&result, "handshake", s.URL())
	return result
}

// answered returns a request to s that holds a new TCT and the answer to its challenge.
func (a *sdk01Agent) answered(s *sidecar.Sidecar) (r request) {
	result := a.shakeHands(s)
	require.Empty(a.t, result.Code)
	a.do(&r, "call", request{http.MethodPost, s.URL() + "/notes", map[string]string{"x-aitp-tct": result.TCT}, "hoot"})
	return r
}

func TestSDK01CallsAnAgentBehindParley(t *testing.T) {
	agent := sidecar.NewAgent(t)
	bob := newSidecar(t, "ed25519").Configure("tls: off").Start("--upstream", agent.URL)
	sdk := startSDK01(t, bob, identity.PinnedKey)
	assert.Equal(t, "IDENTITY_FAILED", sdk.shakeHands(bob).Code, "not pinned")
	sdk.pinAt(bob, envelopeForm, "--allow", "call")
	assert.Equal(t, "UNKNOWN_VERSION", sdk.shakeHands(bob).Code, "not marked")
	sdk.pinAt(bob, envelopeForm, "--allow", "call", "--aitp", "0.1")
	assert.Contains(t, bob.OK("peer", "list"), "aitp/0.1")

	answered := sdk.answered(bob)
	echo := answered.send(t).echo(t)
	assert.Equal(t, "hoot", echo.Body)
	assert.Equal(t, sdk.state().AID, echo.Header.Get("Parley-Caller"))
	assert.Equal(t, "call", echo.Header.Get("Parley-Grants"))
	assert.Equal(t, "POP_CHALLENGE_INVALID", answered.send(t).Code, "a used answer")

	answered = sdk.answered(bob)
	sdk.pinAt(bob, envelopeForm, "--allow", "call")
	assert.Equal(t, "UNKNOWN_VERSION", answered.send(t).Code, "no longer marked")
	assert.EqualValues(t, 1, agent.Calls.Load())
}

func TestParleyCallsSDK01(t *testing.T) {
	bob := newSidecar(t, "ed25519").Start()
	sdk := startSDK01(t, bob, identity.PinnedKey)
	sdk.pinAt(bob, envelopeForm)
	assert.Contains(t, bob.Fails("MANIFEST_VERSION_UNKNOWN", "ping", "sdk"), "--aitp 0.1")

	sdk.pinAt(bob, envelopeForm, "--aitp", "0.1")
	for range 2 {
		assert.Equal(t, sidecar.Echo{Method: "POST", Target: "/notes", Body: "hoot"}, bob.Echo("sdk/notes", "-d", "hoot"))
	}
	assert.Equal(t, 1, sdk.state().Handshakes)

	const jti = "550e8400-e29b-41d4-a716-446655440000"
	var snapshot string
	sdk.do(&snapshot, "snapshot", jti)
	issuer, err := identity.ParseAID(sdk.state().AID)
	require.NoError(t, err)
	list, err := handshake.VerifyRevocationList([]byte(snapshot), issuer, time.Now())
	require.NoError(t, err)
	assert.True(t, list.Revoked(jti))
}

func TestSDK01AndParleyByOIDC(t *testing.T) {
	const issuer = "https://idp.invalid/agents"
	interpreter, script := python01(t, "sdk01_issuer.py")
	agent := sidecar.NewAgent(t)
	bob := newSidecar(t, "ed25519").Configure(`
tls: off
trust_anchors: [{issuer: %[1]q, keys: [O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik]}]
oidc: {issuer: %[1]q, subject: bob, token_command: [%q, -B, %q]}
`, issuer, interpreter, script).Start("--upstream", agent.URL)
	sdk := startSDK01(t, bob, identity.OIDC)
	presented := func() string {
		var state struct{ Presented string }
		sdk.do(&state, "state")
		return state.Presented
	}
	add := []string{"peer", "add", "sdk", sdk.url, "--issuer", issuer, "--subject", "sdk", "--allow", "call"}
	bob.OK(add...)
	assert.Equal(t, "UNKNOWN_VERSION", sdk.shakeHands(bob).Code, "not marked")
	bob.OK(append(add, "--aitp", "0.1")...)

	echo := sdk.answered(bob).send(t).echo(t)
	assert.Equal(t, issuer, echo.Header.Get("Parley-Issuer"))
	assert.Equal(t, "sdk", echo.Header.Get("Parley-Subject"))
	assert.Equal(t, identity.OIDC, presented(), "in our ack")

	assert.Equal(t, "hoot", bob.Echo("sdk/notes", "-d", "hoot").Body)
	assert.Equal(t, identity.OIDC, presented(), "in our hello")
}
