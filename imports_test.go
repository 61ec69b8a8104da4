package parley_test

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const module = "github.com/parley-agents/parley/"

// rows lists every package, top first. A package imports only from rows below its own.
var rows = []string{
	"cmd/parley bench",
	"internal/daemon internal/forward",
	"internal/doctor internal/metrics internal/apiserver internal/tokenview",
	"localapi",
	"internal/inbound internal/outbound",
	"internal/tokens internal/mcpstdio",
	"internal/self internal/cursor internal/a2a internal/mcp internal/owners internal/resolve internal/revocation",
	"internal/oidc internal/redisreplay internal/sigkey",
	"internal/trust internal/shared",
	"internal/p2p",
	"internal/paths",
	"internal/h1 internal/h3",
	"transport internal/home internal/route",
	"internal/config internal/tpmca",
	"internal/policy",
	"delegation handshake httpsig",
	"internal/voucher manifest internal/audit",
	"internal/succession",
	"identity",
	"internal/aitp internal/attest internal/biscuit internal/jws internal/tpm",
	"keys internal/datalog",
	"internal/crowd internal/fetch internal/mdns internal/p2paddr internal/proxy internal/store internal/replay",
	"internal/jsonbody internal/sse internal/problem internal/spool internal/statefile",
	"internal/b64 internal/cache internal/capability internal/field internal/fresh internal/origin " +
		"internal/p256 internal/peercred internal/printable internal/sfv internal/strictjson internal/textfile internal/trace internal/tier internal/version internal/yamlfile",
	"internal/fault internal/pattern",
}

// list returns, for each package that has more than tests, the words that a template gives.
func list(t *testing.T, template string) map[string][]string {
	out, err := exec.Command("go", "list", "-f", "{{if .GoFiles}}{{.ImportPath}} "+template+"{{end}}", "./...").Output()
	require.NoError(t, err)
	packages := map[string][]string{}
	for line := range strings.Lines(strings.ReplaceAll(string(out), module, "")) {
		if words := strings.Fields(line); len(words) > 0 && !forTests(words[0]) {
			packages[words[0]] = words[1:]
		}
	}
	require.NotEmpty(t, packages)
	return packages
}

func forTests(name string) bool {
	return strings.HasPrefix(name, "internal/testenv") || strings.HasPrefix(name, "internal/") && strings.HasSuffix(name, "test") && name != "internal/attest"
}

func rowOf(name string) int {
	return slices.IndexFunc(rows, func(row string) bool { return slices.Contains(strings.Fields(row), name) })
}

func TestImportsRunOneWay(t *testing.T) {
	for name, imports := range list(t, `{{join .Imports " "}}`) {
		if !assert.NotEqual(t, -1, rowOf(name), "%s has no row", name) {
			continue
		}
		for _, imported := range imports {
			assert.False(t, forTests(imported), "%s imports %s", name, imported)
			if row := rowOf(imported); row >= 0 {
				assert.Greater(t, row, rowOf(name), "%s imports %s, which is not below it", name, imported)
			}
		}
	}
}

func TestProtocolsDoNoIO(t *testing.T) {
	imports := list(t, `{{join .Imports " "}}`)
	for _, name := range []string{"delegation", "handshake", "httpsig", "manifest", "identity", "keys", "internal/attest"} {
		require.NotEmpty(t, imports[name])
		for _, forbidden := range []string{"os", "os/exec", "net"} {
			assert.NotContains(t, imports[name], forbidden, name)
		}
	}
}

// The decision must depend on its arguments alone, so nothing below it may reach a file or the network.
func TestPolicyImportsNoIO(t *testing.T) {
	imports := list(t, `{{join .Imports " "}}`)
	below := append(list(t, `{{join .Deps " "}}`)["internal/policy"], "internal/policy")
	require.Contains(t, below, "delegation")
	for _, name := range below {
		for _, imported := range imports[name] {
			assert.NotRegexp(t, `^(os|net|syscall|log|io/fs|net/http)$|^os/`, imported, name)
		}
	}
}

// A Go program that wants a protocol or the client must not get the daemon's weight with it.
func TestLibrariesLinkNoDriver(t *testing.T) {
	for name, deps := range list(t, `{{join .Deps " "}}`) {
		if strings.Contains(name, "/") || name == "bench" {
			continue
		}
		for _, heavy := range []string{"libp2p", "quic-go", "go-tpm", "bbolt", "go-redis", "cobra"} {
			assert.NotContains(t, strings.Join(deps, " "), heavy, name)
		}
	}
}

func TestNodeModulesAreNotOurPackages(t *testing.T) {
	dir := t.TempDir()
	mod, err := os.ReadFile("go.mod")
	require.NoError(t, err)
	require.NoError(t, os.CopyFS(dir, fstest.MapFS{
		"go.mod":                 {Data: mod},
		"ours/a.go":              {Data: []byte("package ours")},
		"ours/node_modules/a.go": {Data: []byte("package theirs")},
	}))
	cmd := exec.Command("go", "list", "./...")
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	assert.Equal(t, module+"ours\n", string(out))
}
