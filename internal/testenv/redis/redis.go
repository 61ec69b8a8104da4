// Package redis runs Debian's redis-server for tests, on loopback. Begin with [Start].
package redis

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	goredis "github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
)

// Password is that of every Server.
const Password = "hunter2-of-redis"

// A Server saves only when it is told to, so it comes back empty or from that snapshot.
type Server struct {
	Address string

	t       testing.TB
	cmd     *exec.Cmd
	args    []string
	process *testenv.Server
}

// Start runs a server, with further flags, until the test ends.
func Start(t testing.TB, flags ...string) *Server {
	s, dir := &Server{Address: testenv.FreeAddress(t), t: t}, t.TempDir()
	file := filepath.Join(dir, "redis.conf") // a Sentinel must have one
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	s.args = slices.Concat([]string{file, "--bind", "127.0.0.1", "--port", s.Port(), "--requirepass", Password, "--dir", dir}, flags)
	if !slices.Contains(flags, "--sentinel") {
		s.args = append(s.args, "--save", "", "--masterauth", Password, "--repl-diskless-sync-delay", "0")
	}
	s.Start()
	return s
}

// URL is the value for `store`.
func (s *Server) URL() string { return "redis://:" + Password + "@" + s.Address }

// Port is that of Address.
func (s *Server) Port() string {
	_, port, _ := net.SplitHostPort(s.Address)
	return port
}

// Start brings a stopped server back at its address.
func (s *Server) Start() {
	s.cmd = exec.Command(testenv.Program(s.t, "redis-server"), s.args...)
	s.process = testenv.Serve(s.t, s.cmd, s.Address)
}

// Stop kills the server.
func (s *Server) Stop() { s.process.Stop() }

// Signal sends the server a signal.
func (s *Server) Signal(sig os.Signal) { require.NoError(s.t, s.cmd.Process.Signal(sig)) }

// Do runs a command that must succeed, on a connection of its own.
func (s *Server) Do(args ...any) any {
	s.t.Helper()
	client := goredis.NewClient(&goredis.Options{Addr: s.Address, Password: Password, Protocol: 2})
	defer client.Close()
	reply, err := client.Do(s.t.Context(), args...).Result()
	require.NoError(s.t, err)
	return reply
}
