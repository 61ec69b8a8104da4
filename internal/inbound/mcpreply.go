package inbound

import (
	"net/http"
	"sync"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/policy/owners"
	"github.com/parley-agents/parley/internal/wire/mcp"
	"github.com/parley-agents/parley/internal/wire/sse"
)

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
