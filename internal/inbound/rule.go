package inbound

import (
	"cmp"
	"strings"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/capability"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/fresh"
	"github.com/parley-agents/parley/internal/mcp"
	"github.com/parley-agents/parley/internal/tier"
	"github.com/parley-agents/parley/internal/trust"
)

// authorize reports why a Caller may not use a route at all.
func (g *Gate) authorize(s *trust.Snapshot, c *Caller, route *config.Route) error {
	if route.Protocol != config.ProtocolMCP {
		return g.permits(s, c, route, route.Capability)
	}
	free := *route
	free.Cost = 0 // even if the route's capability is a tool's
	if err := g.permits(s, c, &free, route.Capability); err != nil || route.Access == config.AccessOpen {
		return err
	}
	grants := c.Grants
	if c.token != nil {
		// Grants leaves out the wildcards that a policy might narrow.
		grants = capability.Intersect(c.token.Last().Scope, c.token.Ceiling)
	}
	if !mcp.Opens(grants) {
		return fault.AIPScopeInsufficient.Errorf("the route %s needs a grant of some tool, resource or prompt", route.Path)
	}
	return nil
}

// permits holds a Caller against a route's rule, for one capability that a
// request needs. Every way into the agent ends here.
func (g *Gate) permits(s *trust.Snapshot, c *Caller, route *config.Route, needed string) error {
	cost, unknown, lacking := route.Cost, fault.AuthenticationRequired, fault.PolicyViolation
	if route.Protocol == config.ProtocolMCP {
		// AIP's binding has its own codes for all callers, and charges for tools alone.
		if unknown, lacking = fault.AIPTokenMissing, fault.AIPScopeInsufficient; !strings.HasPrefix(needed, string(mcp.Tool)) {
			cost = 0
		}
	}
	switch {
	case !tier.Reaches(c.Tier, route.MinTier):
		return fault.AttributionRequired.Errorf("%w", tier.Shortfall{Min: route.MinTier, Current: c.Tier})
	case forTenants(route) && c.Tenant == "":
		return fault.TenantMissingComponent.Errorf("the route %s is for tenants", route.Path)
	case c.token != nil:
		return c.token.Allows(delegation.Request{
			Capability: needed, Cost: delegation.USD(cost), Domain: cmp.Or(route.Domain, g.host), Time: g.self.Now(),
		})
	case s.Config.RequireAIP || route.RequireAIP:
		return fault.AIPTokenMissing.Errorf("require_aip is set for %s, and the call has no token", route.Path)
	case route.Access == config.AccessOpen, forTenants(route):
		return nil
	case !c.trusted():
		return unknown.Errorf("the route %s is for peers, and the call has no TCT or token", route.Path)
	case needed != "" && !capability.Covers(c.Grants, needed):
		return lacking.Errorf("%s lacks %s, which the route %s needs", cmp.Or(c.Peer, c.ID), needed, route.Path)
	}
	return nil
}

// stillHolds reports why a call that was admitted would be no longer. A call
// also ends if it lost any grant, since the agent was told of them all. It may
// outlive its TCT, whose renewal the agent should never notice, but not its
// AIP token.
func (g *Gate) stillHolds(s *trust.Snapshot, req *Request, call Admission) error {
	if err := g.self.Store.Stale(); err != nil {
		return err
	}
	admitted := call.Caller
	route, err := s.Routes.Match(req.Method, req.Target)
	if err != nil {
		return err
	}
	if admitted.Tenant != "" {
		return cmp.Or(recheckTenant(&s.Config.Tenants, admitted), g.authorize(s, admitted, route))
	}
	caller := admitted
	if admitted.signer != nil && admitted.peer == nil {
		caller = g.signerCaller(fresh.NoWaiting, s, admitted.signer)
		if caller.attestation == nil && admitted.attestation != nil {
			caller.Tier = admitted.Tier // a check is under way
		}
		caller.token = admitted.token
	}
	holder := caller
	if admitted.tct != nil {
		if caller, err = g.peerCaller(s, admitted.tct); err != nil {
			return err
		}
	}
	if admitted.token != nil {
		if caller, err = g.recheckToken(s, holder); err != nil {
			return err
		}
	}
	g.rerank(caller, admitted)
	if admitted.Peer != "" && caller.Peer == "" {
		return fault.PeerUnknown.Errorf("%s is no longer a peer", admitted.Peer)
	}
	if !capability.CoversAll(caller.Grants, admitted.Grants) {
		return fault.PolicyViolation.Errorf("the caller is allowed less than when the call began")
	}
	for _, needed := range call.Needs {
		if err := g.permits(s, caller, route, needed); err != nil {
			return err
		}
	}
	return cmp.Or(g.authorize(s, caller, route), attribute(s, req, &Admission{Caller: caller, Route: route, Operation: call.Operation}))
}
