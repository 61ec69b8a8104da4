package interop_test

import (
	"encoding/json"
	"os/exec"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/localapi"
)

// interopEcho is all that `aitp serve --interop` asks for and grants.
const interopEcho = "aitp.interop.echo"

// aitpCLI returns a command of AITP's reference.
func aitpCLI(t *testing.T, args ...string) *exec.Cmd {
	return exec.CommandContext(t.Context(), testenv.Tool(t, "aitp-cli", "bin", "aitp"), args...)
}

func aitpKeygen(t *testing.T, suite string) (file, aid string) {
	key := output(t, aitpCLI(t, "keygen", "--suite", suite))
	return writeFile(t, key), string(regexp.MustCompile(`aid:pubkey:\S+`).Find(key))
}

func TestAITPHandshakeAgainstParley(t *testing.T) {
	eachPair(t, func(t *testing.T, ours, theirs string) {
		key, aid := aitpKeygen(t, theirs)
		bob := newSidecar(t, ours).Configure("tls: off\noffers: [call, admin]").Start()
		shake := func() *exec.Cmd {
			return aitpCLI(t, "handshake", bob.URL(), "--insecure-localhost", "--key", key,
				"--peer-aid", bob.Status.AID, "--grant", "call", "--grant", "admin", "--offer", "parley.peer")
		}

		out, err := shake().CombinedOutput()
		require.Error(t, err, "an unpinned key")
		assert.Contains(t, string(out), "IDENTITY_FAILED")

		bob.OK("peer", "add", "reference", aid, "--allow", "call")
		var tct struct {
			Iss, Sub string
			Grants   []string
		}
		out = output(t, shake())
		require.NoError(t, json.Unmarshal(out, &tct), "%s", out)
		assert.Equal(t, bob.Status.AID, tct.Iss)
		assert.Equal(t, aid, tct.Sub)
		assert.Equal(t, []string{"call"}, tct.Grants)

		// Left to itself, the reference offers only what it asks for.
		output(t, aitpCLI(t, "handshake", bob.URL(), "--insecure-localhost", "--key", key, "--grant", "call"))
	})
}

func TestPingAgainstAITPServe(t *testing.T) {
	eachPair(t, func(t *testing.T, ours, theirs string) {
		serverKey, serverAID := aitpKeygen(t, theirs)
		url := "http://" + serve(t, aitpCLI(t, "serve", "--interop", "--listen", "127.0.0.1:0", "--key", serverKey))
		key, aid := aitpKeygen(t, ours)
		alice := sidecar.New(t, "alice")
		alice.OK("init", "--name", alice.Name, "--import", key)
		assert.Equal(t, aid, alice.Start().Status.AID)

		alice.OK("peer", "add", "reference", serverAID, url, "--allow", interopEcho)
		alice.Fails("IDENTITY_FAILED", "ping", "reference")

		output(t, aitpCLI(t, "enroll", url, "--insecure-localhost", "--key", key))
		var ping localapi.Ping
		alice.JSON(&ping, "ping", "reference")
		assert.Equal(t, serverAID, ping.AID)
		assert.Equal(t, []string{interopEcho}, ping.GrantsHeld)
		assert.Equal(t, []string{interopEcho}, ping.GrantsIssued)

		// The reference does not ask for parley.peer, so it must be allowed something.
		alice.OK("peer", "add", "reference", serverAID, url)
		assert.Contains(t, alice.Fails("POLICY_VIOLATION", "ping", "reference"), "--allow")
	})
}
