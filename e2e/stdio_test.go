package e2e

import (
	"bufio"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

// stdioScript answers each request with its argument and its caller, and leaves
// a file behind when its input ends.
const stdioScript = `#!/bin/sh
while read -r line; do
	id=$(echo "$line" | sed -n 's/^{"id":\([0-9]*\).*/\1/p')
	[ -z "$id" ] || echo '{"jsonrpc":"2.0","id":'$id',"result":{"who":"'"$1 $PARLEY_PEER $PARLEY_GRANTS"'"}}'
done
touch "ended-$1"
`

const (
	stdioRoute = "routes: [{path: /mcp, protocol: mcp, command: [./server, %s]}]"
	stdioCall  = `{"jsonrpc":"2.0","id":"c","method":"tools/call","params":{"name":"x"}}`
)

// connectStdio runs `mcp connect`, and returns a function that sends a line and reads one.
func connectStdio(t *testing.T, s *sidecar.Sidecar, args ...string) (ask func(string) string, hangUp func()) {
	cmd := s.Command(append([]string{"mcp", "connect"}, args...)...)
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	lines := bufio.NewScanner(out)
	ask = func(line string) string {
		fmt.Fprintln(in, line)
		require.True(t, lines.Scan())
		return lines.Text()
	}
	return ask, func() {
		in.Close()
		assert.False(t, lines.Scan(), "stdout has only answers")
		assert.NoError(t, cmd.Wait())
	}
}

func TestStdioAtBothEnds(t *testing.T) {
	alice, bob := sidecar.New(t, "alice").Start(), sidecar.New(t, "bob")
	require.NoError(t, os.WriteFile(filepath.Join(bob.Home, "server"), []byte(stdioScript), 0o700))
	bob.Configure(stdioRoute, "first").Start()
	alice.Pin(bob)
	bob.Pin(alice, "--allow", "tool:x")
	ended := func(name string) {
		eventually(t, name+" ends", func() bool { return os.Remove(filepath.Join(bob.Home, "ended-"+name)) == nil })
	}

	ask, hangUp := connectStdio(t, alice, "bob")
	assert.Contains(t, ask(`{"jsonrpc":"2.0","id":0,"method":"initialize"}`), "first alice tool:x")
	assert.Regexp(t, `"message":"aip_scope_insufficient.*"id":"c"`, ask(strings.Replace(stdioCall, `"x"`, `"y"`, 1)))

	bob.Configure(stdioRoute, "second")
	ended("first")
	assert.Contains(t, ask(stdioCall), "second alice tool:x")

	bob.Stop()
	assert.FileExists(t, filepath.Join(bob.Home, "ended-second"))
	ended("second")
	assert.Regexp(t, `"message":"(unreachable|connection_lost)`, ask(stdioCall))
	bob.Start()
	assert.Contains(t, ask(stdioCall), "second alice tool:x")
	hangUp()
	ended("second")

	ask, hangUp = connectStdio(t, alice, "bob")
	bob.Pin(alice, "--allow", "tool:x,tool:z")
	assert.Contains(t, ask(`{"jsonrpc":"2.0","id":0,"method":"initialize"}`), "tool:z")
	bob.Pin(alice, "--allow", "tool:x")
	assert.Contains(t, ask(stdioCall), `second alice tool:x"`, "the environment is never stale")
	hangUp()
}

func TestStdioOnATokensAuthority(t *testing.T) {
	alice, bob, carol := sidecar.New(t, "alice").Start(), sidecar.New(t, "bob"), sidecar.New(t, "carol").Start()
	require.NoError(t, os.WriteFile(filepath.Join(bob.Home, "server"), []byte(stdioScript), 0o700))
	bob.Configure(stdioRoute, "only").Start()
	bob.Pin(alice, "--allow", "tool:*", "--may-delegate")
	alice.Pin(carol)
	carol.Pin(bob)
	file := filepath.Join(carol.Home, "token")
	issue := func(scope string) {
		require.NoError(t, os.WriteFile(file, []byte(alice.OK("token", "issue", "--to", "carol", "--scope", scope, "--context", "a test")), 0o600))
	}

	issue("tool:y")
	ask, hangUp := connectStdio(t, carol, "bob/mcp", "--token", "@"+file)
	defer hangUp()
	assert.Contains(t, ask(`{"jsonrpc":"2.0","id":0,"method":"initialize"}`), "tool:y")
	assert.Contains(t, ask(stdioCall), `"message":"aip_scope_insufficient`)
	issue("tool:x")
	assert.Contains(t, ask(stdioCall), "only  tool:x")
}

func TestStdioFailuresHaveTheirCodes(t *testing.T) {
	alice, bob := sidecar.New(t, "alice").Start(), sidecar.New(t, "bob").Configure(stdioRoute, "absent").Start()
	alice.Pin(bob)
	bob.Pin(alice, "--allow", "tool:x")
	fails := func(code string, args ...string) {
		ask, hangUp := connectStdio(t, alice, args...)
		defer hangUp()
		answer := ask(`{"jsonrpc":"2.0","id":7,"method":"initialize"}`)
		assert.Regexp(t, `"message":"`+code+`.*"id":7`, answer)
		assert.NotContains(t, answer, bob.Home)
	}
	fails("upstream_unreachable", "bob")
	fails("route_unknown", "bob/other")
	fails("no_such_peer", "nobody")
	alice.Stop()
	fails("daemon_not_running", "bob")
	alice.Fails("usage", "mcp", "connect", "bob", "--token", "-")

	for _, route := range []string{"{path: /, command: [x]}", "{path: /, protocol: mcp, command: []}"} {
		assert.Contains(t, alice.Configure("routes: [%s]", route).Fails("config_invalid", "config", "check"), "command")
	}
}
