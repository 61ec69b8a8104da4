package testenv

import (
	"bytes"
	"net"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// FreeAddress returns a loopback address, for a program that cannot choose its own port.
func FreeAddress(t testing.TB) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	return listener.Addr().String()
}

// A Server is a process that ends with the test.
type Server struct {
	cmd    *exec.Cmd
	exited chan struct{}
}

// Serve starts cmd, and waits until it listens at address, which is HOST:PORT or the absolute
// path of a Unix socket. Its output is shown if the test fails.
func Serve(t testing.TB, cmd *exec.Cmd, address string) *Server {
	t.Helper()
	var output bytes.Buffer
	cmd.Stdout, cmd.Stderr = &output, &output
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	s := &Server{cmd, make(chan struct{})}
	go func() {
		_ = cmd.Wait()
		close(s.exited)
	}()
	t.Cleanup(func() {
		s.Stop()
		if t.Failed() {
			t.Logf("%s:\n%s", cmd.Path, &output)
		}
	})
	network := "tcp"
	if filepath.IsAbs(address) {
		network = "unix"
	}
	for deadline := time.After(30 * time.Second); ; {
		select {
		case <-s.exited:
			t.Fatalf("%s ended before it listened", cmd.Path)
		case <-deadline:
			t.Fatalf("%s does not listen at %s", cmd.Path, address)
		case <-time.After(10 * time.Millisecond):
		}
		if conn, err := net.Dial(network, address); err == nil {
			conn.Close()
			return s
		}
	}
}

// Stop kills the process if it still runs, and waits for it.
func (s *Server) Stop() {
	_ = s.cmd.Process.Kill() // it may have ended
	<-s.exited
}
