// Package docs_test checks the manual against the program.
package docs_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"flag"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

var update = flag.Bool("update", false, "rewrite the table in errors.md")

func TestMain(m *testing.M) { sidecar.Main(m) }

var (
	fence   = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")
	port    = regexp.MustCompile(`\b[89]\d{3}\b`)
	link    = regexp.MustCompile(`\]\(([^):#]+)[^):]*\)`)
	command = regexp.MustCompile(`(?m)^\w*\$ +parley ([^|>&#\n]*)`)
)

func pages(t *testing.T) map[string]string {
	names, err := filepath.Glob("*.md")
	require.NoError(t, err)
	texts := map[string]string{}
	for _, name := range append(names, "../README.md") {
		text, err := os.ReadFile(name)
		require.NoError(t, err)
		texts[name] = string(text)
	}
	return texts
}

// TestBlocks runs a page's sh blocks as one script in an empty directory, with
// free ports in place of those from 8000 up. A console block shows several
// machines or real output, so only its flags are checked. A yaml block must be
// a valid configuration.
func TestBlocks(t *testing.T) {
	for name, text := range pages(t) {
		t.Run(filepath.Base(name), func(t *testing.T) {
			s := sidecar.New(t, "reader")
			require.NoError(t, os.WriteFile(filepath.Join(s.Home, "ca.pem"), anyCertificate(t), 0o600))
			script := ""
			for _, block := range fence.FindAllStringSubmatch(text, -1) {
				switch block[1] {
				case "sh":
					script += block[2]
				case "yaml":
					s.Configure("%s", block[2]).OK("config", "check")
				case "console":
					for _, line := range command.FindAllStringSubmatch(strings.ReplaceAll(block[2], " … ", " "), -1) {
						s.OK(append(strings.Fields(line[1]), "--help")...)
					}
				}
			}
			if script != "" {
				runScript(t, script)
			}
		})
	}
}

func runScript(t *testing.T, script string) {
	for _, program := range []string{"curl", "python3", "swtpm", "redis-server"} {
		if strings.Contains(script, program+" ") {
			testenv.Program(t, program)
		}
	}
	free := map[string]string{}
	script = port.ReplaceAllStringFunc(script, func(written string) string {
		if free[written] == "" {
			listener, err := net.Listen("tcp", "127.0.0.1:0")
			require.NoError(t, err)
			defer listener.Close()
			_, free[written], _ = net.SplitHostPort(listener.Addr().String())
		}
		return free[written]
	})
	dir := sidecar.TempDir(t)
	output, err := os.Create(filepath.Join(t.TempDir(), "output"))
	require.NoError(t, err)
	defer output.Close()

	cmd := exec.Command("bash", "-euxo", "pipefail", "-c", script)
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, output, output
	cmd.Env = append(os.Environ(), "HOME="+dir, "PARLEY_HOME=", "PARLEY_SOCKET=", "PATH="+filepath.Dir(sidecar.Binary())+":"+os.Getenv("PATH"))
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	require.NoError(t, cmd.Start())
	err = cmd.Wait()
	_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
	printed, _ := os.ReadFile(output.Name())
	require.NoError(t, err, "%s", printed)
}

// The README shows some of the demo's lines, in order, with … for what it leaves out.
func TestTheDemoPrintsWhatTheREADMEShows(t *testing.T) {
	_, shown, _ := strings.Cut(pages(t)["../README.md"], "$ parley demo\n")
	shown, _, _ = strings.Cut(shown, "```")
	require.Greater(t, strings.Count(shown, "\n"), 5)
	pattern := strings.NewReplacer("…", ".*", "\n", `\n(?s:.*?)`).Replace(regexp.QuoteMeta(shown))
	assert.Regexp(t, pattern, sidecar.New(t, "reader").OK("demo"))
}

func TestLinks(t *testing.T) {
	all := pages(t)
	for name, text := range all {
		for _, target := range link.FindAllStringSubmatch(fence.ReplaceAllString(text, ""), -1) {
			_, err := os.Stat(filepath.Join(filepath.Dir(name), target[1]))
			assert.NoError(t, err, name)
		}
		if name != "../README.md" {
			assert.Contains(t, all["../README.md"], "(docs/"+name+")")
		}
	}
}

func TestEveryCodeIsListed(t *testing.T) {
	const heading = "| Code | Status | Remedy |\n|---|---|---|\n"
	intro, table, ok := strings.Cut(pages(t)["errors.md"], heading)
	require.True(t, ok)
	want := ""
	for _, code := range fault.Codes() {
		want += fmt.Sprintf("| `%s` | %d | %s |\n", string(code), code.Status(), code.Remedy())
	}
	if *update {
		require.NoError(t, os.WriteFile("errors.md", []byte(intro+heading+want), 0o644))
		return
	}
	assert.Equal(t, want, table, "run: go test ./docs -run Code -update")
}

// anyCertificate stands for the ca.pem that a page's configuration names.
func anyCertificate(t *testing.T) []byte {
	_, key, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	ca := &x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
	der, err := x509.CreateCertificate(rand.Reader, ca, ca, key.Public(), key)
	require.NoError(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
}
