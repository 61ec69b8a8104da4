// Package sidecar runs the real parley binary for tests, on loopback.
// Call [Main] from TestMain, and then [New] for each agent.
package sidecar

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/localapi"
)

var binary string

// Main is the TestMain of a package that uses sidecars. It builds the binary,
// unless $PARLEY_BINARY names one.
// With -short it runs no test, since these suites are the slow ones.
func Main(m *testing.M) {
	flag.Parse()
	if testing.Short() {
		return
	}
	binary = os.Getenv("PARLEY_BINARY")
	if binary != "" {
		m.Run()
		return
	}
	dir, err := os.MkdirTemp("", "parley-bin")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "parley")
	build := exec.Command("go", "build", "-ldflags=-w", "-o", binary, "./cmd/parley")
	build.Dir = testenv.Root()
	if out, err := build.CombinedOutput(); err != nil {
		panic(fmt.Sprintf("building parley: %v\n%s", err, out))
	}
	// Tests may run it as another user.
	if err := os.Chmod(dir, 0o755); err != nil {
		panic(err)
	}
	m.Run()
}

// Binary returns the path of the program.
func Binary() string { return binary }

// TempDir is t.TempDir with a path short enough for a socket.
func TempDir(t testing.TB) string {
	dir, err := os.MkdirTemp("", "parley")
	require.NoError(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// A Sidecar is one home, and its daemon while that runs.
type Sidecar struct {
	Name, Home string
	// Env is added to the environment of every command.
	Env []string
	// Under is a command that runs every other, such as one that enters a namespace.
	Under []string
	// Status is as it was when the daemon started.
	Status localapi.Status
	Client *localapi.Client

	t      testing.TB
	daemon *exec.Cmd
	output lockedBuffer
}

// A Result is what a command did.
type Result struct {
	Stdout, Stderr string
	Exit           int
}

// New makes an empty home.
func New(t testing.TB, name string) *Sidecar {
	s := &Sidecar{Name: name, Home: TempDir(t), t: t}
	s.Client = &localapi.Client{Socket: filepath.Join(s.Home, "parley.sock")}
	t.Cleanup(func() {
		s.Kill()
		if t.Failed() {
			t.Logf("%s's output:\n%s\n%s's decisions:\n%s", name, s.Output(), name, s.Run("log", "-n", "30").Stdout)
		}
	})
	return s
}

// Configure writes parley.yaml.
func (s *Sidecar) Configure(format string, args ...any) *Sidecar {
	path := filepath.Join(s.Home, "parley.yaml")
	require.NoError(s.t, os.WriteFile(path+".new", fmt.Appendf(nil, format, args...), 0o600))
	require.NoError(s.t, os.Rename(path+".new", path))
	return s
}

// Start runs the daemon with further flags, and waits for it. It listens on a
// free port, and after a restart on the same one.
func (s *Sidecar) Start(flags ...string) *Sidecar {
	s.t.Helper()
	s.launch(flags)
	s.JSON(&s.Status, "status", "--wait", "30s")
	return s
}

// StartAiling is Start for a daemon whose status must list a problem.
func (s *Sidecar) StartAiling(flags ...string) {
	s.t.Helper()
	s.launch(flags)
	require.NoError(s.t, json.Unmarshal([]byte(s.Run("status", "--wait", "30s", "--json").Stdout), &s.Status))
	require.NotEmpty(s.t, s.Status.Problems)
}

func (s *Sidecar) launch(flags []string) {
	listen := cmp.Or(s.Status.Listen, "127.0.0.1:0")
	s.daemon = s.Command(append([]string{"run", "--name", s.Name, "--listen", listen}, flags...)...)
	s.daemon.Stderr = &s.output
	require.NoError(s.t, s.daemon.Start())
}

// Stop sends SIGTERM, and requires a clean exit.
func (s *Sidecar) Stop() {
	s.t.Helper()
	s.Signal(syscall.SIGTERM)
	require.NoError(s.t, s.daemon.Wait())
	s.daemon = nil
	s.Client.CloseIdleConnections()
}

// Kill ends the daemon without warning, if it runs.
func (s *Sidecar) Kill() {
	if s.daemon != nil {
		_ = s.daemon.Process.Kill()
		_ = s.daemon.Wait()
		s.daemon = nil
	}
	s.Client.CloseIdleConnections()
}

// Signal sends the daemon a signal.
func (s *Sidecar) Signal(sig os.Signal) { require.NoError(s.t, s.daemon.Process.Signal(sig)) }

// PID returns the daemon's process id.
func (s *Sidecar) PID() int { return s.daemon.Process.Pid }

// Output returns what the daemon has printed.
func (s *Sidecar) Output() string { return s.output.String() }

// URL returns the daemon's public origin.
func (s *Sidecar) URL() string { return s.Status.Endpoints[0] }

// Command returns a parley command in this home, which dies with the test.
func (s *Sidecar) Command(args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	s.t.Cleanup(cancel)
	words := slices.Concat(s.Under, []string{binary}, args)
	cmd := exec.CommandContext(ctx, words[0], words[1:]...)
	cmd.Env = append(append(os.Environ(), "PARLEY_HOME="+s.Home, "PARLEY_SOCKET="), s.Env...)
	return cmd
}

// Run runs a command to its end.
func (s *Sidecar) Run(args ...string) Result {
	s.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := s.Command(args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); !errors.As(err, new(*exec.ExitError)) {
		require.NoError(s.t, err)
	}
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// OK runs a command that must succeed, and returns its trimmed stdout.
func (s *Sidecar) OK(args ...string) string {
	s.t.Helper()
	r := s.Run(args...)
	require.Zero(s.t, r.Exit, "%s$ parley %.300s\n%s%s", s.Name, strings.Join(args, " "), r.Stdout, r.Stderr)
	return strings.TrimSpace(r.Stdout)
}

// Fails runs a command that must fail with a code, and returns its stderr.
func (s *Sidecar) Fails(code string, args ...string) string {
	s.t.Helper()
	r := s.Run(args...)
	require.NotZero(s.t, r.Exit, "%s$ parley %.300s\n%s", s.Name, strings.Join(args, " "), r.Stdout)
	require.Contains(s.t, r.Stderr, "parley: "+code)
	return r.Stderr
}

// JSON runs a command with --json, and decodes its result into v.
func (s *Sidecar) JSON(v any, args ...string) {
	s.t.Helper()
	require.NoError(s.t, json.Unmarshal([]byte(s.OK(append(args, "--json")...)), v))
}

// Pin runs the line that a running peer's `parley id` prints, with further flags.
func (s *Sidecar) Pin(peer *Sidecar, flags ...string) {
	s.t.Helper()
	s.OK(append(strings.Fields(peer.OK("id"))[1:], flags...)...)
}

// HTTP returns a client that goes through the socket and follows no redirect.
func (s *Sidecar) HTTP() *http.Client {
	return &http.Client{Transport: s.Client, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
}

type lockedBuffer struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.String()
}
