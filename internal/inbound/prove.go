package inbound

import (
	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/inbound/prove"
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
