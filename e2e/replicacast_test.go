package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/localapi"
)

const replicaConfig = `
tls: off
url: https://%s
ca: [%q]
store: %q
routes: [{path: /}, {path: /open, access: open}, {path: /mcp, protocol: mcp}, {path: /a2a, protocol: a2a}]
`

// A replicaSet is real daemons that are all bob, before one agent of each kind.
type replicaSet struct {
	t        testing.TB
	replicas []*sidecar.Sidecar
	agent    *agent
	// public is nginx's address, and pair the file with its certificate and key.
	public, pair     string
	config, upstream string
}

// newLoopbackPair returns a file with a certificate and its key.
func newLoopbackPair(t testing.TB) string {
	path := filepath.Join(t.TempDir(), "pair.pem")
	cert, key := newCertificate()
	require.NoError(t, os.WriteFile(path, slices.Concat(cert, key), 0o600))
	return path
}

// newReplicaSet starts n replicas, and no nginx yet.
func newReplicaSet(t testing.TB, n int, store string) *replicaSet {
	return newReplicaSetTrusting(t, n, store, newLoopbackPair(t))
}

func newReplicaSetTrusting(t testing.TB, n int, store, pair string) *replicaSet {
	s := &replicaSet{t: t, agent: newAgent(t), public: testenv.FreeAddress(t), pair: pair}
	mux, tasks := http.NewServeMux(), newTaskAgent(t)
	mux.Handle("/", s.agent)
	mux.Handle("/mcp", &mcpServer{})
	mux.Handle("/a2a", tasks)
	mux.Handle("/a2a/", tasks)
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	s.config, s.upstream = fmt.Sprintf(replicaConfig, s.public, pair, store), server.URL
	for range n {
		s.start(s.newHome())
	}
	return s
}

// newHome makes a replica as the manual does, from the first one's identity.json.
func (s *replicaSet) newHome() *sidecar.Sidecar {
	r := sidecar.New(s.t, "bob").Configure("%s", s.config)
	if len(s.replicas) > 0 {
		s.copyFile("identity.json", s.replicas[0], r)
	}
	s.replicas = append(s.replicas, r)
	return r
}

func (s *replicaSet) copyFile(name string, from, to *sidecar.Sidecar) {
	require.NoError(s.t, os.WriteFile(filepath.Join(to.Home, name), readFile(s.t, filepath.Join(from.Home, name)), 0o600))
}

func (s *replicaSet) start(r *sidecar.Sidecar) { r.Start("--upstream", s.upstream) }

// startNginx runs the manual's snippet, with our addresses in it.
func (s *replicaSet) startNginx() *testenv.Server {
	_, snippet, _ := strings.Cut(string(readFile(s.t, "../docs/replicas.md")), "```nginx\n")
	snippet, _, _ = strings.Cut(snippet, "```")
	ours := []string{"listen 443", "listen " + s.public, "/etc/ssl/bob.pem", s.pair}
	for i, r := range s.replicas {
		ours = append(ours, fmt.Sprintf("10.0.0.%d:8443", i+1), r.Status.Listen)
	}
	snippet = strings.NewReplacer(ours...).Replace(snippet)
	require.NotRegexp(s.t, `server (?:[^1{]|1[^2]|12[^7])`, snippet, "an upstream that is not on loopback")
	text := "daemon off; master_process off; pid pid; error_log stderr; events {}\nhttp {\naccess_log off;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		text += kind + "_temp_path " + kind + ";\n"
	}
	dir := s.t.TempDir()
	require.NoError(s.t, os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(text+snippet+"}"), 0o600))
	return testenv.Serve(s.t, exec.Command(testenv.Program(s.t, "nginx"), "-e", "stderr", "-p", dir, "-c", "nginx.conf"), s.public)
}

// stranger returns a caller of the first replica.
func (s *replicaSet) stranger() *caller {
	c, roots := newCaller(s.t, s.replicas[0].Status, time.Now), x509.NewCertPool()
	roots.AppendCertsFromPEM(readFile(s.t, s.pair))
	c.wire = &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}
	return c.at(s.replicas[0])
}

// pinned returns a caller that the first replica has just pinned.
func (s *replicaSet) pinned(name string) *caller {
	c := s.stranger()
	_, err := s.replicas[0].Client.PutPeer(s.t.Context(), localapi.Peer{Name: name, AID: c.aid.String(), Allow: []string{"call", "tool:*"}})
	require.NoError(s.t, err)
	return c
}

// guest is pinned, and holds a TCT.
func (s *replicaSet) guest(name string) *caller {
	c := s.pinned(name)
	c.shakeHands()
	return c
}

// peer returns a daemon that may call bob, and does so through nginx.
func (s *replicaSet) peer(name string) *sidecar.Sidecar {
	p := sidecar.New(s.t, name).Configure("http3: off\nca: [%q]", s.pair).Start()
	p.Pin(s.replicas[0])
	s.replicas[0].Pin(p, "--allow", "call,tool:*")
	return p
}

// at returns c as it would be if the balancer always chose r.
func (c *caller) at(r *sidecar.Sidecar) *caller {
	moved := *c
	moved.listener = must(origin.New("http", r.Status.Listen))
	return &moved
}

// balanced returns c as it calls through nginx.
func (c *caller) balanced() *caller {
	moved := *c
	moved.listener = c.public
	return &moved
}

// serves waits until each replica admits c. Until then, only 503 may be said.
func (s *replicaSet) serves(c *caller) {
	s.t.Helper()
	for _, r := range s.replicas {
		eventually(s.t, "a replica serves", func() bool {
			got := c.at(r).get("/")
			if got.Status != http.StatusOK {
				got.unavailable()
			}
			return got.Status == http.StatusOK
		})
	}
}

// refuses requires that each replica refuses a call, which is made anew for each.
func (s *replicaSet) refuses(c *caller, code fault.Code, call func(*caller) reply) {
	s.t.Helper()
	for i, r := range s.replicas {
		call(c.at(r)).refused(code, "replica", i)
	}
}

func getRoot(c *caller) reply { return c.get("/") }

func resending(req *request) func(*caller) reply {
	return func(c *caller) reply { return c.send(req) }
}

func (r reply) unavailable() {
	r.t.Helper()
	r.refused(fault.StoreUnavailable)
	require.Equal(r.t, http.StatusServiceUnavailable, r.Status)
}

func peerNames(t testing.TB, r *sidecar.Sidecar) (names []string) {
	for _, p := range must(r.Client.Peers(t.Context())) {
		names = append(names, p.Name)
	}
	return names
}

// agreeOn waits until these are the peers of each replica.
func (s *replicaSet) agreeOn(names ...string) {
	s.t.Helper()
	for _, r := range s.replicas {
		eventually(s.t, fmt.Sprint("the peers are ", names), func() bool { return slices.Equal(peerNames(s.t, r), names) })
	}
}

func allowedCalls(t testing.TB, r *sidecar.Sidecar) (n int) {
	for d, err := range r.Client.Log(t.Context(), 0, false) {
		if require.NoError(t, err); d.Event == "call" && d.Decision == "allow" {
			n++
		}
	}
	return n
}
