package e2e

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/localapi"
)

// A web is a world with domains. Its addresses are made up: a fetch ends at a
// listener of this test, or nowhere.
type web struct {
	*world
	// certPEM is its own root, for 127.0.0.1 and *.agents.test.
	certPEM, keyPEM []byte

	mu    sync.Mutex
	sites []*webSite
	// lookups has each host that a node asked for.
	lookups []string
}

type webSite struct {
	host, listener string
	address        netip.Addr
	fetches        int
}

func newWeb(t testing.TB) *web {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		DNSNames: []string{"*.agents.test"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true,
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(1, 0, 0),
	}
	der := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	return &web{
		world:   newWorld(t),
		certPEM: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}),
		keyPEM:  pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))}),
	}
}

// host gives a host a public address, behind which is listener.
func (w *web) host(host, listener string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.sites = append(w.sites, &webSite{host: host, listener: listener, address: netip.AddrFrom4([4]byte{203, 0, 113, byte(len(w.sites) + 1)})})
}

// site runs f on the newest site of a host.
func (w *web) site(host string, f func(*webSite)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, site := range slices.Backward(w.sites) {
		if site.host == host {
			f(site)
			return
		}
	}
}

func (w *web) fetches(host string) (n int) {
	w.site(host, func(s *webSite) { n = s.fetches })
	return n
}

func (w *web) lookedUp() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.lookups)
}

func (w *web) lookup(_ context.Context, host string) (found []netip.Addr, _ error) {
	w.site(host, func(s *webSite) { found = append(found, s.address) })
	w.mu.Lock()
	defer w.mu.Unlock()
	w.lookups = append(w.lookups, host)
	return found, nil
}

func (w *web) dial(ctx context.Context, to netip.AddrPort) (net.Conn, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, site := range w.sites {
		if site.address == to.Addr() {
			site.fetches++
			return new(net.Dialer).DialContext(ctx, "tcp", site.listener)
		}
	}
	return nil, fmt.Errorf("nothing is at %s", to)
}

// visitor returns a node that fetches from this web, and is not yet started.
func (w *web) visitor(name, config string) *node {
	n := w.node(name)
	n.opts.Network = fetch.Network{Lookup: w.lookup, Dial: w.dial}
	n.write("web.crt", w.certPEM)
	n.write("web.key", w.keyPEM)
	return n.configure("ca: [web.crt]\n%s", config)
}

const webTLS = "tls: {cert: web.crt, key: web.key}\n"

// resident starts aip:web:NAME.agents.test/agents/NAME, which serves its own document.
func (w *web) resident(name, config string) *node {
	n := w.visitor(name, fmt.Sprintf("aip: aip:web:%[1]s.agents.test/agents/%[1]s\n%s%s", name, webTLS, config)).start()
	w.host(name+".agents.test", n.Listen)
	return n
}

// serve puts a handler at a host.
func (w *web) serve(host string, handler http.Handler) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	server.TLS = &tls.Config{Certificates: []tls.Certificate{must(tls.X509KeyPair(w.certPEM, w.keyPEM))}}
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	w.t.Cleanup(server.Close)
	w.host(host, server.Listener.Addr().String())
	return server
}

// webFiles is a static host.
type webFiles map[string]string

func (f webFiles) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if content, ok := f[r.URL.Path]; ok {
		_, _ = io.WriteString(w, content)
	} else {
		http.NotFound(w, r)
	}
}

func webExport(n *node) webFiles { return must(n.api.Documents(n.t.Context())).Files }

// A webStory has alice issue to bob, who delegates to dave, who calls carol.
// Carol trusts only alice, and knows no endpoint of hers.
type webStory struct {
	*web
	alice, bob, dave, carol *node
	agent                   *agent
}

func newWebStory(t testing.TB, carolsConfig string) webStory {
	s := webStory{web: newWeb(t), agent: newAgent(t)}
	s.alice, s.bob, s.dave = s.resident("alice", ""), s.resident("bob", ""), s.resident("dave", "")
	s.carol = s.visitor("carol", carolsConfig).serving(s.agent.URL).start()
	s.carol.put(localapi.Peer{Name: "alice", AIP: s.alice.AIP, Allow: []string{"call"}, MayDelegate: true})
	s.dave.pin(s.carol)
	return s
}

// chain returns a new token for dave, which lasts ten hours.
func (s webStory) chain() string {
	s.t.Helper()
	return webDelegate(s.bob, webIssue(s.alice, s.bob), s.dave)
}

func (s webStory) call(token string) reply { return webCall(s.dave, "http://carol/", token) }

func webIssue(from, to *node) string {
	from.t.Helper()
	token, err := from.api.IssueToken(from.t.Context(), localapi.Grant{To: to.AIP, Scope: []string{"call"}, TTLS: 10 * 3600})
	require.NoError(from.t, err)
	return token.Token
}

func webDelegate(from *node, parent string, to *node) string {
	from.t.Helper()
	token, err := from.api.DelegateToken(from.t.Context(), localapi.Grant{Token: parent, To: to.AIP, Context: "a subtask"})
	require.NoError(from.t, err)
	return token.Token
}

func webCall(from *node, url, token string) reply {
	from.t.Helper()
	req := newRequest(from.t, http.MethodGet, url, "")
	req.Header.Set("Parley-Token", token)
	return send(from.t, from.api, req)
}

func webRotate(n *node, after, overlap time.Duration) {
	n.t.Helper()
	_, err := n.api.RotateAIPKey(n.t.Context(), localapi.KeyRotation{AfterS: new(int64(after.Seconds())), OverlapS: new(int64(overlap.Seconds()))})
	require.NoError(n.t, err)
}

func webRemove(n *node, id string) {
	n.t.Helper()
	_, err := n.api.RemoveAIPKey(n.t.Context(), id)
	require.NoError(n.t, err)
}
