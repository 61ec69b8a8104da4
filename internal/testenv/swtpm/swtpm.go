// Package swtpm runs a software TPM for tests, behind a Unix socket. Start with [New].
package swtpm

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
)

// A TPM is one chip's state, and its swtpm while that runs.
type TPM struct {
	// Path is the socket, for --tpm.
	Path string
	// Makers are the PEM files of the root and the intermediate behind the EK
	// certificate, if there is one.
	Makers []string

	t       testing.TB
	dir     string
	process *testenv.Server
}

// New starts a TPM that has no EK certificate.
func New(t testing.TB) *TPM { return prepare(t).Start() }

// NewCertified starts a TPM with an RSA EK certificate, from a maker of its
// own. That takes about a second.
func NewCertified(t testing.TB) *TPM {
	s := prepare(t)
	for name, text := range map[string]string{
		"ca.options": "",
		"ca.conf":    "statedir = DIR\nsigningkey = DIR/signkey.pem\nissuercert = DIR/issuercert.pem\ncertserial = DIR/certserial\n",
		"setup.conf": "create_certs_tool = " + testenv.Program(t, "swtpm_localca") +
			"\ncreate_certs_tool_config = DIR/ca.conf\ncreate_certs_tool_options = DIR/ca.options\n",
	} {
		require.NoError(t, os.WriteFile(s.File(name), []byte(strings.ReplaceAll(text, "DIR", s.dir)), 0o600))
	}
	out, err := exec.Command(testenv.Program(t, "swtpm_setup"), "--tpm2", "--tpmstate", s.File("state"), "--config", s.File("setup.conf"),
		"--create-ek-cert", "--lock-nvram", "--overwrite").CombinedOutput()
	require.NoError(t, err, "%s", out)
	s.Makers = []string{s.File("swtpm-localca-rootca-cert.pem"), s.File("issuercert.pem")}
	return s.Start()
}

func prepare(t testing.TB) *TPM {
	testenv.Program(t, "swtpm")
	dir, err := os.MkdirTemp("", "swtpm") // short enough for a socket
	require.NoError(t, err)
	s := &TPM{Path: filepath.Join(dir, "tpm.sock"), t: t, dir: dir}
	t.Cleanup(func() { os.RemoveAll(dir) })
	require.NoError(t, os.Mkdir(s.File("state"), 0o700))
	return s
}

// File returns a path in the directory where [TPM.Tool] runs.
func (s *TPM) File(name string) string { return filepath.Join(s.dir, name) }

// Start turns the TPM on, and waits for it.
func (s *TPM) Start() *TPM {
	s.t.Helper()
	cmd := exec.Command("swtpm", "socket", "--tpm2", "--tpmstate", "dir="+s.File("state"), "--flags", "not-need-init,startup-clear",
		"--server", "type=unixio,path="+s.Path, "--ctrl", "type=unixio,path="+s.Path+".ctrl")
	s.process = testenv.Serve(s.t, cmd, s.Path)
	return s
}

// Kill cuts the power, if it is on.
func (s *TPM) Kill() { s.process.Stop() }

// Replace puts a new chip behind the same socket.
func (s *TPM) Replace() {
	s.Kill()
	require.NoError(s.t, os.RemoveAll(s.File("state")))
	require.NoError(s.t, os.Mkdir(s.File("state"), 0o700))
	s.Start()
}

// TryTool runs a command of tpm2-tools, such as "getcap handles-transient".
// The objects that it loads stay loaded.
func (s *TPM) TryTool(line string) (string, error) {
	cmd := exec.Command(testenv.Program(s.t, "tpm2"), strings.Fields(line)...)
	var stderr strings.Builder
	cmd.Dir, cmd.Stderr, cmd.Env = s.dir, &stderr, append(os.Environ(), "TPM2TOOLS_TCTI=swtpm:path="+s.Path)
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("tpm2 %s: %w\n%s", line, err, &stderr)
	}
	return string(out), err
}

// Tool runs commands that must succeed, and returns the last one's output. It
// flushes every transient object after each, as a resource manager would.
func (s *TPM) Tool(lines ...string) (out string) {
	s.t.Helper()
	for _, line := range lines {
		var err error
		out, err = s.TryTool(line)
		require.NoError(s.t, err)
		_, err = s.TryTool("flushcontext -t")
		require.NoError(s.t, err)
	}
	return out
}

// Loaded returns the handles of the transient objects and sessions, as tpm2-tools sees them.
func (s *TPM) Loaded() (handles []string) {
	s.t.Helper()
	for _, kind := range []string{"transient", "loaded-session"} {
		out, err := s.TryTool("getcap handles-" + kind)
		require.NoError(s.t, err)
		handles = append(handles, strings.Fields(strings.ReplaceAll(out, "-", ""))...)
	}
	return handles
}
