package inbound

import (
	"net/http"

	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/policy/owners"
)

// mcpTasks are one caller's tasks at one server. It implements [mcp.Tasks].
type mcpTasks struct {
	guard *mcpGuard
	owner policy.Owner
	// server is the part of the request's path that its route matched. Two servers
	// may use the same ids, also behind one route that has a wildcard.
	server string
	// perCaller says that the server may number each caller's tasks apart, because
	// each has its own session or process.
	perCaller bool
	session   string
	// needs is what the call needed. Using a task that it creates needs the same.
	needs []string
}

func (m *mcpCall) tasksOf(c *call) *mcpTasks {
	route := c.req.Route
	t := &mcpTasks{
		guard: m.guard, owner: c.who().Owner(), session: m.session, needs: c.facts.action.Needs,
		server:    route.Matched(c.req.Target),
		perCaller: m.session != "" || route.Command != nil || c.req.Method == http.MethodGet,
	}
	if m.sse != nil {
		t.server = m.sse.server
	}
	return t
}

// keys returns the ids under which a task is on record. In a session there are
// two. The first tells apart the tasks of a server that numbers them anew in each
// session. The second lets a caller come back to a task from a later session.
func (t *mcpTasks) keys(id string) []string {
	key := id + " at " + t.server
	if t.perCaller {
		key += " for " + t.owner.ID
	}
	if t.session == "" {
		return []string{key}
	}
	return []string{key + " in " + t.session, key}
}

// find returns the first of a task's keys that is on record, or else the last.
func (t *mcpTasks) find(id string) (key string, err error) {
	for _, key = range t.keys(id) {
		if owned, _, err := t.guard.owners.Find(policy.MCPTask, key); owned.Recorded || err != nil {
			return key, err
		}
	}
	return key, nil
}

func (t *mcpTasks) Created(id string) error {
	for _, key := range t.keys(id) {
		ok, err := t.guard.owners.Claim(t.owner, policy.MCPTask, key, owners.Terms{Needs: t.needs})
		if err == nil && !ok {
			return errOthersTask
		}
		// A server that has restarted may use an id again, for another tool.
		if err == nil && t.needs != nil {
			err = t.guard.owners.SetNeeds(policy.MCPTask, key, t.needs)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *mcpTasks) Owns(id string) (bool, error) {
	key, err := t.find(id)
	if err != nil {
		return false, err
	}
	return t.guard.owners.Owns(t.owner, policy.MCPTask, key)
}

func (t *mcpTasks) SealCursor(cursor string) string {
	return t.guard.cursors.Seal(t.owner.ID, cursor)
}
