package e2e

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/keys"
)

// A delivery puts a generation of files in a home. The first is made before the daemon starts.
type delivery func(t *testing.T, s *sidecar.Sidecar, generation int, files map[string][]byte)

// writeUndated gives every file the same time, as Nix and image layers do.
func writeUndated(t *testing.T, path string, data []byte) {
	require.NoError(t, os.WriteFile(path+".new", data, 0o600))
	require.NoError(t, os.Chtimes(path+".new", time.Unix(1, 0), time.Unix(1, 0)))
	require.NoError(t, os.Rename(path+".new", path))
}

// bySignal leaves sizes and times alone, so that only the signal tells of the change.
func bySignal(t *testing.T, s *sidecar.Sidecar, generation int, files map[string][]byte) {
	for name, data := range files {
		writeUndated(t, filepath.Join(s.Home, name), data)
	}
	if generation > 0 {
		s.Signal(syscall.SIGHUP)
	}
}

// byRewriting is `slow-command > file`, which leaves the file empty for a while.
func byRewriting(t *testing.T, s *sidecar.Sidecar, generation int, files map[string][]byte) {
	open := map[string]*os.File{}
	for name := range files {
		open[name] = must(os.OpenFile(filepath.Join(s.Home, name), os.O_CREATE|os.O_TRUNC|os.O_WRONLY, 0o600))
	}
	if generation == 1 {
		eventually(t, "the empty files are seen", func() bool { return len(must(s.Client.Status(t.Context())).Problems) > 0 })
	}
	for name, file := range open {
		must(file.Write(files[name]))
		require.NoError(t, file.Close())
	}
}

// bySwapping is how Kubernetes updates a ConfigMap: each file is a link through
// ..data, itself a link, which is replaced.
func bySwapping(t *testing.T, s *sidecar.Sidecar, generation int, files map[string][]byte) {
	dir := func(n int) string { return filepath.Join(s.Home, fmt.Sprint("..", n)) }
	require.NoError(t, os.Mkdir(dir(generation), 0o700))
	for name, data := range files {
		writeUndated(t, filepath.Join(dir(generation), name), data)
		if generation == 0 {
			require.NoError(t, os.Symlink(filepath.Join("..data", name), filepath.Join(s.Home, name)))
		}
	}
	require.NoError(t, os.Symlink(filepath.Base(dir(generation)), filepath.Join(s.Home, "..next")))
	require.NoError(t, os.Rename(filepath.Join(s.Home, "..next"), filepath.Join(s.Home, "..data")))
	require.NoError(t, os.RemoveAll(dir(generation-1)))
}

// padded gives a file of each generation the same size.
func padded(text []byte) []byte { return append(text, bytes.Repeat([]byte("\n"), 1024-len(text))...) }

// keepCalling has each client call its URL until stop, which returns the number of calls.
func keepCalling(t *testing.T, clients map[string]http.RoundTripper) (stop func() int64) {
	var (
		callers sync.WaitGroup
		stopped atomic.Bool
		calls   atomic.Int64
	)
	for url, via := range clients {
		callers.Go(func() {
			for ; !stopped.Load(); time.Sleep(2 * time.Millisecond) {
				r, err := trySend(t, via, newRequest(t, http.MethodPost, url, "a body"))
				if calls.Add(1); !assert.NoError(t, err, url) || !assert.Equal(t, http.StatusOK, r.Status, "%s: %s", url, r.Body) {
					return
				}
			}
		})
	}
	stop = func() int64 {
		stopped.Store(true)
		callers.Wait()
		return calls.Load()
	}
	return stop
}

func TestReloadsUnderLoadFailNoCall(t *testing.T) {
	t.Parallel()
	for name, deliver := range map[string]delivery{"SIGHUP": bySignal, "rewritten": byRewriting, "swapped": bySwapping} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const generations = 4
			var roots []byte
			var certs, certKeys [generations][]byte
			for i := range generations {
				certs[i], certKeys[i] = newCertificate()
				roots = append(roots, certs[i]...)
			}
			agent, alice, bob := newAgent(t), sidecar.New(t, "alice"), sidecar.New(t, "bob")
			require.NoError(t, os.WriteFile(filepath.Join(alice.Home, "roots.pem"), roots, 0o600))
			alice.Configure("ca: roots.pem").Start()
			files := func(n int) map[string][]byte {
				other := must(identity.NewAID(must(keys.Generate(keys.Ed25519)).Public()))
				return map[string][]byte{
					"parley.yaml": fmt.Appendf(nil, "upstream: %s/g%d\ntls: {cert: bob.crt, key: bob.key}\nroutes: [{path: /}, {path: /open, access: open}]", agent.URL, n),
					"peers.yaml":  fmt.Appendf(nil, "peers:\n- {name: alice, aid: %q, allow: call}\n- {name: g%d, aid: %q}", alice.Status.AID, n, other),
					"bob.crt":     padded(certs[n]), "bob.key": padded(certKeys[n]),
				}
			}
			deliver(t, bob, 0, files(0))
			alice.Pin(bob.Start())

			// This one makes a connection for each call, and so sees each certificate.
			browser := &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: x509.NewCertPool()}}
			browser.TLSClientConfig.RootCAs.AppendCertsFromPEM(roots)
			events := agent.openStream(t, alice.Client, "http://bob/events")
			stop := keepCalling(t, map[string]http.RoundTripper{"http://bob/a": alice.Client, "http://bob/b": alice.Client, bob.URL() + "/open": browser})
			defer stop()
			for n := 1; n < generations; n++ {
				deliver(t, bob, n, files(n))
				alice.Signal(syscall.SIGHUP)
				eventually(t, "the configuration, the peers and the certificate are new", func() bool {
					resp := must(browser.RoundTrip(newRequest(t, http.MethodGet, bob.URL()+"/open", "")))
					defer resp.Body.Close()
					want, _ := pem.Decode(certs[n])
					return bytes.Equal(want.Bytes, resp.TLS.PeerCertificates[0].Raw) &&
						strings.Contains(string(must(io.ReadAll(resp.Body))), fmt.Sprintf("/g%d/open", n)) &&
						must(bob.Client.Peers(t.Context()))[1].Name == fmt.Sprint("g", n)
				})
				events.carries(fmt.Sprint(n))
			}
			t.Logf("%d calls", stop())
			bob.OK("status")
		})
	}
}

func TestAnEditOfPeersKeepsTheirLink(t *testing.T) {
	t.Parallel()
	alice, bob := sidecar.New(t, "alice").Start(), sidecar.New(t, "bob")
	none := map[string][]byte{"peers.yaml": []byte("peers: []")}
	bySwapping(t, bob, 0, none)
	bob.Start().Pin(alice)
	require.Len(t, must(bob.Client.Peers(t.Context())), 1)
	bySwapping(t, bob, 1, none)
	eventually(t, "the next swap removes her", func() bool { return len(must(bob.Client.Peers(t.Context()))) == 0 })
}

func TestAnEmptiedConfigurationOpensNothing(t *testing.T) {
	p := newPair(t, reportsRoutes)
	require.ErrorContains(t, p.bob.configure("").daemon.Reload(), "is empty")
	p.alice.get("http://bob/reports").refused(fault.PolicyViolation)
}
