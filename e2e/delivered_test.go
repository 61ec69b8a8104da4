package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv/redis"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

// writesRaw answers with these bytes, once it has the whole request, and hangs up.
func writesRaw(answer string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.ReadAll(r.Body)
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		_, _ = io.WriteString(conn, answer)
	}
}

const unaskedUpgrade = "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: other\r\n\r\n"

func TestACallThatTheAgentReceivedIsNeverCalledUnreachable(t *testing.T) {
	c := newMCPCast(t, "routes: [{path: /, capability: 'tool:search'}]", "")
	for name, answer := range map[string]string{"nothing": "", "half a header": "HTTP/1.1 200 OK\r\n", "not HTTP": "hello\r\n\r\n", "an upgrade": unaskedUpgrade} {
		c.server.instead.Store(new(writesRaw(answer)))
		before := c.server.calls.Load()
		c.alice.do(http.MethodPost, "pay").refused(fault.ConnectionLost, name)
		assert.Equal(t, before+1, c.server.calls.Load(), name)
	}
	c.server.instead.Store(new(writesRaw(unaskedUpgrade)))
	c.alice.with("Connection", "Upgrade").with("Upgrade", "websocket").do(http.MethodGet, "").refused(fault.ConnectionLost, "another upgrade than was asked for")
}

// The second call finds a kept connection, and is sent again after that breaks.
func TestARepeatThatCannotConnectIsNotCalledUnreachable(t *testing.T) {
	for _, kind := range []string{"agent", "service"} {
		t.Run(kind, func(t *testing.T) {
			var calls atomic.Int64
			var server *httptest.Server
			server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if calls.Add(1) > 1 {
					server.Listener.Close()
					writesRaw("")(w, r)
				}
			}))
			t.Cleanup(server.Close)
			p := newPair(t, "")
			p.bob.stop()
			p.bob.serving(server.URL).start()
			url := map[string]string{"agent": "http://bob/", "service": server.URL}[kind]
			require.Equal(t, http.StatusOK, p.alice.get(url).Status)
			p.alice.get(url).refused(fault.ConnectionLost)
		})
	}
}

func TestALostCallIsNotCalledRefused(t *testing.T) {
	t.Parallel()
	agent := httptest.NewServer(writesRaw(""))
	t.Cleanup(agent.Close)
	alice, bob := sidecar.New(t, "alice").Start(), sidecar.New(t, "bob").Start("--upstream", agent.URL)
	alice.Pin(bob)
	bob.Pin(alice, "--allow", "call")
	assert.Contains(t, alice.Fails(string(fault.ConnectionLost), "call", "bob/pay", "-d", "5"), "bob may have delivered the call")
	assert.NotContains(t, alice.OK("log"), "refused")
}

func TestAServiceGetsACallTwiceAtMost(t *testing.T) {
	const kept = 4
	var warming sync.WaitGroup
	var calls atomic.Int64
	warming.Add(kept)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/warm" { // so that each of these calls takes a connection of its own
			warming.Done()
			warming.Wait()
			return
		}
		calls.Add(1)
		writesRaw("")(w, r)
	}))
	t.Cleanup(server.Close)
	alice := newPair(t, "").alice
	var warmed sync.WaitGroup
	for range kept {
		warmed.Go(func() { alice.get(server.URL + "/warm") })
	}
	warmed.Wait()
	alice.get(server.URL + "/drop").refused(fault.ConnectionLost)
	assert.LessOrEqual(t, calls.Load(), int64(2))
}

func TestAnAgentsOwnAITPErrorDoesNotRepeatTheCall(t *testing.T) {
	c := newMCPCast(t, "routes: [{path: /, capability: 'tool:search'}]", "")
	body := string(handshake.ErrorBody(string(fault.TCTExpired), "the next agent said so"))
	c.server.answers(http.StatusUnauthorized, body, "Content-Type", "application/json")
	r := c.alice.do(http.MethodPost, "pay")
	assert.Equal(t, body, r.Body)
	assert.EqualValues(t, 1, c.server.calls.Load())
}

func TestAStoreThatFailsAfterDeliveryDoesNotInviteARetry(t *testing.T) {
	t.Parallel()
	store := redis.Start(t)
	received, answer := make(chan struct{}), make(chan struct{})
	agent := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		close(received)
		<-answer
		fmt.Fprint(w, `{"jsonrpc":"2.0","id":7,"result":{"task":{"id":"task-1"}}}`)
	}))
	t.Cleanup(agent.Close)
	alice := sidecar.New(t, "alice").Start()
	bob := sidecar.New(t, "bob").Configure("store: %q\nroutes: [{path: /a2a, protocol: a2a, card: card.json}]", store.URL())
	require.NoError(t, os.WriteFile(filepath.Join(bob.Home, "card.json"), []byte("{}"), 0o600))
	bob.Start("--upstream", agent.URL).Pin(alice, "--allow", "call")
	alice.Pin(bob)
	eventually(t, "a handshake", func() bool { return alice.Run("ping", "bob").Exit == 0 })

	answered := make(chan reply, 1)
	go func() {
		r, _ := trySend(t, alice.Client, a2aMessage.request(t))
		answered <- r
	}()
	select {
	case <-received:
	case r := <-answered:
		t.Fatal(r.Body)
	}
	store.Stop()
	close(answer)
	assert.EqualValues(t, fault.ConnectionLost, (<-answered).Header.Get("Parley-Error"))
}

func TestAProviderCannotStallUsWithAnUpgrade(t *testing.T) {
	ended := make(chan struct{})
	provider := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		_, _ = io.WriteString(conn, unaskedUpgrade)
		<-ended
	}))
	defer provider.Close()
	defer close(ended)
	w := newWeb(t)
	alice, service := w.visitor("alice", "").start(), newAgent(t)
	alice.takesTokensFrom(provider.URL, service.URL)
	r := alice.get(service.URL)
	r.refused(fault.AgentTokenUnavailable)
	assert.Contains(t, r.Body, "not asked for")
}
