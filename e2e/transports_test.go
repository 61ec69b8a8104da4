package e2e

import (
	"crypto/rand"
	"encoding/hex"
	"io"
	"net/http"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/localapi"
)

// transports has, for each kind of path, a way to make a pair whose calls can
// take no other. It returns the endpoints at which alice has pinned bob.
var transports = map[string]func(t *testing.T) (pair, []string){
	"https": func(t *testing.T) (pair, []string) {
		p := newPair(t, "http3: off")
		return p, p.bob.Endpoints
	},
	"http3": func(t *testing.T) (pair, []string) {
		p, w := newWiredPair(t)
		w.noTCP.Store(true)
		return p, []string{w.URL}
	},
	"libp2p-direct":     func(t *testing.T) (pair, []string) { return newP2PPair(t, p2pQUIC, false) },
	"libp2p-direct/tcp": func(t *testing.T) (pair, []string) { return newP2PPair(t, p2pTCP, false) },
	"libp2p-relayed":    func(t *testing.T) (pair, []string) { return newP2PPair(t, p2pQUIC, true) },
}

func newWiredPair(t testing.TB) (pair, *wire) {
	p := newPair(t, "")
	w := newWire(t, p.bob.Listen)
	p.alice.reach(p.bob, w.URL)
	return p, w
}

// A carried is a pair on one kind of path.
type carried struct {
	pair
	kind      string
	endpoints []string
}

func overEachTransport(t *testing.T, test func(*testing.T, carried)) {
	for kind, cast := range transports {
		t.Run(kind, func(t *testing.T) {
			p, endpoints := cast(t)
			kind, _, _ := strings.Cut(kind, "/")
			test(t, carried{p, kind, endpoints})
		})
	}
}

func (n *node) post(url, body string) reply {
	return send(n.t, n.api, newRequest(n.t, http.MethodPost, url, body))
}

func TestEveryTransportShakesHands(t *testing.T) {
	overEachTransport(t, func(t *testing.T, p carried) {
		ping, err := p.alice.api.Ping(t.Context(), "bob")
		require.NoError(t, err)
		assert.Equal(t, p.kind, ping.Path)
		assert.Positive(t, ping.RoundTripMS)
		assert.Equal(t, []string{"call", "parley.peer"}, ping.GrantsHeld)
		assert.Equal(t, p.kind, p.alice.pathTo("bob").Path)
		assert.Positive(t, p.alice.pathTo("bob").RoundTripMS)
	})
}

func TestEveryTransportCarriesCalls(t *testing.T) {
	overEachTransport(t, func(t *testing.T, p carried) {
		for _, c := range [][2]string{{"GET", ""}, {"DELETE", ""}, {"POST", ""}, {"POST", "a"}, {"GET", "b"}, {"PURGE", "c"}} {
			const target = "/a%20b/c?q=%2F&r=|"
			echo := send(t, p.alice.api, newRequest(t, c[0], "http://bob"+target, c[1])).echo()
			assert.Equal(t, []string{c[0], target, c[1]}, []string{echo.Method, echo.Target, echo.Body})
			assert.Equal(t, p.alice.AID, echo.Header.Get("Parley-Caller"))
		}
		assert.Equal(t, http.StatusOK, send(t, p.alice.api, newRequest(t, http.MethodHead, "http://bob/", "")).Status)
		assert.EqualValues(t, 7, p.agent.calls.Load())
	})
}

func TestEveryTransportCarriesLargeBodies(t *testing.T) {
	overEachTransport(t, func(t *testing.T, p carried) {
		noise := make([]byte, 3<<20)
		rand.Read(noise)
		body := hex.EncodeToString(noise)
		require.True(t, body == p.alice.post("http://bob/", body).echo().Body) //nolint:testifylint // too long to print
		p.alice.get("http://bob/").echo()
		assert.Equal(t, p.kind, p.alice.pathTo("bob").Path)
	})
}

func TestEveryTransportStreamsEvents(t *testing.T) {
	overEachTransport(t, func(t *testing.T, p carried) {
		events := p.agent.openStream(t, p.alice.api, "http://bob/events")
		events.carries("one")
		p.alice.get("http://bob/").echo()
		events.carries("two")
		p.agent.events <- ""
		require.NoError(t, events.end())
	})
}

func TestEveryTransportCarriesRefusals(t *testing.T) {
	overEachTransport(t, func(t *testing.T, p carried) {
		p.alice.get("http://bob/").echo()
		p.bob.pin(p.alice)
		p.alice.get("http://bob/").refused(fault.PolicyViolation)
		p.alice.post("http://bob/", strings.Repeat("x", 100<<10)).refused(fault.PolicyViolation)
		assert.EqualValues(t, 1, p.agent.calls.Load())
	})
}

func TestOnEveryTransportRemovalEndsAStream(t *testing.T) {
	overEachTransport(t, func(t *testing.T, p carried) {
		events := p.agent.openStream(t, p.alice.api, "http://bob/events")
		events.carries("one")
		require.NoError(t, p.bob.api.RemovePeer(t.Context(), "alice"))
		require.ErrorIs(t, events.end(), io.ErrUnexpectedEOF, "a cut must not read as an end")
		eventually(t, "the agent is let go", func() bool { return p.agent.open.Load() == 0 })
		assert.NotEqual(t, http.StatusOK, p.alice.get("http://bob/").Status)
		assert.EqualValues(t, 1, p.agent.calls.Load())
	})
}

func TestEveryTransportFollowsARotation(t *testing.T) {
	overEachTransport(t, func(t *testing.T, p carried) {
		events := p.agent.openStream(t, p.alice.api, "http://bob/events")
		for _, n := range []*node{p.bob, p.alice} {
			n.rotateRoot("p256")
			assert.Equal(t, p.alice.AID, p.alice.post("http://bob/", "x").echo().Header.Get("Parley-Caller"))
		}
		events.carries("still open")
		assert.Equal(t, p.bob.AID, p.alice.pinned())
		assert.Equal(t, p.kind, p.alice.pathTo("bob").Path)
	})
}

func TestEveryTransportRefusesAWrongServerKey(t *testing.T) {
	overEachTransport(t, func(t *testing.T, p carried) {
		p.alice.put(localapi.Peer{Name: "carol", AID: p.bob.stranger().aid.String(), Endpoints: p.endpoints})
		p.alice.post("http://carol/", "secret").refused(fault.ServerUnverified)
		assert.Empty(t, p.bob.decisions("handshake", "refuse"), "nothing was sent")
		assert.Zero(t, p.agent.calls.Load())
	})
}

func TestEveryTransportOutlivesARestart(t *testing.T) {
	overEachTransport(t, func(t *testing.T, p carried) {
		p.alice.post("http://bob/", "before").echo()
		p.bob.stop()
		p.bob.start()
		p.alice.post("http://bob/", "after").echo()
		assert.EqualValues(t, 2, p.agent.calls.Load())
	})
}

// PARLEY_LONG=1 makes it ten thousand calls.
func TestNoTransportLeaks(t *testing.T) {
	calls := 400 // several times what a connection may have open
	if os.Getenv("PARLEY_LONG") != "" {
		calls = 10_000
	}
	overEachTransport(t, func(t *testing.T, p carried) {
		const callers = 4
		p.alice.get("http://bob/").echo()
		before := runtime.NumGoroutine()
		var wg sync.WaitGroup
		for range callers {
			wg.Go(func() {
				for range calls / callers {
					r, err := trySend(t, p.alice.api, must(http.NewRequestWithContext(t.Context(), http.MethodPost, "http://bob/", strings.NewReader("x"))))
					if !assert.NoError(t, err) || !assert.Equal(t, http.StatusOK, r.Status, r.Body) {
						return
					}
				}
			})
		}
		wg.Wait()
		assert.EqualValues(t, calls+1, p.agent.calls.Load())
		assert.Equal(t, p.kind, p.alice.pathTo("bob").Path)
		// Each caller may leave pooled connections on each of three hops.
		eventually(t, "the goroutines are gone", func() bool { return runtime.NumGoroutine() < before+callers*25 })
	})
}
