package inbound

import (
	"context"
	"net/http"
	"slices"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/internal/wire/tier"
)

// serve is the path of every incoming call, from every entry point. The first
// step that fails refuses the call.
func (g *Gate) serve(ctx context.Context, req *prove.Request, entry audit.Entry, via entryPoint) {
	c := &call{gate: g, ctx: ctx, req: req, entry: entry}
	defer c.close()
	for _, step := range []func(*call) error{
		(*call).match,       // find the route
		(*call).prove,       // verify the credentials
		(*call).decideEarly, // refuse what we can, so that an unknown caller cannot make us store a body
		(*call).read,        // take the body, and learn what it asks for
		(*call).decide,      // decide on the trust that is in force now
		(*call).reserve,     // claim new A2A contexts, and renew the ids that the caller owns
		via.deliver,         // give it to the agent
	} {
		c.refusal = step(c)
		if c.refusal != nil {
			break
		}
	}
	c.settle() // write the log, and give back what an undelivered call reserved
	via.answer(c)
}

// An entryPoint is a way for calls to come in: the listener, which also serves
// HTTP/3 and libp2p, forward-auth, or the socket's verify.
type entryPoint interface {
	// deliver passes an allowed call on, if that is the entry point's job.
	deliver(*call) error
	// answer replies to a call that is settled.
	answer(*call)
}

// A call is one request on its way through the steps. It belongs to one goroutine.
type call struct {
	gate  *Gate
	ctx   context.Context
	req   *prove.Request
	entry audit.Entry

	// snapshot is the trust that the latest step used, and epoch is when it was taken.
	snapshot *trust.Snapshot
	epoch    trust.Epoch
	// facts are what prove and read have learnt, and verdict is the latest decision on them.
	facts   facts
	verdict verdict

	body *spool.Body
	// limited counts the body against the limits on unauthenticated callers. It is nil for a known caller.
	limited *limitedBody
	// message is set if the route has a protocol.
	message message

	// delivered says that the agent may have received the call.
	delivered bool
	refusal   error
	// problem is the refusal in the form that is sent to a remote caller.
	problem problem.Details

	onSettle []func(delivered bool)
	onClose  []func()
}

// A message is a call as its route's protocol reads it.
type message interface {
	// forwarded returns the target that the agent gets, and the body if that differs from the caller's.
	forwarded(*call) (target string, body []byte, err error)
	// replyEditor returns what must see the agent's reply before the caller does, or nil.
	replyEditor(*call) func(*http.Response) error
	// reserve notes what the protocol remembers of an allowed call.
	reserve(*call)
}

// who returns the caller's identity under the latest decision.
func (c *call) who() *policy.Identity { return &c.verdict.Identity }

// decideEarly can only refuse. It lets a refused call go on if its body may
// still say who is calling.
func (c *call) decideEarly() error {
	c.verdict = c.gate.decider.decide(c.ctx, c.snapshot, &c.facts)
	if c.bodyMayIdentify() {
		return nil
	}
	return c.verdict.Refusal
}

// bodyMayIdentify reports whether the caller may yet get a name from an MCP
// message or its session, or a token from an A2A message.
func (c *call) bodyMayIdentify() bool {
	switch route, caller := c.req.Route, &c.facts.Caller; c.req.Protocol() {
	case config.ProtocolMCP:
		return route.Access == config.AccessOpen && route.MinTier == tier.UnverifiedClient && c.who().Tier == tier.Anonymous
	case config.ProtocolA2A:
		return caller.Token == nil && caller.Failure == nil && c.req.Length > 0 && c.req.Length <= maxUnproved
	}
	return false
}

// decide makes the decision that counts. A body can take any time to arrive, so
// it loads the trust anew. If that changes while a look-up waits for a peer or a
// CA, it decides once more.
func (c *call) decide() error {
	current := c.gate.Trust
	for range 2 {
		if err := c.gate.Replicas.EnsureRecent(); err != nil {
			return err
		}
		c.epoch, c.snapshot = current.Epoch(), current.Load()
		c.verdict = c.gate.decider.decide(c.ctx, c.snapshot, &c.facts)
		if c.verdict.Refusal != nil || current.Epoch() == c.epoch {
			break
		}
	}
	return c.verdict.Refusal
}

// reserve gives the caller a new context that its message names, and renews the
// ids that it owns. The replay record is written earlier, in [prove.Signatures.ReadBody].
func (c *call) reserve() error {
	for _, owned := range c.facts.action.Owned {
		if owned.Kind != policy.Context {
			c.gate.Owners.Renew(owned.Kind, owned.ID)
			continue
		}
		won, settle, err := c.gate.Owners.Reserve(c.who().Owner(), owned.Kind, owned.ID, termsOf(c.verdict.route))
		c.onSettle = append(c.onSettle, settle)
		if err != nil {
			return err
		} else if !won {
			return fault.TaskUnknown.Errorf("another caller has just begun the context %.64q", owned.ID)
		}
	}
	if c.message != nil {
		c.message.reserve(c)
	}
	return nil
}

// settle writes the call's line in the log, from which the metrics follow.
func (c *call) settle() {
	for _, settle := range c.onSettle {
		settle(c.delivered)
	}
	if c.req.ForTenants() {
		c.refusal = prove.InTenantTerms(c.refusal)
	}
	log := c.gate.Log
	describe(c.who(), &c.entry)
	log.RecordAttribution(c.entry, c.loggedAttribution())
	if c.delivered {
		c.entry.Stranger = false // a delivered call is exempt from the log's rate limit on untrusted callers
	}
	if c.refusal != nil {
		c.problem = prove.RecordRefusal(log, c.req, c.entry, c.refusal)
		return
	}
	log.Record(c.entry, nil)
	c.gate.unguarded.inspect(c)
}

func (c *call) close() {
	for _, done := range slices.Backward(c.onClose) {
		done()
	}
	c.body.Close()
	c.limited.release()
}

// describe names a caller in an entry of the log.
func describe(who *policy.Identity, e *audit.Entry) {
	e.Caller, e.Peer, e.Grants, e.OnBehalfOf = who.ID, who.Peer, who.Grants, who.OnBehalfOf
	e.Issuer, e.Subject, e.Tenant = who.Issuer, who.Subject, who.Tenant
	e.Stranger = e.Stranger && !who.Known
	if who.Token != nil {
		e.Hop = who.Token.Last().ID
	}
}
