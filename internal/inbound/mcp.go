package inbound

import (
	"cmp"
	"net/http"
	"strings"
	"sync"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/policy/owners"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/mcp"
	"github.com/parley-agents/parley/internal/wire/sse"
)

// maxClients bounds the sessions whose client's name is remembered.
const maxClients = 4096

// An mcpGuard reads MCP messages and edits their replies.
type mcpGuard struct {
	trust   *trust.Current
	decider *decider
	owners  *owners.Table
	cursors *owners.Cursors

	clients     *cache.Cache[string, string] // by session
	sseSessions sseSessions
}

func newMCPGuard(current *trust.Current, d *decider, owned *owners.Table, cursors *owners.Cursors) *mcpGuard {
	return &mcpGuard{trust: current, decider: d, owners: owned, cursors: cursors, clients: cache.New[string, string](maxClients)}
}

// An mcpCall is the [message] of a call on an MCP route.
type mcpCall struct {
	*mcp.Message
	guard *mcpGuard
	// session is the id of the session that the call names, in either transport, or "".
	session string
	// sse is set if that is a session of the SSE transport.
	sse *sseSession
}

// read fills in the call's action with all that its message uses.
func (g *mcpGuard) read(c *call) error {
	m := &mcpCall{guard: g}
	c.message = m
	if err := m.findSession(c); err != nil {
		return err
	}
	body, err := c.body.Bytes()
	if err != nil {
		return err
	}
	if m.Message, err = mcp.ReadHTTP(c.req.Method, c.req.Header, body); err != nil {
		return err
	}
	c.entry.Operation = m.Method
	if len(m.Uses) == 1 {
		c.entry.Operation += " " + loggable(m.Uses[0])
	}
	remembered, _ := g.clients.Get(m.session)
	c.facts.Caller.Client = cmp.Or(m.Client, remembered, c.facts.Caller.Client)

	action := &c.facts.action
	action.Writes, action.SetsRoots = m.Method == "tools/call", m.SetsRoots
	action.Continues = m.Method == "" && c.req.Method != http.MethodDelete
	for _, item := range m.Uses {
		needed, err := item.Capability()
		if err != nil {
			return err
		}
		action.Needs = append(action.Needs, needed)
	}
	for _, id := range m.Tasks {
		key, err := m.tasksOf(c).find(id)
		if err == nil {
			err = c.addOwned(policy.MCPTask, key)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// loggable leaves out a URI's query, which may hold a secret.
func loggable(item mcp.Item) string {
	name, _, _ := strings.Cut(item.Name, "?")
	return name[:min(len(name), 256)]
}

// findSession adds the session that the call names to its action.
func (m *mcpCall) findSession(c *call) error {
	m.session = c.req.Header.Get(mcp.SessionField)
	if m.session != "" {
		if err := c.addOwned(policy.Session, m.session); err != nil {
			return err
		}
	}
	if !mcp.NamesSession(c.req.Target) {
		return nil
	}
	found := m.guard.sseSessions.find(c.req.Target)
	if found == nil || c.req.Method != http.MethodPost {
		return fault.SessionUnknown.Errorf("the query names no open stream")
	}
	m.session, m.sse = c.req.Target, found
	c.facts.action.Owned = append(c.facts.action.Owned, policy.Owned{Kind: policy.Session, ID: m.session, Recorded: true, Owner: found.owner})
	return nil
}

func (m *mcpCall) reserve(c *call) {
	if remembered, _ := m.guard.clients.Get(m.session); m.session != "" && c.who().Client != remembered {
		m.guard.clients.Put(m.session, c.who().Client)
	}
	if m.sse != nil {
		m.sse.latest.Store(c.facts.admittedAs(*c.who()))
	}
}

func (m *mcpCall) forwarded(c *call) (target string, body []byte, err error) {
	target = c.req.Target
	if m.sse != nil {
		target = m.sse.endpoint
	}
	body, err = m.Forwarded(c.verdict.route.UnsafeClientRoots, func(sealed string) (string, error) {
		return m.guard.cursors.Open(c.who().Owner().ID, sealed)
	})
	return target, body, err
}

// mcpRefusal returns the status and body that refuse a call. In the SSE
// transport, a request's answer belongs on its session's stream: a client may
// wait there for ever, whatever its POST was told.
func mcpRefusal(c *call) (status int, body any) {
	if c.req.Method != http.MethodPost {
		return c.problem.Status, c.problem.AIP()
	}
	body = mcp.Refusal(c.peek(), c.problem)
	if m, ok := c.message.(*mcpCall); ok && m.sse != nil && m.sse.owner == c.who().Owner().ID && m.sse.answer(body) {
		return http.StatusAccepted, body
	}
	return mcp.RefusalStatus(c.problem), body
}

func (m *mcpCall) replyEditor(c *call) func(*http.Response) error {
	return func(resp *http.Response) error {
		if err := m.claimSession(c, resp.Header); err != nil || resp.StatusCode/100 != 2 {
			return err
		}
		// Without a session, a reply answers its own request. In a session, a caller that
		// gives two requests the same id can have either answer sent in reply to the other.
		mayAnswerAny := m.session != "" || m.Method == ""
		may := contents{list: mayAnswerAny || m.Uses == nil, tasks: mayAnswerAny || m.MayCreateTask || m.ListsTasks()}
		if !may.list && !may.tasks && m.Method != "resources/read" {
			return nil
		}
		resp.Header.Set("Cache-Control", "private, no-store, no-transform")
		open, tasks, limit := c.facts.admittedAs(*c.who()), m.tasksOf(c), int64(c.snapshot.Config.Limits.Body)
		if c.req.Method == http.MethodGet && sse.IsStream(resp.Header) {
			return m.guard.relayStream(limit, open, tasks, resp)
		}
		return proxy.Rewrite(resp, limit, func(e *sse.Event) error { return m.guard.edit(e, may, open, tasks) })
	}
}

// contents says what a server's message may hold that belongs to other callers.
type contents struct{ list, tasks bool }

// edit makes one of the server's messages fit for the caller of an open call.
func (g *mcpGuard) edit(e *sse.Event, may contents, open *facts, tasks mcp.Tasks) (err error) {
	e.Data = mcp.MarkPrivate(e.Data)
	if may.list {
		e.Data, err = g.filterLists(e.Data, open)
	}
	if may.tasks && err == nil {
		e.Data, err = mcp.EditTasks(e.Data, tasks)
	}
	return err
}

// filterLists uses the trust of the moment, which may have changed since a stream began.
func (g *mcpGuard) filterLists(message []byte, open *facts) ([]byte, error) {
	allowed := sync.OnceValue(func() func(string) bool { return g.decider.allowed(open) })
	return mcp.FilterLists(message, func(item mcp.Item) bool {
		needed, err := item.Capability()
		return err == nil && allowed()(needed)
	})
}

// claimSession gives the caller a new session before the caller can know its id.
func (m *mcpCall) claimSession(c *call, reply http.Header) error {
	id := reply.Get(mcp.SessionField)
	if id == "" || id == m.session {
		return nil
	}
	who := c.who()
	terms := owners.Terms{Grants: who.Grants, Roots: c.verdict.route.UnsafeClientRoots}
	if ok, err := m.guard.owners.Claim(who.Owner(), policy.Session, id, terms); err != nil {
		return err
	} else if !ok {
		return fault.ReplyUnreadable.Errorf("the server gave out the id of another caller's session")
	}
	m.guard.clients.Put(id, who.Client)
	return nil
}
