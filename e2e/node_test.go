// Package e2e tests whole daemons, on loopback.
//
// The fixtures come first: a node is a daemon in this process, under a clock
// that the test steers; an agent stands behind it; a caller speaks the
// protocols by hand, so that it can get them wrong. What needs signals, users
// or the command line runs the real binary as a [sidecar.Sidecar].
//
// A test with a world looks for leaked goroutines, so it cannot be parallel.
package e2e

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/statefile"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/localapi"
)

func TestMain(m *testing.M) { sidecar.Main(m) }

// patience bounds each wait for something that should happen.
const patience = 15 * time.Second

func eventually(t testing.TB, what string, happened func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !happened(); time.Sleep(10 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "still waiting: %s", what)
	}
}

// A clock runs with the one below it, at an offset.
type clock struct {
	below  func() time.Time
	offset atomic.Int64
}

func (c *clock) now() time.Time          { return c.below().Add(time.Duration(c.offset.Load())) }
func (c *clock) advance(d time.Duration) { c.offset.Add(int64(d)) }

// A world is the time that its nodes share.
type world struct {
	clock
	t testing.TB
}

func newWorld(t testing.TB) *world {
	before := goleak.IgnoreCurrent()
	t.Cleanup(func() {
		// net/http lingers on a request that it did not read, for longer than goleak waits.
		for deadline := time.Now().Add(3 * time.Second); goleak.Find(before) != nil; {
			if time.Now().After(deadline) {
				goleak.VerifyNone(t, before)
				return
			}
		}
	})
	return &world{clock{below: time.Now}, t}
}

// A pair is the first call's cast: alice may call the agent behind bob.
type pair struct {
	*world
	alice, bob *node
	agent      *agent
}

// newPair takes bob's configuration.
func newPair(t testing.TB, bobsConfig string) pair {
	p := pair{world: newWorld(t)}
	p.agent = newAgent(t)
	p.alice, p.bob = p.node("alice").start(), p.node("bob").serving(p.agent.URL).configure("%s", bobsConfig).start()
	p.alice.pin(p.bob)
	p.bob.pin(p.alice, "call")
	return p
}

// A node is a home, and its daemon while that runs.
type node struct {
	// clock is the world's, unless the test makes it wrong.
	clock
	t      testing.TB
	opts   daemon.Options
	daemon *daemon.Daemon
	api    *localapi.Client
	// Status is as it was when the daemon started.
	localapi.Status
}

func (w *world) node(name string) *node {
	dir := home.Dir(sidecar.TempDir(w.t))
	n := &node{clock: clock{below: w.now}, t: w.t, api: &localapi.Client{Socket: dir.Path("parley.sock")}}
	n.opts = daemon.Options{Home: dir, Socket: n.api.Socket, Flags: config.Flags{Name: name}, Now: n.now}
	w.t.Cleanup(n.stop)
	return n
}

func (n *node) serving(upstream string) *node {
	n.opts.Flags.Upstream = upstream
	return n
}

// configure writes parley.yaml, and does not ask for a reload.
func (n *node) configure(format string, args ...any) *node {
	n.write("parley.yaml", fmt.Appendf(nil, format, args...))
	return n
}

func (n *node) write(name string, data []byte) {
	require.NoError(n.t, statefile.Write(n.opts.Home.Path(name), data))
}

// start listens on a free port, and after a restart on the same one.
func (n *node) start() *node {
	n.t.Helper()
	require.NoError(n.t, n.tryStart())
	return n
}

func (n *node) tryStart() (err error) {
	n.opts.Flags.Listen = cmp.Or(n.Listen, "127.0.0.1:0")
	if n.daemon, err = daemon.Start(n.opts); err == nil {
		n.Status = n.daemon.Status()
	}
	return err
}

// stop waits for no call.
func (n *node) stop() {
	if n.daemon != nil {
		ctx, cancel := context.WithCancel(context.Background())
		cancel()
		require.NoError(n.t, n.daemon.Stop(ctx))
		n.daemon = nil
	}
	n.api.CloseIdleConnections()
}

func (n *node) pin(peer *node, allow ...string) {
	n.put(localapi.Peer{Name: peer.Name, AID: peer.AID, Endpoints: peer.Endpoints, Allow: allow})
}

func (n *node) put(peer localapi.Peer) {
	n.t.Helper()
	_, err := n.api.PutPeer(n.t.Context(), peer)
	require.NoError(n.t, err)
}

// get calls through the socket.
func (n *node) get(url string) reply {
	return send(n.t, n.api, newRequest(n.t, http.MethodGet, url, ""))
}

// decisions returns the lines of the log that have this event and decision.
func (n *node) decisions(event, decision string) (found []localapi.Decision) {
	for d, err := range n.api.Log(n.t.Context(), 0, false) {
		require.NoError(n.t, err)
		if d.Event == event && d.Decision == decision {
			found = append(found, d)
		}
	}
	return found
}

func (n *node) handshakes() int { return len(n.decisions("handshake", "allow")) }

func (n *node) problems() []localapi.Error { return n.daemon.Status().Problems }

// A reply is a whole response.
type reply struct {
	t      testing.TB
	Status int
	Header http.Header
	Body   string
}

func newRequest(t testing.TB, method, url, body string) *http.Request {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	req, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(body))
	require.NoError(t, err)
	return req
}

func send(t testing.TB, via http.RoundTripper, req *http.Request) reply {
	t.Helper()
	r, err := trySend(t, via, req)
	require.NoError(t, err)
	return r
}

func trySend(t testing.TB, via http.RoundTripper, req *http.Request) (reply, error) {
	resp, err := via.RoundTrip(req)
	if err != nil {
		return reply{}, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return reply{t, resp.StatusCode, resp.Header, string(body)}, err
}

// refused requires a refusal by a parley, with the code in its header and body.
func (r reply) refused(code fault.Code, about ...any) {
	r.t.Helper()
	require.Equal(r.t, string(code), r.Header.Get(problem.Header), "%v: %d %.300s", about, r.Status, r.Body)
	require.Contains(r.t, r.Body, `"code":"`+string(code)+`"`)
	require.GreaterOrEqual(r.t, r.Status, http.StatusBadRequest)
}

// refusal requires an error of the socket's API with this code, and returns
// what it tells the user.
func refusal(t testing.TB, err error, code fault.Code) string {
	t.Helper()
	var e *localapi.Error
	require.ErrorAs(t, err, &e)
	require.Equal(t, string(code), e.Code, e.Detail)
	return e.Detail + "\n" + e.Remedy
}

func readFile(t testing.TB, path string) []byte {
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return data
}

// plainHTTP uses no proxy and keeps no connection.
var plainHTTP = &http.Transport{DisableKeepAlives: true}

// newSidecars is newPair with the real binary.
func newSidecars(t testing.TB) (alice, bob *sidecar.Sidecar, behindBob *agent) {
	behindBob = newAgent(t)
	alice, bob = sidecar.New(t, "alice").Start(), sidecar.New(t, "bob").Start("--upstream", behindBob.URL)
	alice.Pin(bob)
	bob.Pin(alice, "--allow", "call")
	return alice, bob, behindBob
}
