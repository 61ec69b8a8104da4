package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/localapi"
)

// A taskAgent is an A2A agent that would show any task to anybody. Its nth
// message makes task-n in context-n, except that "again" is answered with the first.
type taskAgent struct {
	*agent
	mu    sync.Mutex
	tasks []any
	seen  []sidecar.Echo
}

func newTaskAgent(t testing.TB) *taskAgent {
	a := &taskAgent{agent: &agent{events: make(chan string, 8)}}
	server := httptest.NewServer(a)
	t.Cleanup(server.Close)
	a.URL = server.URL
	return a
}

func (a *taskAgent) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	if strings.Contains(r.URL.Path, "/.well-known/") {
		fmt.Fprintf(w, `{"name":"tasks","description":"d","version":"1","capabilities":{"streaming":true},"skills":[],
			"supportedInterfaces":[{"url":"%s/a2a","protocolBinding":"JSONRPC","protocolVersion":"1.0"}]}`, a.URL)
		return
	}
	body, _ := io.ReadAll(r.Body)
	if bytes.Contains(body, []byte("SendStreamingMessage")) {
		a.stream(w, r)
		return
	}
	result := a.answer(sidecar.Echo{Target: r.RequestURI, Header: r.Header, Body: string(body)})
	if r.URL.Path == "/a2a" {
		result = map[string]any{"jsonrpc": "2.0", "id": 7, "result": result}
	}
	_ = json.NewEncoder(w).Encode(result)
}

func (a *taskAgent) answer(call sidecar.Echo) any {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.seen = append(a.seen, call)
	switch {
	case strings.Contains(call.Body, `"again"`):
		return map[string]any{"task": a.tasks[0]}
	case strings.Contains(call.Body, `"message"`):
		n := len(a.tasks) + 1
		a.tasks = append(a.tasks, map[string]string{"id": fmt.Sprint("task-", n), "contextId": fmt.Sprint("context-", n)})
		return map[string]any{"task": a.tasks[n-1]}
	case strings.Contains(call.Body, "ListTasks") || call.Target == "/a2a/tasks":
		return map[string]any{"tasks": a.tasks, "totalSize": len(a.tasks)}
	}
	return map[string]any{}
}

func (a *taskAgent) received() []sidecar.Echo {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.seen
}

// last returns the latest call, and its metadata.aip_token.
func (a *taskAgent) last() (call sidecar.Echo, token string) {
	type holder struct{ Metadata map[string]string }
	var body struct {
		holder
		Params holder
	}
	seen := a.received()
	call = seen[len(seen)-1]
	_ = json.Unmarshal([]byte(call.Body), &body)
	return call, body.Metadata["aip_token"] + body.Params.Metadata["aip_token"]
}

// In an a2aCast, bob serves a taskAgent at /a2a. alice and dave may call it, and
// alice may delegate.
type a2aCast struct {
	*world
	alice, bob, dave *node
	agent            *taskAgent
}

func newA2ACast(t testing.TB) a2aCast {
	c := a2aCast{world: newWorld(t), agent: newTaskAgent(t)}
	c.bob = c.node("bob").serving(c.agent.URL).configure("routes: [{path: /a2a, protocol: a2a}]").start()
	c.alice, c.dave = c.node("alice").start(), c.node("dave").start()
	c.alice.put(c.bob.asPeer())
	c.dave.put(c.bob.asPeer())
	c.bob.pin(c.dave, "call")
	c.bob.honours(c.alice.asPeer())
	return c
}

func (n *node) honours(issuer localapi.Peer) {
	issuer.Allow, issuer.MayDelegate = []string{"call", "tool:*"}, true
	n.put(issuer)
}

// An a2aCall is a method, a target below /a2a and a body.
type a2aCall struct{ method, target, body string }

func a2aRPC(method, params string) a2aCall {
	return a2aCall{http.MethodPost, "", fmt.Sprintf(`{"jsonrpc":"2.0","id":7,"method":%q,"params":%s}`, method, params)}
}

func a2aMessageWith(token string) a2aCall {
	return a2aRPC("SendMessage", `{"message":{},"metadata":{"aip_token":"`+token+`"}}`)
}

var (
	a2aMessage = a2aRPC("SendMessage", `{"message":{}}`)
	a2aGet     = a2aRPC("GetTask", `{"id":"task-1"}`)
	callScope  = localapi.Grant{Scope: []string{"call", "tool:*"}}
)

// request takes the names and values of further fields.
func (c a2aCall) request(t testing.TB, fields ...string) *http.Request {
	req := newRequest(t, c.method, "http://bob/a2a"+c.target, c.body)
	req.Header.Set("Content-Type", "application/json")
	for i := 0; i < len(fields); i += 2 {
		req.Header.Set(fields[i], fields[i+1])
	}
	return req
}

func (n *node) asks(call a2aCall, fields ...string) reply {
	n.t.Helper()
	return send(n.t, n.api, call.request(n.t, fields...))
}

// asks signs by hand, and adds no token to the header.
func (c *caller) asks(call a2aCall) reply {
	c.t.Helper()
	return c.send(c.signed(call.method, "/a2a"+call.target, call.body, coveredField("Content-Type", "application/json")))
}

func (r reply) answered() string {
	r.t.Helper()
	require.Equal(r.t, http.StatusOK, r.Status, r.Body)
	require.NotContains(r.t, r.Body, `"error"`)
	return r.Body
}

// handedOver returns the token that the agent last got, in body and header alike.
func (c a2aCast) handedOver() *localapi.Token {
	c.t.Helper()
	call, text := c.agent.last()
	require.Equal(c.t, call.Header.Get(field.Token), text)
	token, err := c.bob.api.VerifyToken(c.t.Context(), localapi.TokenCheck{Token: text})
	require.NoError(c.t, err)
	token.Token = text
	return token
}
