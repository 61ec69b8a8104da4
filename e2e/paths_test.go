package e2e

import (
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/paths"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/transport"
)

// settleOn calls bob, too slowly to be busy, until a call takes this kind of path.
func (n *node) settleOn(kind string) {
	n.t.Helper()
	eventually(n.t, "a call over "+kind, func() bool {
		n.advance(time.Second)
		n.get("http://bob/").echo()
		return n.pathTo("bob").Path == kind
	})
}

func TestBlockedUDPFallsBackAndIsTriedAgain(t *testing.T) {
	p, w := newWiredPair(t)
	w.darkUDP.Store(true)
	p.alice.post("http://bob/", "x").echo()
	assert.Equal(t, paths.HTTPS, p.alice.pathTo("bob").Path)
	w.darkUDP.Store(false)
	p.advance(time.Minute)
	p.alice.settleOn(paths.HTTP3)
}

func TestUDPGoesDarkInUse(t *testing.T) {
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		t.Run(method, func(t *testing.T) {
			p, w := newWiredPair(t)
			p.alice.settleOn(paths.HTTP3)
			before := p.agent.calls.Load()
			if w.darkUDP.Store(true); method == http.MethodPost {
				p.advance(time.Second) // without a pause it could not be told from one that was delivered
			}
			send(t, p.alice.api, newRequest(t, method, "http://bob/", "")).echo()
			assert.Equal(t, paths.HTTPS, p.alice.pathTo("bob").Path)
			assert.Equal(t, before+1, p.agent.calls.Load())
		})
	}
}

func TestAStreamOutlivesAShortPartition(t *testing.T) {
	p, w := newWiredPair(t)
	w.noTCP.Store(true)
	events := p.agent.openStream(t, p.alice.api, "http://bob/events")
	w.darkUDP.Store(true)
	p.agent.events <- "sent in the dark"
	p.advance(time.Second)
	p.alice.post("http://bob/", "x").refused(fault.Unreachable)
	w.darkUDP.Store(false)
	p.alice.post("http://bob/", "y").echo()
	assert.Equal(t, "data: sent in the dark\n", must(events.body.ReadString('\n')))
	assert.EqualValues(t, 2, p.agent.calls.Load())
}

func TestTheFastestEndpointThatWorksIsUsed(t *testing.T) {
	p, fast := newWiredPair(t)
	dark, slow := newWire(t, p.bob.Listen), newWire(t, p.bob.Listen)
	dark.darkTCP.Store(true)
	dark.darkUDP.Store(true)
	slow.delay.Store(int64(150 * time.Millisecond))
	p.alice.reach(p.bob, dark.URL, slow.URL, fast.URL)
	p.alice.post("http://bob/", "x").echo()
	assert.Equal(t, fast.URL, p.alice.pathTo("bob").Endpoint)

	// Overnight the address in use has stopped leading anywhere.
	fast.darkTCP.Store(true)
	fast.darkUDP.Store(true)
	slow.delay.Store(0)
	p.advance(9 * time.Hour)
	p.alice.post("http://bob/", "y").echo()
	assert.Equal(t, slow.URL, p.alice.pathTo("bob").Endpoint)
	assert.EqualValues(t, 2, p.agent.calls.Load())
}

func TestTheCallAfterACrashJustWorks(t *testing.T) {
	t.Parallel()
	alice, bob, agent := newSidecars(t)
	assert.Regexp(t, `\(HTTP(/3|S), round trip`, alice.OK("ping", "bob"))
	eventually(t, "HTTP/3", func() bool {
		alice.Echo("bob/")
		return strings.Contains(alice.OK("status"), "(HTTP/3, round trip")
	})
	before := agent.calls.Load()
	bob.Kill()
	bob.Start("--upstream", agent.URL, "--listen", bob.Status.Listen)
	send(t, alice.Client, newRequest(t, http.MethodPost, "http://bob/", "x")).echo()
	assert.Equal(t, before+1, agent.calls.Load())
	assert.NotContains(t, alice.Output()+bob.Output(), "buffer")
}

func TestAWebSocketTakesTCP(t *testing.T) {
	p := newPair(t, "")
	p.alice.settleOn(paths.HTTP3)
	requireEchoes(t, p.alice.openWebSocket("ws://bob/ws"), "one")
	p.alice.get("http://bob/").echo()
	assert.Equal(t, paths.HTTP3, p.alice.pathTo("bob").Path)
}

func TestABusyLinkMovesToTCPAndBack(t *testing.T) {
	p := newPair(t, "")
	p.alice.settleOn(paths.HTTP3)
	p.alice.post("http://bob/", strings.Repeat("x", 5<<20)).echo()
	eventually(t, "TCP", func() bool {
		p.alice.get("http://bob/").echo()
		return p.alice.pathTo("bob").Path == paths.HTTPS
	})
	p.alice.settleOn(paths.HTTP3)
}

func TestHTTP3CanBeAbsent(t *testing.T) {
	p := newPair(t, "")
	assert.Equal(t, "on", p.bob.HTTP3)
	p.alice.stop()
	assert.Equal(t, "off", p.alice.configure("http3: off").start().HTTP3)
	assert.Equal(t, paths.HTTPS, must(p.alice.api.Ping(t.Context(), "bob")).Path)
	must(net.ListenPacket("udp", p.alice.Listen)).Close()
	assert.Equal(t, "off", p.node("plain").configure("tls: off").start().HTTP3)
	require.ErrorIs(t, p.node("typo").configure("http3: of").tryStart(), fault.ConfigInvalid)

	p.bob.stop()
	defer must(net.ListenPacket("udp", p.bob.Listen)).Close()
	assert.Contains(t, p.bob.start().HTTP3, "unavailable, so peers use TCP")
	assert.Empty(t, p.bob.problems())
	p.alice.get("http://bob/").echo()
}

// BenchmarkHTTP3 reports the rate of signed calls to a real daemon over HTTP/3,
// as a share of that over TCP. The target is 0.5.
func BenchmarkHTTP3(b *testing.B) {
	besideTCP(b, sidecar.New(b, "bob"), func(to origin.Origin, proof transport.Trust) paths.Path { return paths.NewHTTP3(to, proof) })
}

// besideTCP starts bob, and calls him over TCP and another path in turns.
func besideTCP(b *testing.B, bob *sidecar.Sidecar, other func(origin.Origin, transport.Trust) paths.Path) {
	carol := newCaller(b, bob.Start("--upstream", newAgent(b).URL).Status, time.Now)
	bob.OK("peer", "add", "carol", carol.aid.String(), "--allow", "call")
	carol.shakeHands()
	proof := transport.Trust{Key: carol.receiver.Key()}
	ways := []paths.Path{paths.NewTCP(carol.listener, proof), other(carol.listener, proof)}
	for _, way := range ways {
		_, _, err := way.Connect(b.Context())
		require.NoError(b, err)
		defer way.CloseIdleConnections()
	}
	var took [2]time.Duration
	for b.Loop() {
		for i, way := range ways {
			start := time.Now()
			for range 20 {
				resp := must(way.RoundTrip(carol.build(carol.signed(http.MethodPost, "/", "{}")).WithContext(context.Background())))
				must(io.Copy(io.Discard, resp.Body))
				resp.Body.Close()
				require.Equal(b, http.StatusOK, resp.StatusCode)
			}
			took[i] += time.Since(start)
		}
	}
	b.ReportMetric(float64(took[1].Nanoseconds())/float64(20*b.N), "ns/op")
	b.ReportMetric(float64(took[0])/float64(took[1]), "x-tcp-rate")
}
