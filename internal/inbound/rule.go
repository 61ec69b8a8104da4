package inbound

import (
	"cmp"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/capability"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/trust"
)

// authorize reports why a Caller may not use a route at all.
func (g *Gate) authorize(s *trust.Snapshot, c *Caller, route *config.Route) error {
	return g.permits(s, c, route, route.Capability)
}

// permits holds a Caller against a route's rule, for one capability that a
// request needs. Every way into the agent ends here.
func (g *Gate) permits(s *trust.Snapshot, c *Caller, route *config.Route, needed string) error {
	switch {
	case c.token != nil:
		return c.token.Allows(delegation.Request{
			Capability: needed, Cost: delegation.USD(route.Cost), Domain: cmp.Or(route.Domain, g.host), Time: g.self.Now(),
		})
	case s.Config.RequireAIP || route.RequireAIP:
		return fault.AIPTokenMissing.Errorf("require_aip is set for %s, and the call has no token", route.Path)
	case route.Access == config.AccessOpen:
		return nil
	case c.Peer == "":
		return fault.AuthenticationRequired.Errorf("the route %s is for peers, and the call has no TCT or token", route.Path)
	case !capability.Covers(c.Grants, needed):
		return fault.PolicyViolation.Errorf("%s lacks %s, which the route %s needs", c.Peer, needed, route.Path)
	}
	return nil
}

// stillHolds reports why a call that was admitted would be no longer. A call
// also ends if it lost any grant, since the agent was told of them all. It may
// outlive its TCT, whose renewal the agent should never notice, but not its
// AIP token.
func (g *Gate) stillHolds(s *trust.Snapshot, req *Request, call Admission) error {
	admitted := call.Caller
	route, err := s.Routes.Match(req.Method, req.Target)
	if err != nil {
		return err
	}
	caller := admitted
	if admitted.tct != nil {
		if caller, err = g.peerCaller(s, admitted.tct); err != nil {
			return err
		}
	}
	if admitted.token != nil {
		if caller, err = g.recheckToken(s, admitted); err != nil {
			return err
		}
	}
	if !capability.CoversAll(caller.Grants, admitted.Grants) {
		return fault.PolicyViolation.Errorf("the caller is allowed less than when the call began")
	}
	for _, needed := range call.Needs {
		if err := g.permits(s, caller, route, needed); err != nil {
			return err
		}
	}
	return g.authorize(s, caller, route)
}
