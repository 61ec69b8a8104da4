package e2e

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/transport"
)

const floodRoutes = `routes:
  - {path: /, capability: call}
  - {path: /open, access: open}
  - {path: /mcp, access: open, protocol: mcp}
`

// A siege is a real daemon, bob, with two peers: alice, who runs one too, and
// carol, who can be made to use a new connection.
type siege struct {
	t          testing.TB
	alice, bob *sidecar.Sidecar
	carol      *caller
	agent      *agent
}

// newSiege takes more of bob's configuration, and a command to run him under.
func newSiege(t testing.TB, config string, under ...string) *siege {
	s := &siege{t: t, agent: newAgent(t), alice: sidecar.New(t, "alice").Start(), bob: sidecar.New(t, "bob")}
	s.bob.Under = under
	s.bob.Configure("%s%s", floodRoutes, config).Start("--upstream", s.agent.URL)
	s.alice.Pin(s.bob)
	s.bob.Pin(s.alice, "--allow", "call")
	s.carol = s.stranger()
	s.bob.OK("peer", "add", "carol", s.carol.aid.String(), "--allow", "call")
	return s
}

func (s *siege) stranger() *caller { return newCaller(s.t, s.bob.Status, time.Now) }

// dial connects to bob, over TLS if it is given a protocol.
func (s *siege) dial(ctx context.Context, protocol string) (net.Conn, error) {
	if protocol == "" {
		return new(net.Dialer).DialContext(ctx, "tcp", s.bob.Status.Listen)
	}
	secure := transport.Trust{Key: s.carol.receiver.Key()}.TLSConfig("127.0.0.1")
	secure.NextProtos = []string{protocol}
	return (&tls.Dialer{Config: secure}).DialContext(ctx, "tcp", s.bob.Status.Listen)
}

// peersAreServed is one round of all that a peer does, on old connections and new.
func (s *siege) peersAreServed() {
	s.t.Helper()
	s.carol.wire.CloseIdleConnections()
	s.carol.shakeHands()
	for _, body := range []string{"", "owls", strings.Repeat("x", 2<<20)} {
		s.carol.wire.CloseIdleConnections()
		require.Len(s.t, s.carol.send(s.carol.signed(http.MethodPost, "/", body)).echo().Body, len(body))
	}
	s.alice.OK("ping", "bob")
	for range 5 {
		send(s.t, s.alice.Client, newRequest(s.t, http.MethodPost, "http://bob/", "owls")).echo()
	}
}

// A flood is strangers at a siege's daemon, from the address that its peers have.
type flood struct {
	*siege
	ctx context.Context
	// dialling bounds the connections that are being opened, and so the queue in this process.
	dialling chan struct{}
	running  sync.WaitGroup
	// waiting counts the strangers that have yet to act once.
	waiting, connections, requests atomic.Int64
}

func partialPost(path string, announced, sent int) string {
	return fmt.Sprintf("POST %s HTTP/1.1\r\nHost: bob\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s", path, announced, strings.Repeat(" ", sent))
}

// flood goes on until stop, and for no longer than two minutes.
func (s *siege) flood() (f *flood, stop func()) {
	ctx, cancel := context.WithTimeout(s.t.Context(), 2*time.Minute)
	f = &flood{siege: s, ctx: ctx, dialling: make(chan struct{}, 16)}
	stop = func() {
		cancel()
		f.running.Wait()
	}
	s.t.Cleanup(stop)

	var tinyLines strings.Builder
	for i := 0; tinyLines.Len() < 60<<10; i++ {
		fmt.Fprintf(&tinyLines, "%x:\r\n", i)
	}
	const http1, get = "http/1.1", "GET / HTTP/1.1\r\nHost: bob\r\n"
	f.hold(4000, "", "", "")
	f.hold(1000, http1, "", "")
	f.hold(100, http1, get+"Slow: ", "x")
	f.hold(50, http1, get+tinyLines.String()+"Slow: ", "x")
	f.hold(50, "h2", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\x00\x00\x00\x04\x00\x00\x00\x00\x00\x00\x40\x00\x01\x00\x00\x00\x00\x01", "x") // a header's frame
	f.hold(50, http1, partialPost(tct.HelloPath, 64<<10, 60<<10), " ")
	f.hold(100, http1, partialPost("/open", 1<<20, 900<<10), " ")
	f.hold(20, http1, partialPost("/mcp", 4<<20, 2<<20), " ")
	f.hold(4, http1, partialPost("/open", 64<<20, 8<<20), " ")

	// Of the hellos, one is junk, one a stranger's, and one a forgery in carol's name.
	_, sound := s.stranger().hello()
	_, forged := s.carol.hello()
	for _, hello := range []string{"[" + strings.Repeat("0,", 30<<10), string(sound), strings.Replace(string(forged), "caller", "forger", 1)} {
		f.ask(func(*caller) *request {
			return &request{http.MethodPost, tct.HelloPath, hello, http.Header{"Content-Type": {"application/json"}}}
		})
	}
	for _, target := range []string{"/", "/open", "/.well-known/parley-session"} {
		f.ask(func(c *caller) *request {
			return c.rootedIn(must(keys.Generate(keys.Ed25519))).signed(http.MethodGet, target, "", func(_ *request, p *httpsig.Params) {
				p.Components = append(p.Components, "@path")
			})
		})
	}
	return f, stop
}

// repeat starts one stranger, who calls acted when it has got through for the first time.
func (f *flood) repeat(pause time.Duration, act func(acted func())) {
	f.waiting.Add(1)
	acted := sync.OnceFunc(func() { f.waiting.Add(-1) })
	f.running.Go(func() {
		for f.ctx.Err() == nil {
			act(acted)
			select {
			case <-f.ctx.Done():
			case <-time.After(rand.N(2 * pause)):
			}
		}
	})
}

// hold starts strangers who connect, send a beginning and then a drip each
// second, and come back when they are thrown out.
func (f *flood) hold(strangers int, protocol, beginning, drip string) {
	first := []byte(beginning)
	for range strangers {
		f.repeat(2*time.Second, func(acted func()) {
			f.dialling <- struct{}{}
			conn, err := f.dial(f.ctx, protocol)
			if err != nil {
				<-f.dialling
				return
			}
			defer conn.Close()
			defer context.AfterFunc(f.ctx, func() { conn.Close() })()
			_, _ = conn.Write(first) // it may be thrown out halfway
			<-f.dialling
			f.connections.Add(1)
			acted()
			for reply := make([]byte, 256); err == nil || os.IsTimeout(err); {
				if err != nil {
					_, _ = io.WriteString(conn, drip)
				}
				if drip != "" {
					_ = conn.SetReadDeadline(time.Now().Add(time.Second))
				}
				_, err = conn.Read(reply)
			}
		})
	}
}

// ask starts a stranger who sends one request after another.
func (f *flood) ask(next func(*caller) *request) {
	c := f.stranger()
	f.repeat(time.Millisecond, func(acted func()) {
		req := next(c)
		out := must(http.NewRequestWithContext(f.ctx, req.method, c.listener.String()+req.target, strings.NewReader(req.body)))
		out.Header = req.header
		if _, err := trySend(f.t, c.wire, out); err == nil {
			f.requests.Add(1)
			acted()
		}
	})
}

// serveThrough requires that peers are served while the flood rises, and for so long at its height.
func (f *flood) serveThrough(height time.Duration) (rounds int) {
	f.t.Helper()
	for end := time.Now().Add(height); time.Now().Before(end) || f.waiting.Load() > 0; rounds++ {
		if f.waiting.Load() > 0 {
			end = time.Now().Add(height)
		}
		f.peersAreServed()
		require.NoError(f.t, f.ctx.Err(), "%d strangers never got through", f.waiting.Load())
		time.Sleep(500 * time.Millisecond) // a peer has two handshakes a second
	}
	return rounds
}

// memoryOf returns a figure of a daemon's /proc status in MiB, such as VmHWM, its peak resident size.
func memoryOf(t testing.TB, s *sidecar.Sidecar, figure string) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.PID()))
	if err != nil {
		t.Skip("this system has no /proc")
	}
	var kiB float64
	_, rest, _ := strings.Cut(string(status), figure+":")
	must(fmt.Sscan(rest, &kiB))
	return kiB / 1024
}
