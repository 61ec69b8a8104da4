package e2e

import (
	"bufio"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/net/websocket"

	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

// An agent knows nothing of parley. The last segment of a path picks its answer:
//
//	events       a stream of what is sent on the channel, which "" ends
//	ws           a WebSocket that echoes
//	redirect     307, to the query's "to"
//	any other    a [sidecar.Echo] of the request
type agent struct {
	URL    string
	events chan string
	// calls counts the requests that reached it, and open those under way.
	calls, open atomic.Int64
}

func newAgent(t testing.TB) *agent {
	a := &agent{events: make(chan string, 8)}
	server := httptest.NewServer(a)
	t.Cleanup(server.Close)
	a.URL = server.URL
	return a
}

func (a *agent) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	a.calls.Add(1)
	a.open.Add(1)
	defer a.open.Add(-1)
	switch path.Base(r.URL.Path) {
	case "events":
		a.stream(w, r)
	case "ws":
		websocket.Handler(func(ws *websocket.Conn) { _, _ = io.Copy(ws, ws) }).ServeHTTP(w, r)
	case "redirect":
		w.Header().Set("Location", r.URL.Query().Get("to"))
		w.WriteHeader(http.StatusTemporaryRedirect)
	default:
		body, _ := io.ReadAll(r.Body)
		_ = json.NewEncoder(w).Encode(sidecar.Echo{Method: r.Method, Target: r.RequestURI, Host: r.Host, Body: string(body), Header: r.Header})
	}
}

func (a *agent) stream(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/event-stream")
	for http.NewResponseController(w).Flush() == nil {
		select {
		case event := <-a.events:
			if event == "" {
				return
			}
			_, _ = io.WriteString(w, "data: "+event+"\n\n")
		case <-r.Context().Done():
			return
		}
	}
}

// echo requires that the agent answered, and returns what it received.
func (r reply) echo() (echo sidecar.Echo) {
	r.t.Helper()
	require.Equal(r.t, http.StatusOK, r.Status, r.Body)
	require.NoError(r.t, json.Unmarshal([]byte(r.Body), &echo))
	return echo
}

// A stream is the client's end of an agent's events.
type stream struct {
	t     testing.TB
	agent *agent
	body  *bufio.Reader
}

// openStream returns with the response's header, before there is any event.
func (a *agent) openStream(t testing.TB, via http.RoundTripper, url string) stream {
	t.Helper()
	resp, err := via.RoundTrip(newRequest(t, http.MethodGet, url, "")) //nolint:bodyclose // Cleanup does
	require.NoError(t, err)
	t.Cleanup(func() { resp.Body.Close() })
	require.Equal(t, "text/event-stream", resp.Header.Get("Content-Type"))
	return stream{t, a, bufio.NewReader(resp.Body)}
}

// carries requires that an event arrives while the stream stays open.
func (s stream) carries(event string) {
	s.t.Helper()
	s.agent.events <- event
	got := make([]byte, len("data: \n\n")+len(event))
	_, err := io.ReadFull(s.body, got)
	require.NoError(s.t, err)
	require.Equal(s.t, "data: "+event+"\n\n", string(got))
}

// end waits for the stream's end, and returns nil if that was orderly.
func (s stream) end() error {
	_, err := io.Copy(io.Discard, s.body)
	return err
}

func (n *node) openWebSocket(url string) *websocket.Conn {
	n.t.Helper()
	conn, err := net.Dial("unix", n.Socket)
	require.NoError(n.t, err)
	n.t.Cleanup(func() { conn.Close() })
	require.NoError(n.t, conn.SetDeadline(time.Now().Add(patience)))
	cfg, err := websocket.NewConfig(url, "http://localhost")
	require.NoError(n.t, err)
	ws, err := websocket.NewClient(cfg, conn)
	require.NoError(n.t, err)
	return ws
}

func requireEchoes(t testing.TB, ws *websocket.Conn, message string) {
	t.Helper()
	var got string
	require.NoError(t, websocket.Message.Send(ws, message))
	require.NoError(t, websocket.Message.Receive(ws, &got))
	require.Equal(t, message, got)
}
