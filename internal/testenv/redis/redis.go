// Package redis runs Debian's redis-server for tests, on loopback.
package redis

import (
	"net"
	"os/exec"
	"testing"

	goredis "github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
)

// Password is that of every Server.
const Password = "hunter2-of-redis"

// A Server keeps nothing on disk, so it comes back empty.
type Server struct {
	Address string

	t       testing.TB
	flags   []string
	process *testenv.Server
}

// Start runs a server, with further flags, until the test ends.
func Start(t testing.TB, flags ...string) *Server {
	s := &Server{Address: testenv.FreeAddress(t), t: t, flags: flags}
	s.Start()
	return s
}

// URL is the value for `store`.
func (s *Server) URL() string { return "redis://:" + Password + "@" + s.Address }

// Start brings a stopped server back at its address.
func (s *Server) Start() {
	host, port, _ := net.SplitHostPort(s.Address)
	args := append([]string{"--bind", host, "--port", port, "--requirepass", Password, "--save", "", "--dir", s.t.TempDir()}, s.flags...)
	s.process = testenv.Serve(s.t, exec.Command(testenv.Program(s.t, "redis-server"), args...), s.Address)
}

// Stop ends the server.
func (s *Server) Stop() { s.process.Stop() }

// Do runs a command that must succeed, on a connection of its own.
func (s *Server) Do(args ...any) any {
	s.t.Helper()
	client := goredis.NewClient(&goredis.Options{Addr: s.Address, Password: Password, Protocol: 2})
	defer client.Close()
	reply, err := client.Do(s.t.Context(), args...).Result()
	require.NoError(s.t, err)
	return reply
}
