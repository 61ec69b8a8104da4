package policy

import (
	"cmp"
	"strings"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/tier"
)

// rules are what every call must pass. To add one, write a method of question that returns
// the refusal, and list it here. The order decides only which code the caller gets.
// Rules run before the body is read, after it, and while the call is open; see [Action].
var rules = []func(*question) error{
	(*question).checkFailedSignature,
	(*question).checkRouteExists,
	(*question).checkGrantsKept,
	(*question).checkRoute,
	(*question).checkTokenDelegatedToUs,
	(*question).checkOwners,
	(*question).checkSession,
	(*question).checkNeeds,
	(*question).checkRoots,
	(*question).checkWriteTier,
}

// A question holds the arguments of Decide, and the identity that follows from them. No rule changes it.
type question struct {
	caller Caller
	action Action
	route  Route
	trust  Trust
	now    time.Time
	who    Identity
}

// checkFailedSignature follows AAuth, which lets a call with a bad signature go
// on as if it were unsigned. That is safe on a route that anyone may use.
func (q *question) checkFailedSignature() error {
	if q.route.Open && !q.route.StrictSignatures {
		return nil
	}
	return q.caller.Failure
}

// checkRouteExists keeps an untrusted caller from learning which routes there are.
func (q *question) checkRouteExists() error {
	if q.route.Unknown != nil && !q.who.Trusted {
		return fault.AuthenticationRequired.Errorf("%s, and the call has no TCT", fault.From(q.route.Unknown).Reason())
	}
	return q.route.Unknown
}

// checkGrantsKept ends an open call whose caller has lost its name or any
// grant. The agent was told of them all, and may still be acting on them.
func (q *question) checkGrantsKept() error {
	switch admitted := q.action.Admitted; {
	case admitted == nil:
		return nil
	case admitted.Peer != "" && q.who.Peer == "":
		return fault.PeerUnknown.Errorf("%s is no longer a peer", admitted.Peer)
	case !capability.CoversAll(q.who.Grants, admitted.Grants):
		return fault.PolicyViolation.Errorf("the caller is allowed less than when the call began")
	}
	return nil
}

// checkRoute applies what the route asks of every call.
func (q *question) checkRoute() error {
	route := &q.route
	switch {
	case !tier.Reaches(q.who.Tier, route.MinTier):
		return q.shortfall(route.MinTier)
	case route.ForTenants && q.who.Tenant == "":
		return fault.TenantMissingComponent.Errorf("the route %s is for tenants", route.Path)
	case !route.MCP:
		return q.checkGrant(route.Capability, route.Cost)
	}
	if err := q.checkGrant(route.Capability, 0); err != nil || route.Open {
		return err
	}
	grants := q.who.Grants
	if token := q.caller.Token; token != nil {
		// The identity's grants leave out the prefixes that a Datalog policy may narrow.
		grants = tokenScope(token, q.trust.issuer(token.Issuer()))
	}
	if !capability.CoversAnyMCP(grants) {
		return fault.AIPScopeInsufficient.Errorf("the route %s needs a grant of some tool, resource or prompt", route.Path)
	}
	return nil
}

func (q *question) checkNeeds() error {
	for _, needed := range q.action.Needs {
		if err := q.checkCapability(needed); err != nil {
			return err
		}
	}
	return nil
}

// checkCapability checks a capability that a message needs. Only a tool has a cost.
func (q *question) checkCapability(needed string) error {
	if strings.HasPrefix(needed, capability.Tool) {
		return q.checkGrant(needed, q.route.Cost)
	}
	return q.checkGrant(needed, 0)
}

// checkGrant reports why the caller may not use a capability, which may be empty.
func (q *question) checkGrant(needed string, cost delegation.USD) error {
	route, token := &q.route, q.caller.Token
	unknown, lacking := fault.AuthenticationRequired, fault.PolicyViolation
	if route.MCP { // AIP's binding for MCP uses its own codes for all callers
		unknown, lacking = fault.AIPTokenMissing, fault.AIPScopeInsufficient
	}
	switch {
	case token != nil:
		return tokenAllows(token, q.trust.issuer(token.Issuer()), delegation.Request{Capability: needed, Cost: cost, Domain: route.Domain, Time: q.now})
	case route.RequireToken:
		return fault.AIPTokenMissing.Errorf("require_aip is set for %s, and the call has no token", route.Path)
	case route.Open, route.ForTenants:
		return nil
	case !q.who.Trusted:
		return unknown.Errorf("the route %s is for peers, and the call has no TCT or token", route.Path)
	case needed != "" && !capability.Covers(q.who.Grants, needed):
		return lacking.Errorf("%s lacks %s, which the route %s needs", cmp.Or(q.who.Peer, q.who.ID), needed, route.Path)
	}
	return nil
}

// checkTokenDelegatedToUs gives the agent a token with a task only if the token was delegated to us.
func (q *question) checkTokenDelegatedToUs() error {
	if token := q.caller.Token; q.action.HandsOver && token != nil && token.Last().Delegate != q.trust.Tokens.Self {
		return fault.AIPScopeInsufficient.Errorf("the token ends at %s, and not at us; the sender can add the hop with Parley-Delegate", token.Holder())
	}
	return nil
}

// checkOwners refuses another caller's id exactly as it refuses an unknown one.
// A caller may begin a context under an id of its own choosing, as A2A allows.
func (q *question) checkOwners() error {
	if len(q.action.Owned) == 0 {
		return nil
	}
	owner := q.who.Owner().ID
	for _, o := range q.action.Owned {
		switch {
		case o.Recorded && o.Owner == owner, !o.Recorded && o.Kind == Context:
		case o.Kind == Session:
			// A session's id is a secret, so the error leaves it out.
			return fault.SessionUnknown.Errorf("the session is not the caller's")
		default:
			return fault.TaskUnknown.Errorf("the %s %.64q is not the caller's", o.Kind, o.ID)
		}
	}
	return nil
}

// checkSession keeps a session from carrying authority that was withdrawn since
// it began. The server still has the caller's roots, subscriptions and unfinished
// calls. A client that is told session_unknown begins a new session.
func (q *question) checkSession() error {
	for _, o := range q.action.Owned {
		switch {
		case o.Roots && !q.route.ClientRoots:
			return fault.SessionUnknown.Errorf("the session began with unsafe_client_roots, which the route %s does not set", q.route.Path)
		case q.action.Continues && !capability.CoversAll(q.who.Grants, o.Grants):
			return fault.SessionUnknown.Errorf("the caller is allowed less than when the session began")
		}
	}
	return nil
}

// checkRoots keeps a caller from pointing an MCP server at other folders. The
// official filesystem server serves whichever folders its client names.
func (q *question) checkRoots() error {
	if q.action.SetsRoots && !q.route.ClientRoots {
		return fault.RootsNotAllowed.Errorf("the route %s does not set unsafe_client_roots", q.route.Path)
	}
	return nil
}

func (q *question) checkWriteTier() error {
	if q.action.Writes && !tier.Reaches(q.who.Tier, q.route.WriteTier) {
		return q.shortfall(q.route.WriteTier)
	}
	return nil
}

func (q *question) shortfall(minimum string) error {
	return fault.AttributionRequired.Errorf("%w", tier.Shortfall{Min: minimum, Current: q.who.Tier})
}

func (q *question) warning() string {
	if q.action.Writes && q.route.WarnOfAnonymousWrites && q.who.Tier == tier.Anonymous {
		return "anonymous write; sign the request, or name the client in X-Client-Name"
	}
	return ""
}
