package interop_test

import (
	"bufio"
	"bytes"
	"encoding/json"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

// An mcpSDK runs its client or its server. Only Python's has 2026-07-28, which
// its mode auto tries first.
type mcpSDK struct {
	name   string
	run    func(t *testing.T, script string, args ...string) *exec.Cmd
	suffix string
	modes  []string
}

var mcpSDKs = []mcpSDK{{"python", python, ".py", []string{"auto", "legacy"}}, {"node", node, ".cjs", []string{"legacy"}}}

func TestMCPBetweenOfficialSDKs(t *testing.T) {
	for _, server := range mcpSDKs {
		t.Run(server.name+" server", func(t *testing.T) {
			upstream := "http://" + serve(t, server.run(t, "mcp_server"+server.suffix))
			// dave reaches the same server under a prefix, and has a route for its messages.
			alice := sidecar.New(t, "alice").Start()
			bob := guardMCP(t, alice, "bob", upstream, "/events/mcp", "/json/mcp", "/old/sse")
			dave := guardMCP(t, alice, "dave", upstream+"/old", "/sse", "/messages")
			for _, client := range mcpSDKs {
				t.Run(client.name+" client", func(t *testing.T) {
					visits := []string{"sse=" + bob + "/old/sse", "sse=" + dave + "/sse"}
					for _, mode := range client.modes {
						visits = append(visits, mode+"="+bob+"/events/mcp", mode+"="+bob+"/json/mcp")
					}
					lines := json.NewDecoder(bytes.NewReader(output(t, client.run(t, "mcp_client"+client.suffix, visits...))))
					for _, visit := range visits {
						checkMCPVisit(t, lines, visit, server.name == "python" && strings.HasPrefix(visit, "auto"))
					}
				})
			}
		})
	}
}

// guardMCP puts a sidecar before a server, and returns the URL that the client's `forward` gives it.
func guardMCP(t *testing.T, client *sidecar.Sidecar, name, upstream string, paths ...string) string {
	routes := "routes:\n- {protocol: mcp, path: " + strings.Join(paths, "}\n- {protocol: mcp, path: ") + "}"
	guard := sidecar.New(t, name).Configure("%s", routes).Start("--upstream", upstream)
	guard.Pin(client, "--allow", "tool:whoami,tool:ask,prompt:greet,resource:birds://public/*")
	client.Pin(guard)

	forward := client.Command("forward", name)
	stdout, err := forward.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, forward.Start())
	t.Cleanup(func() {
		_ = forward.Process.Kill()
		_ = forward.Wait()
	})
	url, err := bufio.NewReader(stdout).ReadString('\n')
	require.NoError(t, err)
	return strings.TrimSpace(url)
}

func checkMCPVisit(t *testing.T, lines *json.Decoder, visit string, modern bool) {
	var seen struct {
		Version                   string
		Listed, Refusals, Answers []string
		Progress                  float64
	}
	require.NoError(t, lines.Decode(&seen), visit)
	assert.Equal(t, map[bool]string{true: "2026-07-28", false: "2025-11-25"}[modern], seen.Version, visit)
	assert.Equal(t, []string{"whoami", "ask", "greet", "birds://public/owl", "birds://public/by-name/{name}"}, seen.Listed, visit)
	require.Len(t, seen.Refusals, 3)
	for _, refusal := range seen.Refusals {
		assert.Contains(t, refusal, "aip_scope_insufficient: Ask for", visit)
	}
	answers := []string{"alice birder/1.0", "hello", "hoot"}
	if !strings.Contains(visit, "/json/") {
		answers = append(answers, "wren")
		assert.EqualValues(t, 1, seen.Progress, visit)
	}
	assert.Equal(t, answers, seen.Answers, visit)
}
