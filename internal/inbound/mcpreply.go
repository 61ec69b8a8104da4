package inbound

import (
	"net/http"
	"sync"

	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/mcp"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/proxy"
	"github.com/parley-agents/parley/internal/sse"
)

func (m *mcpCall) replyEditor(c *call) func(*http.Response) error {
	return func(resp *http.Response) error {
		if err := m.claimSession(c.who(), resp.Header); err != nil || resp.StatusCode/100 != 2 {
			return err
		}
		// Without a session, a reply answers its own request. In a session, a caller that
		// gives two requests the same id can have either answer sent in reply to the other.
		mayHoldAnything := m.session != "" || m.Uses == nil
		if !mayHoldAnything && !m.MayCreateTask && m.Method != "resources/read" {
			return nil
		}
		resp.Header.Set("Cache-Control", "private, no-store, no-transform")
		open, tasks, limit := c.facts.admittedAs(*c.who()), m.tasksOf(c), int64(c.snapshot.Config.Limits.Body)
		if c.req.Method == http.MethodGet && sse.IsStream(resp.Header) {
			return m.guard.relayStream(limit, open, tasks, resp)
		}
		return proxy.Rewrite(resp, limit, func(e *sse.Event) (err error) {
			if mayHoldAnything {
				return m.guard.editAny(e, open, tasks)
			}
			if e.Data = mcp.MarkPrivate(e.Data); m.MayCreateTask {
				e.Data, err = mcp.EditTasks(e.Data, tasks)
			}
			return err
		})
	}
}

// editAny edits a message that may be the answer to any request. Lists are
// filtered by the trust of the moment, which may have changed since a stream began.
func (g *mcpGuard) editAny(e *sse.Event, open *facts, tasks mcp.Tasks) (err error) {
	allowed := sync.OnceValue(func() func(string) bool { return g.decider.allowed(open) })
	e.Data, err = mcp.FilterLists(mcp.MarkPrivate(e.Data), func(item mcp.Item) bool {
		needed, err := item.Capability()
		return err == nil && allowed()(needed)
	})
	if err == nil {
		e.Data, err = mcp.EditTasks(e.Data, tasks)
	}
	return err
}

// claimSession gives the caller a new session before the caller can know its id.
func (m *mcpCall) claimSession(who *policy.Identity, reply http.Header) error {
	id := reply.Get(mcp.SessionField)
	if id == "" || id == m.session {
		return nil
	}
	if ok, err := m.guard.owners.Claim(who.Owner(), policy.Session, id); err != nil {
		return err
	} else if !ok {
		return fault.ReplyUnreadable.Errorf("the server gave out the id of another caller's session")
	}
	m.guard.clients.Put(id, who.Client)
	return nil
}

// mcpTasks are one caller's tasks at one server. It implements [mcp.Tasks].
type mcpTasks struct {
	guard *mcpGuard
	who   policy.Identity
	// route is the path of the server's route, since two servers may use the same ids.
	route string
	// perCaller says that the server may number each caller's tasks apart, because
	// each has its own session or process.
	perCaller bool
	// needs is what the call needed. Using a task that it creates needs the same.
	needs []string
}

func (m *mcpCall) tasksOf(c *call) *mcpTasks {
	route := c.req.route
	t := &mcpTasks{
		guard: m.guard, who: *c.who(), route: route.Path, needs: c.facts.action.Needs,
		perCaller: m.session != "" || route.Command != nil || c.req.Method == http.MethodGet,
	}
	if m.old != nil {
		t.route = m.old.route
	}
	return t
}

// key returns the id under which a task is on record.
func (t *mcpTasks) key(id string) string {
	if t.perCaller {
		return id + " at " + t.route + " for " + t.who.Owner().ID
	}
	return id + " at " + t.route
}

func (t *mcpTasks) Created(id string) error {
	ok, err := t.guard.owners.Claim(t.who.Owner(), policy.MCPTask, t.key(id), t.needs...)
	if err == nil && !ok {
		return errOthersTask
	}
	return err
}

func (t *mcpTasks) Owns(id string) (bool, error) {
	return t.guard.owners.Owns(t.who.Owner(), policy.MCPTask, t.key(id))
}

func (t *mcpTasks) SealCursor(cursor string) string {
	return t.guard.cursors.Seal(t.who.Owner().ID, cursor)
}
