// Package sdk_test installs each client outside the checkout, and runs its
// tests and the manual's examples against real daemons. It holds the OpenAPI
// file, from which others write clients, against them too.
package sdk_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

func TestMain(m *testing.M) { sidecar.Main(m) }

// A shell runs commands in a directory outside the checkout.
type shell struct {
	t   *testing.T
	dir string
	env []string
}

func newShell(t *testing.T, env ...string) shell {
	return shell{t, t.TempDir(), append(os.Environ(), env...)}
}

func (s shell) with(env ...string) shell {
	s.env = append(s.env[:len(s.env):len(s.env)], env...)
	return s
}

func (s shell) command(name string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	s.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir, cmd.Env, cmd.WaitDelay = s.dir, s.env, time.Second
	return cmd
}

func (s shell) run(name string, args ...string) string {
	s.t.Helper()
	out, err := s.command(name, args...).CombinedOutput()
	require.NoError(s.t, err, "%s %q\n%s", name, args, out)
	return string(out)
}

func (s shell) write(name, text string) {
	require.NoError(s.t, os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o600))
}

func read(t *testing.T, path string) string {
	data, err := os.ReadFile(filepath.Join(testenv.Root(), path))
	require.NoError(t, err)
	return string(data)
}

// clone makes a git repository of the clients as they are now, committed or not.
func clone(t *testing.T) string {
	testenv.Program(t, "git")
	s := newShell(t, "GIT_CONFIG_GLOBAL="+os.DevNull)
	s.run("bash", "-euo", "pipefail", "-c", `
		tar -C "$0" -c --exclude node_modules --exclude dist --exclude .venv .gitignore package.json sdk | tar -x
		git init -q && git add . && git -c user.name=test -c user.email=test@localhost commit -qm clients`, testenv.Root())
	return s.dir
}

// pair starts alice's daemon and bob's, and returns s as alice's agent finds it.
// Bob's agent has the plain routes below, and all else from the server that is
// given, which takes its port as a last argument.
func (s shell) pair(server ...string) shell {
	t, address := s.t, testenv.FreeAddress(s.t)
	testenv.Serve(t, s.command(server[0], append(server[1:], strings.TrimPrefix(address, "127.0.0.1:"))...), address)
	mux := plainRoutes(t)
	mux.Handle("/", proxyTo(&url.URL{Scheme: "http", Host: address}))
	agent := httptest.NewServer(mux)
	t.Cleanup(agent.Close)

	alice := sidecar.New(t, "alice").Start()
	bob := sidecar.New(t, "bob").Configure(`routes:
- {path: /a2a, protocol: a2a}
- {path: /mcp, protocol: mcp}
- {path: /private, capability: admin}
- {path: /}`).Start("--upstream", agent.URL)
	alice.Pin(bob)
	bob.Pin(alice, "--allow", "call,tool:who*,tool:search", "--may-delegate")
	return s.with("PARLEY_HOME="+alice.Home, "PARLEY_SOCKET=", "BOB_SOCKET="+bob.Status.Socket,
		"PARLEY_BINARY="+sidecar.Binary(), "SERVICE_URL="+sidecar.NewAgent(t).URL)
}

// proxyTo reads each request's body before it passes the request on. Otherwise
// net/http closes the body when a quick reply begins, and the proxy, which may
// still be reading the body, breaks off the reply.
func proxyTo(target *url.URL) http.HandlerFunc {
	proxy := httputil.NewSingleHostReverseProxy(target)
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		proxy.ServeHTTP(w, r)
	}
}

// plainRoutes has /echo, /redirect, and a /stream whose second line waits for /release.
func plainRoutes(t *testing.T) *http.ServeMux {
	mux := http.NewServeMux()
	echo, err := url.Parse(sidecar.NewAgent(t).URL)
	require.NoError(t, err)
	mux.Handle("/echo", proxyTo(echo))
	mux.HandleFunc("/redirect", func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, "/echo", http.StatusTemporaryRedirect)
	})
	mux.HandleFunc("/papers", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "three papers on owls") })
	var streams sync.Map
	mux.HandleFunc("/stream", func(w http.ResponseWriter, r *http.Request) {
		released := make(chan struct{})
		streams.Store(r.URL.RawQuery, released)
		defer streams.Delete(r.URL.RawQuery)
		fmt.Fprintln(w, "one")
		w.(http.Flusher).Flush()
		select {
		case <-released:
			fmt.Fprintln(w, "two")
		case <-r.Context().Done():
		}
	})
	mux.HandleFunc("/release", func(_ http.ResponseWriter, r *http.Request) {
		if released, ok := streams.LoadAndDelete(r.URL.RawQuery); ok {
			close(released.(chan struct{}))
		}
	})
	return mux
}
