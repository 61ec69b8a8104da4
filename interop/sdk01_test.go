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

func startSDK01(t *testing.T, peer *sidecar.Sidecar, oidc ...string) *sdk01Agent {
	args := append([]string{"-B", "-u", filepath.Join(testenv.Root(), "interop", "python", "sdk01_agent.py"), peer.Status.AID}, oidc...)
	cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "python-aitp01", "bin", "python"), args...)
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
	sdk := startSDK01(t, bob)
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
	sdk := startSDK01(t, bob)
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
