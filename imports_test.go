package parley_test

import (
	"os"
	"os/exec"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const module = "github.com/parley-agents/parley/"

// groups lists the code from the top down. A package may import its own group and those below it.
// A name stands for that package and all packages under it.
var groups = []struct{ packages, reason string }{
	{"cmd bench", "programs turn flags into calls, so nothing imports them"},
	{"internal/daemon", "it builds every part, so no part may need it"},
	{"internal/control", "the operator's commands use both directions of a call"},
	{"internal/inbound", "taking a call in may need a call out, such as to fetch a token"},
	{"internal/outbound", "making a call needs credentials, and never the rules for incoming calls"},
	{"internal/policy", "a credential says who is calling, and must not depend on what is allowed"},
	{"internal/credential", "a credential is issued with our keys and checked against the trust"},
	{"internal/trust internal/keystore", "peers and keys are read from the settings and the home"},
	{"internal/config", "settings are parsed once, into the types of the groups below"},
	{"internal/state internal/net", "storage and connections are told what to do, and read no settings"},
	{"a2a delegation handshake httpsig localapi manifest transport", "other programs use the protocols without the daemon"},
	{"internal/wire", "formats know keys and identifiers, and no protocol's state"},
	{"identity keys", "every signed format needs them"},
	{"internal/base", "it knows nothing of parley but the error codes"},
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
	return strings.HasPrefix(name, "internal/testenv") || strings.HasPrefix(name, "internal/") && strings.HasSuffix(name, "test") && !strings.HasSuffix(name, "/attest")
}

// groupOf returns the index of a package's group, or -1.
func groupOf(name string) int {
	for i, group := range groups {
		for _, root := range strings.Fields(group.packages) {
			if strings.HasPrefix(name+"/", root+"/") {
				return i
			}
		}
	}
	return -1
}

func TestImportsRunOneWay(t *testing.T) {
	for name, imports := range list(t, `{{join .Imports " "}}`) {
		if !assert.NotEqual(t, -1, groupOf(name), "%s is in no group", name) {
			continue
		}
		for _, imported := range imports {
			assert.False(t, forTests(imported), "%s imports %s", name, imported)
			if above := groupOf(imported); above >= 0 && above < groupOf(name) {
				t.Errorf("%s must not import %s: %s", name, imported, groups[above].reason)
			}
		}
	}
}

func TestProtocolsDoNoIO(t *testing.T) {
	imports := list(t, `{{join .Imports " "}}`)
	for _, name := range []string{"delegation", "handshake", "httpsig", "manifest", "identity", "keys", "internal/wire/attest"} {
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
