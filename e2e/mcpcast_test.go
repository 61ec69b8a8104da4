package e2e

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/wire/sse"
	"github.com/parley-agents/parley/localapi"
)

// An mcpServer answers a POST with a [sidecar.Echo], and an initialize with a
// new session too. A GET is a stream of the chunks that are sent on the channel.
type mcpServer struct {
	chunks chan string
	calls  atomic.Int64
	// instead, if set, answers every request.
	instead atomic.Pointer[http.HandlerFunc]
}

func (m *mcpServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	m.calls.Add(1)
	if instead := m.instead.Load(); instead != nil {
		(*instead)(w, r)
		return
	}
	if r.Method != http.MethodGet {
		body, _ := io.ReadAll(r.Body)
		if bytes.Contains(body, []byte(`"initialize"`)) {
			w.Header().Set("Mcp-Session-Id", rand.Text())
		}
		_ = json.NewEncoder(w).Encode(sidecar.Echo{Method: r.Method, Target: r.RequestURI, Host: r.Host, Body: string(body), Header: r.Header})
		return
	}
	w.Header().Set("Content-Type", "text/event-stream")
	for http.NewResponseController(w).Flush() == nil {
		select {
		case chunk := <-m.chunks:
			if chunk == "" {
				return
			}
			_, _ = io.WriteString(w, chunk)
		case <-r.Context().Done():
			return
		}
	}
}

// answers makes every reply this one. header is names and values in turn.
func (m *mcpServer) answers(status int, body string, header ...string) {
	handler := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		for i := 0; i < len(header); i += 2 {
			w.Header().Set(header[i], header[i+1])
		}
		w.WriteHeader(status)
		for half := range 2 {
			_, _ = io.WriteString(w, body[half*len(body)/2:(half+1)*len(body)/2])
			_ = http.NewResponseController(w).Flush()
		}
	})
	m.instead.Store(&handler)
}

// In an mcpCast, the server is behind bob. alice may use and delegate
// alicesItems, and carol may use any tool.
type mcpCast struct {
	*world
	bob          *node
	alice, carol mcpClient
	server       *mcpServer
	address      string
}

var alicesItems = []string{"tool:search", "tool:mail.*", "resource:file:///public/*", "prompt:greet"}

const mcpRoute = "routes: [{path: /mcp, protocol: mcp}]"

// newMCPCast takes bob's configuration, and the path of his upstream.
func newMCPCast(t testing.TB, config, prefix string) mcpCast {
	c := mcpCast{world: newWorld(t), server: &mcpServer{chunks: make(chan string, 8)}}
	server := httptest.NewServer(c.server)
	t.Cleanup(server.Close)
	c.address = server.Listener.Addr().String()
	c.bob = c.node("bob").serving(server.URL+prefix).configure("%s", config).start()
	c.alice, c.carol = c.client("alice", alicesItems...), c.client("carol", "tool:*")
	return c
}

func (c mcpCast) client(name string, allow ...string) mcpClient {
	n := c.node(name).start()
	n.pin(c.bob)
	peer := n.asPeer()
	peer.Allow, peer.MayDelegate = allow, true
	c.bob.put(peer)
	return mcpClient{n, n.api, "http://bob/mcp", http.Header{"Content-Type": {"application/json"}}}
}

// delegated returns carol as she calls with a new token of alice's.
func (c mcpCast) delegated(grant localapi.Grant) (client mcpClient, token string) {
	token = c.alice.grants(c.carol.AIP, grant)
	return c.carol.with("Parley-Token", token), token
}

// An mcpClient calls bob, by default through its node's socket.
type mcpClient struct {
	*node
	via    http.RoundTripper
	url    string
	header http.Header
}

func (c mcpClient) with(name, value string) mcpClient {
	c.header = c.header.Clone()
	c.header.Set(name, value)
	return c
}

func (c mcpClient) at(target string) mcpClient {
	c.url = "http://bob" + target
	return c
}

func (c mcpClient) request(method, body string) *http.Request {
	req := newRequest(c.t, method, c.url, body)
	req.Header = c.header.Clone()
	return req
}

func (c mcpClient) do(method, body string) reply {
	c.t.Helper()
	return send(c.t, c.via, c.request(method, body))
}

func mcpRequest(method, params string) string {
	return fmt.Sprintf(`{"jsonrpc":"2.0","id":"r7","method":%q,"params":%s}`, method, params)
}

func (c mcpClient) ask(method, params string) reply {
	c.t.Helper()
	return c.do(http.MethodPost, mcpRequest(method, params))
}

func (c mcpClient) calls(tool string) reply {
	c.t.Helper()
	return c.ask("tools/call", fmt.Sprintf(`{"name":%q}`, tool))
}

func (c mcpClient) initialize(params string) (session string) {
	r := c.ask("initialize", params)
	r.echo()
	return r.Header.Get("Mcp-Session-Id")
}

// listen returns with the stream's header, before there is any event.
func (c mcpClient) listen() mcpStream {
	c.t.Helper()
	resp, err := c.via.RoundTrip(c.with("Accept", "text/event-stream").request(http.MethodGet, "")) //nolint:bodyclose // Cleanup does
	require.NoError(c.t, err)
	c.t.Cleanup(func() { resp.Body.Close() })
	require.True(c.t, sse.IsStream(resp.Header), resp.Header)
	return mcpStream{c.t, sse.NewReader(resp.Body, 1<<20), resp.Body}
}

type mcpStream struct {
	t testing.TB
	*sse.Reader
	io.Closer
}

func (s mcpStream) data() string {
	s.t.Helper()
	e, err := s.Next()
	require.NoError(s.t, err)
	return string(e.Data)
}

func (s mcpStream) breaks(about ...any) {
	s.t.Helper()
	_, err := s.Next()
	require.ErrorIs(s.t, err, io.ErrUnexpectedEOF, about...)
}

// refusedByMCP requires a JSON-RPC error that answers an [mcpRequest].
func (r reply) refusedByMCP(code fault.Code, about ...any) {
	r.t.Helper()
	r.refused(code, about...)
	require.Equal(r.t, code.Status(), r.Status)
	require.Equal(r.t, "application/json", r.Header.Get("Content-Type"))
	requireMCPError(r.t, r.Body, code)
}

func requireMCPError(t testing.TB, message string, code fault.Code) {
	t.Helper()
	var answer struct {
		JSONRPC, ID string
		Error       struct {
			Code    int
			Message string
		}
	}
	require.NoError(t, json.Unmarshal([]byte(message), &answer))
	require.Equal(t, "2.0 r7", answer.JSONRPC+" "+answer.ID)
	require.Negative(t, answer.Error.Code)
	require.True(t, strings.HasPrefix(answer.Error.Message, string(code)+": "), message)
}
