package inbound

import (
	"cmp"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/capability"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/trust"
)

// authorize holds a Caller against a route's rule. Every way into the agent
// ends here.
func (g *Gate) authorize(s *trust.Snapshot, c *Caller, route *config.Route) error {
	switch {
	case c.token != nil:
		return c.token.Allows(delegation.Request{
			Capability: route.Capability, Cost: delegation.USD(route.Cost), Domain: cmp.Or(route.Domain, g.host), Time: g.self.Now(),
		})
	case s.Config.RequireAIP || route.RequireAIP:
		return fault.AIPTokenMissing.Errorf("require_aip is set for %s, and the call has no token", route.Path)
	case route.Access == config.AccessOpen:
		return nil
	case c.Peer == "":
		return fault.AuthenticationRequired.Errorf("the route %s is for peers, and the call has no TCT or token", route.Path)
	case !capability.Covers(c.Grants, route.Capability):
		return fault.PolicyViolation.Errorf("%s lacks %s, which the route %s needs", c.Peer, route.Capability, route.Path)
	}
	return nil
}

// stillHolds reports why a call that was admitted would be no longer. A call
// also ends if it lost any grant, since the agent was told of them all. It may
// outlive its TCT, whose renewal the agent should never notice, but not its
// AIP token.
func (g *Gate) stillHolds(s *trust.Snapshot, req *Request, admitted *Caller) error {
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
	return g.authorize(s, caller, route)
}
