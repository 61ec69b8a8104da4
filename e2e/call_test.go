package e2e

import (
	"bufio"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/localapi"
)

func TestFirstCall(t *testing.T) {
	t.Parallel()
	for _, algs := range [][2]string{{"ed25519", "ed25519"}, {"ed25519", "p256"}, {"p256", "ed25519"}, {"p256", "p256"}} {
		t.Run(algs[0]+" to "+algs[1], func(t *testing.T) {
			t.Parallel()
			agent, alice, bob := newAgent(t), sidecar.New(t, "alice"), sidecar.New(t, "bob")
			alice.OK("init", "--alg", algs[0])
			bob.OK("init", "--alg", algs[1])
			bob.Start("--upstream", agent.URL).Pin(alice.Start(), "--allow", "call")
			alice.Pin(bob)

			echo := alice.Echo("bob/search?q=owls")
			assert.Equal(t, "/search?q=owls", echo.Target)
			assert.Equal(t, agent.URL, "http://"+echo.Host)
			for name, want := range map[string]string{
				"Parley-Caller": alice.Status.AID, "Parley-Peer": "alice", "Parley-Grants": "call", "Parley-Tier": "operator_attested",
				"Parley-Key": alice.Status.JKT + map[string]string{"ed25519": " Ed25519", "p256": " ES256"}[algs[0]],
				field.TCT:    "", "Signature": "",
			} {
				assert.Equal(t, want, echo.Header.Get(name), name)
			}
			assert.Regexp(t, `allow.*alice.*/search`, bob.OK("log"))
		})
	}
}

func TestCurlOnTheSocket(t *testing.T) {
	curl, p := testenv.Program(t, "curl"), newPair(t, "")
	run := func(v any, args ...string) {
		args = append([]string{"-q", "-sSf", "--noproxy", "*", "--unix-socket", p.alice.Socket}, args...)
		out, err := exec.CommandContext(t.Context(), curl, args...).Output()
		require.NoError(t, err)
		require.NoError(t, json.Unmarshal(out, v))
	}
	var echo sidecar.Echo
	run(&echo, "http://bob/search?q=owls", "-d", "hoot", "-H", "Transfer-Encoding: chunked")
	assert.Equal(t, []string{"POST", "/search?q=owls", "hoot", "alice"}, []string{echo.Method, echo.Target, echo.Body, echo.Header.Get("Parley-Peer")})
	var id localapi.Identity
	run(&id, "http://localhost/v1/id")
	assert.Equal(t, p.alice.Identity, id)
}

func TestForward(t *testing.T) {
	t.Parallel()
	alice, _, agent := newSidecars(t)
	alice.Fails("usage", "forward", "bob", "--listen", "0.0.0.0:0")
	alice.Fails("no_such_peer", "forward", "parley")
	cmd := alice.Command("forward", "bob")
	stdout := must(cmd.StdoutPipe())
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	base := strings.TrimSpace(must(bufio.NewReader(stdout).ReadString('\n')))
	port, prefix := "http://"+must(url.Parse(base)).Host, must(url.Parse(base)).Path

	for name, change := range map[string]func(*http.Request){
		"no prefix":     func(r *http.Request) { r.URL.Path = "/search" },
		"wrong prefix":  func(r *http.Request) { r.URL.Path = prefix[:len(prefix)-1] + "_/search" },
		"longer prefix": func(r *http.Request) { r.URL.Path = prefix + "x/search" },
		"foreign Host":  func(r *http.Request) { r.Host = "rebound.invalid" },
		"the API":       func(r *http.Request) { r.Host = "parley" },
		"own Origin":    func(r *http.Request) { r.Header.Set("Origin", port) },
		"an image":      func(r *http.Request) { r.Header.Set("Sec-Fetch-Site", "cross-site") },
	} {
		req := newRequest(t, http.MethodGet, base+"/search", "")
		change(req)
		send(t, plainHTTP, req).refused(fault.Forbidden, name)
	}
	send(t, plainHTTP, newRequest(t, http.MethodGet, base+"//parley/v1/id", "")).refused(fault.PathAmbiguous)
	require.Zero(t, agent.calls.Load())

	resp, err := (&http.Client{Transport: plainHTTP}).Do(newRequest(t, http.MethodPost, base+"/redirect?to="+agent.URL+"/moved", "hoot"))
	require.NoError(t, err)
	defer resp.Body.Close()
	var echo sidecar.Echo
	require.NoError(t, json.NewDecoder(resp.Body).Decode(&echo))
	assert.Equal(t, []string{"/moved", "hoot", "alice"}, []string{echo.Target, echo.Body, echo.Header.Get("Parley-Peer")})
	assert.NotContains(t, echo.Header, "Referer", "it would hold the secret")

	send(t, plainHTTP, newRequest(t, http.MethodGet, base+"/redirect?to=http://parley/v1/id", "")).refused(fault.RedirectRefused)
	agent.openStream(t, plainHTTP, base+"/events").carries("one")
}

// newCertificate returns a certificate for 127.0.0.1 that is its own root and
// lasts an hour.
func newCertificate() (certPEM, keyPEM []byte) {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true,
		NotBefore: time.Now().Add(-time.Minute), NotAfter: time.Now().Add(time.Hour),
	}
	der := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))})
}

func TestConfiguredCertificate(t *testing.T) {
	p := newPair(t, "")
	cert, key := newCertificate()
	require.ErrorIs(t, p.bob.configure("tls: {cert: bob.crt, key: bob.key}").daemon.Reload(), fault.ConfigInvalid)
	p.bob.write("bob.crt", cert)
	p.bob.write("bob.key", key)
	eventually(t, "bob finds the files that were missing", func() bool { return len(p.bob.problems()) == 0 })

	p.alice.get("http://bob/").refused(fault.ServerUnverified)
	p.alice.write("root.pem", cert)
	require.NoError(t, p.alice.configure("ca: [root.pem]").daemon.Reload())
	p.alice.get("http://bob/").echo()

	// A good certificate does not stand in for the pinned key.
	p.alice.put(localapi.Peer{Name: "carol", AID: p.bob.stranger().aid.String(), Endpoints: p.bob.Endpoints})
	p.alice.get("http://carol/").refused(fault.PeerMismatch)
	assert.EqualValues(t, 1, p.agent.calls.Load())

	p.advance(8 * time.Hour)
	require.Len(t, p.bob.problems(), 1, "health is not green under a dead certificate")
	assert.Contains(t, p.bob.problems()[0].Detail, "bob.crt")
}

func TestUnixUpstream(t *testing.T) {
	p := newPair(t, "")
	socket := filepath.Join(sidecar.TempDir(t), "agent.sock")
	p.bob.stop()
	p.bob.serving("unix://" + socket).start()
	p.alice.get("http://bob/").refused(fault.UpstreamUnreachable)

	server := &httptest.Server{Listener: must(net.Listen("unix", socket)), Config: &http.Server{Handler: p.agent, ReadHeaderTimeout: patience}}
	server.Start()
	defer server.Close()
	echo := p.alice.get("http://bob/search?q=owls").echo()
	assert.Equal(t, []string{"localhost:80", "/search?q=owls"}, []string{echo.Host, echo.Target})
}

func TestLargeRequests(t *testing.T) {
	p := newPair(t, "limits: {body: 2MiB}")
	body := strings.Repeat("owl!", 512<<10)
	req := newRequest(t, http.MethodPut, "http://bob/", body)
	req.Header.Set("Authorization", "Bearer "+strings.Repeat("a", 9<<10))
	req.Header.Set("X-Token", strings.Repeat("b", 32<<10))
	echo := send(t, p.alice.api, req).echo()
	assert.Len(t, echo.Body, len(body))
	assert.Equal(t, req.Header["Authorization"], echo.Header["Authorization"])
	assert.Equal(t, req.Header["X-Token"], echo.Header["X-Token"])
	delete(echo.Header, "Authorization")
	delete(echo.Header, "X-Token")
	assert.Less(t, len(must(json.Marshal(echo.Header))), 1<<10, "what we add stays small")

	for _, size := range []int{len(body) + 1, 8 * len(body)} {
		send(t, p.alice.api, newRequest(t, http.MethodPut, "http://bob/", strings.Repeat("x", size))).refused(fault.BodyTooLarge, size)
	}
	stranger := p.bob.stranger()
	big := stranger.request(http.MethodGet, "/", "")
	big.header.Set("X-Token", strings.Repeat("b", 70<<10))
	assert.Equal(t, http.StatusRequestHeaderFieldsTooLarge, stranger.send(big).Status)
	assert.EqualValues(t, 1, p.agent.calls.Load())
}

func TestStreamsFlowUnbuffered(t *testing.T) {
	p := newPair(t, "")
	events, ws := p.agent.openStream(t, p.alice.api, "http://bob/events"), p.alice.openWebSocket("ws://bob/ws")
	events.carries("one")
	requireEchoes(t, ws, "one")

	// Neither an expired TCT nor a change that takes nothing away ends them.
	p.advance(2 * time.Hour)
	p.bob.pin(p.alice, "call", "reports.read")
	events.carries("two")
	requireEchoes(t, ws, "two")
	p.agent.events <- ""
	require.NoError(t, events.end())
}

func TestChallengeExchange(t *testing.T) {
	p := newPair(t, "")
	carol := p.bob.guest("carol", "call")
	req := carol.request(http.MethodGet, "/", "")
	req.header.Set(field.TCT, carol.tct.Token)
	challenged := carol.send(req)
	challenged.refused(fault.PoPRequired)

	answer := must(handshake.AnswerChallenge(challenged.Header.Get(field.PoPChallenge), carol.tct, carol.root, false, p.now(), rand.Reader))
	req.header.Set(field.PoPResponse, answer)
	assert.Equal(t, "carol", carol.send(req).echo().Header.Get("Parley-Peer"))
	carol.send(req).refused(fault.PoPChallengeInvalid)
	assert.EqualValues(t, 1, p.agent.calls.Load())
}
