package inbound

import (
	"errors"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/inbound/upstream"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/wire/field"
)

// prove verifies the credentials in the call's headers.
func (c *call) prove() (err error) {
	if c.snapshot, err = c.gate.Prover.CatchUp(c.snapshot, c.req); err != nil {
		return err
	}
	c.facts.Proof, err = c.gate.Prover.Prove(c.ctx, c.snapshot, c.req)
	if err != nil && !c.forgetSignature(err) {
		// If only the token failed, the log still names the signer, but none of its grants.
		c.verdict = c.gate.decider.identify(cache.NoWaiting, c.snapshot, &c.facts.Proof)
		c.verdict.Identity.Grants = nil
		return err
	}
	return nil
}

// forgetSignature turns a call whose signature failed into an unsigned one, for
// the decision to refuse or to allow as such. It reports whether it did. It leaves
// alone a call that claims the authority of a peer or a token, which is always refused.
func (c *call) forgetSignature(failure error) bool {
	h := c.req.Header
	carried, err := aip.FromHeader(h)
	if httpsig.ErrorField(failure) == "" || err != nil || carried.Value != "" || h[field.TCT] != nil || h[field.Receiver] != nil {
		return false
	}
	c.facts.Proof = prove.Failed(h, failure)
	return true
}

// read takes the call's body, and has the route's protocol say what it asks for.
func (c *call) read() error {
	if err := c.takeBody(); errors.Is(err, fault.DigestMismatch) && c.forgetSignature(err) {
		// A body that is not the signed one undoes the signature.
		if err := c.decideEarly(); err != nil {
			return err
		}
	} else if err != nil {
		return err
	}
	switch c.req.Protocol() {
	case config.ProtocolMCP:
		return c.gate.mcp.read(c)
	case config.ProtocolA2A:
		return c.gate.a2a.read(c)
	}
	return nil
}

// takeBody reads the body. The bodies of all unknown callers share one limit on memory and disk.
func (c *call) takeBody() (err error) {
	if c.req.Length != 0 && !c.who().Known {
		var arrived func()
		c.limited, arrived = c.gate.bodies.limit(c.ctx, c.req, int64(c.snapshot.Config.Limits.Body))
		defer arrived()
	}
	c.body, err = c.gate.ReadBody(c.snapshot, c.req, c.who(), c.facts.Signature)
	if c.limited != nil && c.limited.ctx.Err() != nil {
		return upstream.Ended(c.limited.ctx)
	}
	return err
}

// addOwned adds a session, task or context that the message names to the call's
// action. A store that cannot be asked is an error, and never an unknown id,
// since a client gives up a session that it is told is unknown.
func (c *call) addOwned(kind policy.Kind, id string) error {
	owned, needs, err := c.gate.Owners.Find(kind, id)
	action := &c.facts.action
	action.Owned, action.Needs = append(action.Owned, owned), append(action.Needs, needs...)
	return err
}
