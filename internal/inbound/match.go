package inbound

import (
	"cmp"
	"errors"
	"net/http"
	"slices"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/inbound/upstream"
	"github.com/parley-agents/parley/internal/trust"
)

// match finds the route. If there is none, the decision refuses the call, since
// the code depends on who is calling.
func (c *call) match() error {
	req := c.req
	c.snapshot = c.gate.Trust.Load()
	route, err := matchRoute(c.snapshot, req.Method, req.Target)
	if errors.Is(err, fault.PathAmbiguous) {
		return err
	}
	req.Route = route
	c.facts = facts{method: req.Method, target: req.Target, matchedIn: c.snapshot, route: route, noRoute: err}
	c.facts.action.Writes = req.Protocol() != config.ProtocolMCP && mayWrite(req)
	if req.DecisionOnly {
		return checkDecidable(req)
	}
	return nil
}

func matchRoute(s *trust.Snapshot, method, target string) (*config.Route, error) {
	route, err := s.Routes.Match(method, target)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(checkNoTenant(s, method, target, route), checkWildcards(target, route)); err != nil {
		return nil, err
	}
	return route, nil
}

// mayWrite reports whether a request may change something. A WebSocket may,
// though it opens with a GET.
func mayWrite(req *prove.Request) bool {
	return req.Header["Upgrade"] != nil || req.Method != http.MethodGet && req.Method != http.MethodHead && req.Method != http.MethodOptions
}

// checkDecidable refuses a forward-auth or verify call that is safe only if we proxy it:
// one with a header that we would strip, or on a route whose replies we must edit.
func checkDecidable(req *prove.Request) error {
	for name := range req.Header {
		// Our own listener would remove these.
		if upstream.Reroutes(name) {
			return fault.RequestInvalid.Errorf("the header %.64q would reach the agent, and could change the method or the path", name)
		}
	}
	switch {
	case req.Protocol() == "":
		return nil
	case req.Withheld:
		return fault.BodyNotForwarded.Errorf("the route %s reads %s messages", req.Route.Path, req.Route.Protocol)
	}
	// Lists are filtered in the agent's replies, and owners are learnt from them.
	return fault.RouteNeedsProxy.Errorf("the route %s edits %s replies", req.Route.Path, req.Route.Protocol)
}

// parsesBodyAlike reports whether a call that was proved and read under one route
// would be proved and read in the same way under the other.
func parsesBodyAlike(a, b *config.Route) bool {
	return a == b || a != nil && b != nil && a.Protocol == b.Protocol && (a.Access == config.AccessTenant) == (b.Access == config.AccessTenant) &&
		a.UnsafeUnsignedBody == b.UnsafeUnsignedBody && slices.Equal(a.Covers, b.Covers) && slices.Equal(a.Tags, b.Tags) &&
		(b.UnsafeClientRoots || !a.UnsafeClientRoots)
}
