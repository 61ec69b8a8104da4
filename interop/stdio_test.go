package interop_test

import (
	"encoding/json"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

// stdioTools are those of both stdio servers, less "secret".
var stdioTools = []string{"echo", "whoami", "ask", "hang", "await_cancel", "change"}

// stdioSeen is what both stdio clients print.
type stdioSeen struct {
	Version, Echo, Whoami, Ask, Secret, Cancel string
	Tools                                      []string
	Progress                                   float64
	Changed                                    bool
}

// stdioHost starts bob in front of a server.
func stdioHost(t *testing.T, server string) *sidecar.Sidecar {
	bob := sidecar.New(t, "bob")
	command := python(t, "stdio_server.py")
	switch server {
	case "python-http":
		address := serve(t, python(t, "stdio_server.py", "--http"))
		return bob.Configure("routes: [{path: /mcp, protocol: mcp}]").Start("--upstream", "http://"+address)
	case "node":
		command = node(t, "stdio_server.cjs")
		bob.Env = []string{"NODE_PATH=" + testenv.Tool(t, "node", "node_modules")}
	}
	args, err := json.Marshal(command.Args)
	require.NoError(t, err)
	return bob.Configure("routes: [{path: /mcp, protocol: mcp, command: %s}]", args).Start()
}

func stdioClient(t *testing.T, client string, connect ...string) *exec.Cmd {
	if mode, ok := strings.CutPrefix(client, "python-"); ok {
		return python(t, "stdio_client.py", append([]string{mode}, connect...)...)
	}
	return node(t, "stdio_client.cjs", connect...)
}

func TestStdioClientsAndServers(t *testing.T) {
	const sessions, sessionless = "2025-11-25", "2026-07-28"
	for _, c := range []struct {
		client, server, version string
		changes                 bool
	}{
		{"python-auto", "python", sessionless, true},
		{"python-legacy", "python", sessions, false},
		{"python-auto", "node", sessions, false},
		{"node", "python", sessions, false},
		{"node", "node", sessions, true},
		// The SDK's own HTTP server judges our headers, Mcp-Param-Text among them.
		{"python-auto", "python-http", sessionless, true},
		{"node", "python-http", sessions, false},
	} {
		t.Run(c.client+" to "+c.server, func(t *testing.T) {
			t.Parallel()
			alice, bob := sidecar.New(t, "alice").Start(), stdioHost(t, c.server)
			alice.Pin(bob)
			bob.Pin(alice, "--allow", "tool:"+strings.Join(stdioTools, ",tool:"))

			var seen stdioSeen
			out := output(t, stdioClient(t, c.client, sidecar.Binary(), "--home", alice.Home, "mcp", "connect", "bob"))
			require.NoError(t, json.Unmarshal(out, &seen), "%s", out)

			assert.Contains(t, seen.Secret, "aip_scope_insufficient")
			want := stdioSeen{
				Version: c.version, Echo: "two\nlines, 世界", Whoami: "alice|desk/4.2|", Ask: "teal", Secret: seen.Secret,
				Cancel: "cancelled", Tools: stdioTools, Progress: 1, Changed: c.changes,
			}
			assert.Equal(t, want, seen)
		})
	}
}
