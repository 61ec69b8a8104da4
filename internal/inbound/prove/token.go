package prove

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

// ProveToken verifies the token that a call carries, and adds it to the call's proof.
func (p *Prover) ProveToken(ctx context.Context, s *trust.Snapshot, req *Request, carried aip.Carried, proof *Proof) (err error) {
	text := carried.Value
	if carried.IsReference() {
		if !p.referenceRate.Allow(req.Source) {
			return fault.RateLimited.Errorf("more than %d tokens by reference a second", referencesPerSecond)
		}
		if text, err = p.Dereference(ctx, s, carried.Value); err != nil {
			return err
		}
	}
	chain, err := p.verifyToken(ctx, s, text, proof.Caller.Key())
	if err != nil {
		return err
	}
	// A token for us is being handed over, and must come from its last delegator.
	rightful := chain.Holder()
	if rightful == p.Keys.Load().AIP {
		rightful = chain.Last().Delegator
	}
	token := &policy.Token{Chain: chain}
	if key, err := p.provePresenter(ctx, req, rightful, carried, proof.Signature); err != nil {
		token.Unproved = err // which is no refusal if the issuer's tokens are bearer tokens
	} else {
		token.Presenter, proof.presenterKey = rightful, key
	}
	proof.Caller.Token = token
	return nil
}

// verifyToken checks a token's signatures, if we honour its issuer. presenter is the caller's key, or zero.
func (p *Prover) verifyToken(ctx context.Context, s *trust.Snapshot, text string, presenter keys.PublicKey) (*delegation.Chain, error) {
	return p.Lookup.Tokens.Verify(ctx, text, func(id identity.AIP) (options delegation.VerifyOptions, _ error) {
		issuer, err := policy.CheckIssuer(id, p.Lookup.issuer(s, id, presenter))
		if err == nil {
			options = delegation.VerifyOptions{UnsafeUnsignedHops: issuer.UnsignedHops, Advanced: s.Config.AdvancedPolicy}
		}
		return options, err
	})
}

// provePresenter returns the key of id that authorised the call. sig is nil for a call that is not signed.
func (p *Prover) provePresenter(ctx context.Context, req *Request, id identity.AIP, carried aip.Carried, sig *Signature) (keys.PublicKey, error) {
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
	return p.Lookup.Tokens.Prove(ctx, id, sig.Key.Identity, statement)
}

// CheckToken returns a token's chain, or says why the token would not allow a
// request by its holder.
func (p *Prover) CheckToken(ctx context.Context, text string, request delegation.Request) (*delegation.Chain, error) {
	s := p.Trust.Load()
	chain, err := p.verifyToken(ctx, s, text, keys.PublicKey{})
	if err != nil {
		return nil, err
	}
	trusted, _ := p.Lookup.Trusted(ctx, s, &Proof{Caller: policy.Caller{Token: &policy.Token{Chain: chain}}})
	return chain, policy.CheckToken(chain, request, trusted)
}
