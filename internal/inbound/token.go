package inbound

import (
	"context"
	"errors"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/keys"
)

// These limit the tokens that one source may send as URLs, since each must be
// fetched before it can be checked.
const referencesPerSecond, referencesBurst = 20, 100

// proveToken verifies the token that a call carries, and adds it to the call's proof.
func (g *Gate) proveToken(ctx context.Context, s *trust.Snapshot, req *Request, carried aip.Carried, p *proof) (err error) {
	text := carried.Value
	if carried.IsReference() {
		if !g.referenceRate.allow(req.Source) {
			return fault.RateLimited.Errorf("more than %d tokens by reference a second", referencesPerSecond)
		}
		if text, err = g.tokens.Dereference(ctx, s, carried.Value); err != nil {
			return err
		}
	}
	chain, err := g.verifyToken(ctx, s, text, p.caller.Key())
	if err != nil {
		return err
	}
	// A token for us is being handed over, and must come from its last delegator.
	rightful := chain.Holder()
	if rightful == g.self.AIP {
		rightful = chain.Last().Delegator
	}
	token := &policy.Token{Chain: chain}
	if key, err := g.provePresenter(ctx, req, rightful, carried, p.signature); err != nil {
		token.Unproved = err // which is no refusal if the issuer's tokens are bearer tokens
	} else {
		token.Presenter, p.presenterKey = rightful, key
	}
	p.caller.Token = token
	return nil
}

// verifyToken checks a token's signatures, if we honour its issuer. presenter is the caller's key, or zero.
func (g *Gate) verifyToken(ctx context.Context, s *trust.Snapshot, text string, presenter keys.PublicKey) (*delegation.Chain, error) {
	return g.tokens.Verify(ctx, text, func(id identity.AIP) (options delegation.VerifyOptions, _ error) {
		issuer, err := policy.CheckIssuer(id, g.decider.lookUpIssuer(s, id, presenter))
		if err == nil {
			options = delegation.VerifyOptions{UnsafeUnsignedHops: issuer.UnsignedHops, Advanced: s.Config.AdvancedPolicy}
		}
		return options, err
	})
}

// provePresenter returns the key of id that vouches for the call. sig is nil for a call that is not signed.
func (g *Gate) provePresenter(ctx context.Context, req *Request, id identity.AIP, carried aip.Carried, sig *signed) (keys.PublicKey, error) {
	if sig == nil {
		return keys.PublicKey{}, fault.AIPSignatureInvalid.Errorf("the call is not signed by %s, and the token's issuer is not marked bearer", id)
	}
	if err := errors.Join(sig.Require(carried.Component), sig.Require(wholeCall(req)...)); err != nil {
		return keys.PublicKey{}, fault.AIPSignatureInvalid.Errorf("the call's signature does not cover its token, method, target and body")
	}
	statement := ""
	if values := req.Header[field.Identity]; len(values) == 1 && sig.Covers("parley-identity") {
		statement = values[0]
	}
	return g.tokens.Prove(ctx, id, sig.key.Identity, statement)
}

// CheckToken returns a token's chain, or says why the token would not allow a
// request by its holder.
func (g *Gate) CheckToken(ctx context.Context, text string, request delegation.Request) (*delegation.Chain, error) {
	s := g.self.Trust.Load()
	chain, err := g.verifyToken(ctx, s, text, keys.PublicKey{})
	if err != nil {
		return nil, err
	}
	standing, _ := g.decider.lookUp(ctx, s, &proof{caller: policy.Caller{Token: &policy.Token{Chain: chain}}})
	return chain, policy.CheckToken(chain, request, standing)
}
