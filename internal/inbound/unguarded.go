package inbound

import (
	"maps"
	"slices"
	"sync"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/mcp"
)

// unguardedMCP notices MCP traffic on a route that lacks `protocol: mcp`. Such a
// route reads no message, so one grant opens every tool behind it.
type unguardedMCP struct {
	log  audit.Recorder
	warn func(error)

	mu sync.RWMutex
	// seen has the first such call on each route, by the route's path.
	seen map[string]sighting
}

type sighting struct{ method, target string }

// inspect looks at a call that was allowed, and warns once for each route. A call
// that the agent rejected is no sign of an MCP server.
func (u *unguardedMCP) inspect(c *call) {
	route := c.verdict.route
	if route.Protocol != "" || c.entry.Status >= 300 {
		return
	}
	var body []byte
	if c.body.Size() <= spool.InMemory {
		body, _ = c.body.Bytes() // which reads no file
	}
	u.mu.RLock()
	_, warned := u.seen[route.Path]
	u.mu.RUnlock()
	if warned || !mcp.Recognize(c.req.Header, body) || !u.add(route.Path, sighting{c.req.Method, c.req.Path()}) {
		return
	}
	warning := unguardedWarning(route)
	entry := c.entry
	entry.Event, entry.Code, entry.Reason, entry.Status = audit.EventWarning, string(warning.Code), warning.Reason(), 0
	entry.Stranger = false
	u.log.Record(entry, nil)
	u.warn(warning)
}

// add reports whether the route is new.
func (u *unguardedMCP) add(path string, first sighting) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	if _, known := u.seen[path]; known {
		return false
	}
	if u.seen == nil {
		u.seen = map[string]sighting{}
	}
	u.seen[path] = first
	return true
}

// current returns a warning for each sighting that the routes in force would still let pass unread.
func (u *unguardedMCP) current(s *trust.Snapshot) (warnings []error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, path := range slices.Sorted(maps.Keys(u.seen)) {
		if route, err := s.Routes.Match(u.seen[path].method, u.seen[path].target); err == nil && route.Protocol == "" {
			warnings = append(warnings, unguardedWarning(route))
		} else {
			delete(u.seen, path)
		}
	}
	return warnings
}

func unguardedWarning(route *config.Route) *fault.Error {
	return fault.MCPUnguarded.Errorf("the route %s carries MCP messages but lacks `protocol: mcp`, so whoever may use it may use every tool", route.Path)
}

// Warnings returns the mistakes in the configuration that traffic has shown since the start.
func (g *Gate) Warnings() []error { return g.unguarded.current(g.Trust.Load()) }
