package e2e

import (
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/localapi"
)

const reportsRoutes = "routes: [{path: /}, {path: /reports, capability: reports.read}]"

// atOnce sends requests together, and counts the replies by status.
func atOnce(t *testing.T, n int, via http.RoundTripper, build func() *http.Request) map[int]int {
	var mu sync.Mutex
	var group sync.WaitGroup
	statuses := map[int]int{}
	for range n {
		req := build()
		group.Go(func() {
			r, err := trySend(t, via, req)
			assert.NoError(t, err)
			mu.Lock()
			defer mu.Unlock()
			statuses[r.Status]++
		})
	}
	group.Wait()
	return statuses
}

func TestOneHandshakeForManyCallers(t *testing.T) {
	p := newPair(t, "")
	crowd := func() {
		statuses := atOnce(t, 40, p.alice.api, func() *http.Request { return newRequest(t, http.MethodGet, "http://bob/", "") })
		require.Equal(t, map[int]int{http.StatusOK: 40}, statuses)
	}
	crowd()
	assert.Equal(t, 1, p.bob.handshakes())
	p.bob.pin(p.alice, "call", "more")
	crowd()
	assert.Equal(t, 2, p.bob.handshakes(), "many refusals of one TCT cause one renewal")
	assert.EqualValues(t, 80, p.agent.calls.Load())
}

func TestRenewalBeforeExpiryAndAfterSleep(t *testing.T) {
	p := newPair(t, "")
	p.alice.get("http://bob/").echo()
	p.advance(20 * time.Minute)
	p.alice.get("http://bob/").echo()
	require.Equal(t, 1, p.bob.handshakes())

	p.advance(20 * time.Minute)
	p.alice.get("http://bob/").echo()
	eventually(t, "a renewal in the background", func() bool { return p.alice.handshakes() == 2 })

	for i, sleep := range []time.Duration{9 * time.Hour, 72 * time.Hour} {
		p.advance(sleep)
		p.alice.get("http://bob/").echo()
		assert.Equal(t, 3+i, p.bob.handshakes())
	}
	assert.Empty(t, p.bob.decisions("call", "refuse"), "no call went out under a dead TCT")
	assert.Empty(t, append(p.alice.problems(), p.bob.problems()...))
}

func TestRenewalAfterAChange(t *testing.T) {
	p := newPair(t, reportsRoutes)
	p.alice.get("http://bob/reports").refused(fault.PolicyViolation)
	p.bob.pin(p.alice, "call", "reports.*", "aitp.attestation")
	assert.Equal(t, "call reports.*", p.alice.get("http://bob/reports").echo().Header.Get("Parley-Grants"))
	require.Equal(t, 2, p.bob.handshakes())

	p.bob.stop()
	p.bob.start()
	p.alice.get("http://bob/reports").echo()
	assert.Equal(t, 2, p.bob.handshakes(), "a TCT outlasts its issuer's restart")
	p.alice.stop()
	p.alice.start().get("http://bob/reports").echo()
	assert.Equal(t, 3, p.bob.handshakes())

	require.NoError(t, p.bob.api.RemovePeer(t.Context(), "alice"))
	p.bob.pin(p.alice, "call")
	assert.Equal(t, "once", send(t, p.alice.api, newRequest(t, http.MethodPost, "http://bob/", "once")).echo().Body)
	assert.Equal(t, 4, p.bob.handshakes())
	assert.EqualValues(t, 4, p.agent.calls.Load())
}

func TestDocumentsStayFresh(t *testing.T) {
	p := newPair(t, "")
	reader := p.bob.stranger()
	for _, step := range []time.Duration{0, 4 * time.Minute, 11 * time.Minute, 13 * time.Hour, 25 * time.Hour, 30 * 24 * time.Hour, -time.Hour} {
		p.advance(step)
		assert.Greater(t, reader.manifest().ExpiresAt.Sub(p.now()), time.Hour, step)
		assert.Greater(t, reader.revocations().ExpiresAt.Sub(p.now()), 5*time.Minute, step)
	}
	p.bob.pin(p.alice, "tool:*")
	assert.Equal(t, []string{"parley.peer", "tool:*"}, reader.manifest().OfferedCapabilities)
}

func TestRemovalRevokes(t *testing.T) {
	p := newPair(t, "")
	carol, dave := p.bob.guest("carol", "call"), p.bob.guest("dave", "call")
	require.Empty(t, carol.revocations().Entries)
	require.NoError(t, p.bob.api.RemovePeer(t.Context(), "carol"))
	carol.get("/").refused(fault.PeerUnknown)
	assert.True(t, dave.revocations().Revoked(carol.tct.ID))
	assert.False(t, dave.revocations().Revoked(dave.tct.ID))

	// Dave goes while no daemon runs, and Carol comes back.
	p.bob.stop()
	p.bob.write("peers.yaml", []byte("peers: [{name: carol, aid: '"+carol.aid.String()+"', allow: [call]}]"))
	p.bob.start()
	carol.wire.CloseIdleConnections()
	assert.True(t, carol.revocations().Revoked(dave.tct.ID))
	carol.get("/").refused(fault.TCTRevoked)
	assert.Zero(t, p.agent.calls.Load())
}

func TestWithdrawnTrustEndsOpenCalls(t *testing.T) {
	for name, c := range map[string]struct {
		withdraw func(pair) error
		next     fault.Code
	}{
		"removed":               {func(p pair) error { return p.bob.api.RemovePeer(t.Context(), "alice") }, fault.IdentityFailed},
		"removed by the caller": {func(p pair) error { return p.alice.api.RemovePeer(t.Context(), "bob") }, fault.NoSuchPeer},
		"narrowed":              {func(p pair) error { p.bob.pin(p.alice); return nil }, fault.PolicyViolation},
		"route closed": {func(p pair) error {
			return p.bob.configure("routes: [{path: /, capability: admin}]").daemon.Reload()
		}, fault.PolicyViolation},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t, "")
			events, ws := p.agent.openStream(t, p.alice.api, "http://bob/events"), p.alice.openWebSocket("ws://bob/ws")
			events.carries("one")
			requireEchoes(t, ws, "one")

			require.NoError(t, c.withdraw(p))
			p.alice.get("http://bob/").refused(c.next)
			require.ErrorIs(t, events.end(), io.ErrUnexpectedEOF, "a cut must not read as an end")
			_, err := ws.Read(make([]byte, 1))
			require.ErrorIs(t, err, io.EOF)
			eventually(t, "the agent is let go", func() bool { return p.agent.open.Load() == 0 })
			eventually(t, "both cuts are logged", func() bool {
				return len(p.bob.decisions("stream", "refuse"))+len(p.alice.decisions("stream", "refuse")) == 2
			})
			assert.EqualValues(t, 2, p.agent.calls.Load())
		})
	}
}

func TestPing(t *testing.T) {
	p := newPair(t, "")
	p.alice.pin(p.bob, "notify")
	for range 2 {
		ping, err := p.alice.api.Ping(t.Context(), "bob")
		require.NoError(t, err)
		assert.Equal(t, []string{"call", "parley.peer"}, ping.GrantsHeld)
		assert.Equal(t, []string{"notify", "parley.peer"}, ping.GrantsIssued)
	}
	assert.Equal(t, 2, p.bob.handshakes())
}

func TestPingFindsTheMistake(t *testing.T) {
	p := newPair(t, "")
	gone, carol := p.node("gone").start(), p.node("carol").start()
	gone.stop()
	for name, c := range map[string]struct {
		aid, endpoint string
		code          fault.Code
		says          string
	}{
		"pinned on one side": {carol.AID, carol.Endpoints[0], fault.IdentityFailed, "parley peer add alice " + p.alice.AID},
		"nothing there":      {carol.AID, gone.Endpoints[0], fault.Unreachable, gone.Listen},
		"the agent's port":   {carol.AID, strings.Replace(p.agent.URL, "http", "https", 1), fault.Unreachable, "does not speak TLS"},
		"http for https":     {carol.AID, "http://" + carol.Listen, fault.ManifestNotFound, "Check the endpoint"},
		"wrong key":          {gone.AID, carol.Endpoints[0], fault.ServerUnverified, carol.AID},
	} {
		p.alice.put(localapi.Peer{Name: "carol", AID: c.aid, Endpoints: []string{c.endpoint}})
		_, err := p.alice.api.Ping(t.Context(), "carol")
		assert.Contains(t, refusal(t, err, c.code), c.says, name)
	}
}

func TestPingFindsAWrongClock(t *testing.T) {
	for _, size := range []time.Duration{2 * time.Minute, time.Hour, 72 * time.Hour} {
		for _, wrong := range []time.Duration{size, -size} {
			t.Run(wrong.String(), func(t *testing.T) {
				p := newPair(t, "")
				p.alice.advance(wrong)
				_, err := p.alice.api.Ping(t.Context(), "bob")
				assert.Contains(t, refusal(t, err, fault.ClockDisagreement), "Set the clock")
				p.alice.advance(-wrong)
				p.alice.get("http://bob/").echo()
			})
		}
	}
}
