package interop_test

import (
	"bufio"
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/localapi"
)

// a2aPeer returns the command for the client or server of an SDK: "python", or a version of JavaScript's.
func a2aPeer(t *testing.T, sdk, role string, args ...string) *exec.Cmd {
	if sdk == "python" {
		return python(t, "a2a_"+role+".py", args...)
	}
	return node(t, "a2a_"+role+".cjs", append([]string{sdk}, args...)...)
}

// a2aCaller starts a sidecar that has pinned bob with further flags, and returns it with its URL for him.
func a2aCaller(t *testing.T, name string, bob *sidecar.Sidecar, flags ...string) (*sidecar.Sidecar, string) {
	s := sidecar.New(t, name).Start()
	s.Pin(bob, flags...)
	forward := s.Command("forward", "bob")
	stdout, err := forward.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, forward.Start())
	t.Cleanup(func() {
		_ = forward.Process.Kill()
		_ = forward.Wait()
	})
	url, err := bufio.NewReader(stdout).ReadString('\n')
	require.NoError(t, err)
	return s, strings.TrimSpace(url)
}

// An a2aView is what a client saw over one binding. Sent and Streamed are the
// tokens that the agent got; Foreign and Refused are errors.
type a2aView struct {
	Sent, Streamed, Foreign, Refused string
	Events                           int
}

func TestA2AWithTheOfficialSDKs(t *testing.T) {
	for server, clients := range map[string][]string{"python": {"python", "1.3", "0.3"}, "1.3": {"python", "1.3"}, "0.3": {"python", "0.3"}} {
		t.Run("server "+server, func(t *testing.T) {
			t.Parallel()
			bob := sidecar.New(t, "bob").Configure("routes: [{path: /rpc, protocol: a2a}, {path: /rest, protocol: a2a}]")
			bob.Start("--upstream", "http://"+serve(t, a2aPeer(t, server, "server")))
			alice, owner := a2aCaller(t, "alice", bob, "--delegate", "call,tool:search")
			dave, other := a2aCaller(t, "dave", bob)
			erin, refused := a2aCaller(t, "erin", bob, "--delegate", "tool:search")
			bob.Pin(alice, "--allow", "call,tool:*", "--may-delegate")
			bob.Pin(dave, "--allow", "call")
			bob.Pin(erin, "--allow", "call,tool:*", "--may-delegate")

			for _, client := range clients {
				t.Run("client "+client, func(t *testing.T) {
					var views map[string]a2aView
					require.NoError(t, json.Unmarshal(output(t, a2aPeer(t, client, "client", owner, other, refused)), &views))
					require.Len(t, views, 2)
					for binding, view := range views {
						t.Logf("%s shows %q and %q", binding, view.Foreign, view.Refused)
						assert.Equal(t, 3, view.Events, binding)
						assert.Contains(t, view.Foreign, "TaskNotFound", binding)
						shown := "aip_scope_insufficient"
						if client == "python" {
							shown = "403" // it hides the body
						}
						assert.Contains(t, view.Refused, shown, binding)
						for _, text := range []string{view.Sent, view.Streamed} {
							token, err := bob.Client.VerifyToken(t.Context(), localapi.TokenCheck{Token: text})
							require.NoError(t, err, binding)
							assert.Equal(t, []string{alice.Status.AIP, bob.Status.AIP}, []string{token.Issuer, token.Holder})
						}
					}
					if server == "python" && client == "python" {
						requireReferenceAccepts(t, views["JSONRPC"].Sent, alice.Status.AIP, bob.Status.AIP)
					}
				})
			}
		})
	}
}

func requireReferenceAccepts(t *testing.T, token, issuer, receiver string) {
	id, err := identity.ParseAIP(issuer)
	require.NoError(t, err)
	root, _ := id.Key()
	verdict := func(audience, scope string) string {
		return strings.TrimSpace(string(output(t, python(t, "a2a_verify.py", token, hex.EncodeToString(root.Crypto().(ed25519.PublicKey)), audience, scope))))
	}
	require.Equal(t, issuer+" 1", verdict(receiver, "tool:search"))
	require.Equal(t, "aip_scope_insufficient", verdict(receiver, "tool:email"))
	require.Equal(t, "aip_audience_mismatch", verdict(issuer, "tool:search"))
}

func TestA2AExample(t *testing.T) {
	t.Parallel()
	testenv.Program(t, "node")
	dir, source := sidecar.TempDir(t), filepath.Join(testenv.Root(), "examples", "research")
	files, err := filepath.Glob(filepath.Join(source, "[a-z]*.*"))
	require.NoError(t, err)
	for _, file := range files {
		require.NoError(t, os.WriteFile(filepath.Join(dir, filepath.Base(file)), readFile(t, file), 0o600))
	}
	require.NoError(t, os.Symlink(testenv.Tool(t, "node", "node_modules"), filepath.Join(dir, "node_modules")))

	ctx, cancel := context.WithTimeout(t.Context(), 4*peerTimeout)
	defer cancel()
	run := exec.CommandContext(ctx, "bash", filepath.Join(dir, "run.sh"))
	run.Cancel = func() error { return run.Process.Signal(syscall.SIGTERM) }
	run.WaitDelay = peerTimeout
	run.Env = append(os.Environ(), "PATH="+strings.Join([]string{filepath.Dir(sidecar.Binary()), testenv.Tool(t, "python", "bin"), os.Getenv("PATH")}, ":"))
	printed := string(output(t, run))
	t.Log(printed)
	for _, line := range []string{
		"search: three papers on owls", "email: refused", "aip_scope_insufficient",
		"orchestrator → researcher  [signed]", "researcher reports: completed  [signed]", "orchestrator countersigns: accepted  [signed]",
	} {
		assert.Contains(t, printed, line)
	}
}

func TestA2AExampleHasTheTestedVersions(t *testing.T) {
	lines := func(path ...string) (pins []string) {
		for line := range strings.Lines(string(readFile(t, filepath.Join(testenv.Root(), filepath.Join(path...))))) {
			if strings.Contains(line, "==") || strings.HasPrefix(line, `    "`) {
				pins = append(pins, strings.Trim(line, " ,\n"))
			}
		}
		require.NotEmpty(t, pins)
		return pins
	}
	assert.Subset(t, lines("interop", "python", "requirements.txt"), lines("examples", "research", "requirements.txt"))
	assert.Subset(t, lines("interop", "node", "package.json"), lines("examples", "research", "package.json"))
}
