package inbound

import (
	"context"
	"errors"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/field"
	"github.com/parley-agents/parley/internal/fresh"
	"github.com/parley-agents/parley/internal/tier"
	"github.com/parley-agents/parley/internal/tokens"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/keys"
)

// For each source. A reference costs a fetch before anything is known of it.
const referencesPerSecond, referencesBurst = 20, 100

// A heldToken is an AIP token, and what a call showed of its right to use it.
type heldToken struct {
	*tokens.Authority
	// caller is the identity that had to make the call, and key is the key of
	// that identity which vouched for it. Both are zero for a mere bearer.
	caller identity.AIP
	key    keys.PublicKey
}

// standing is "proved" only if signatures lead from the issuer to this call.
func (t *heldToken) standing() string {
	if t.Proved() && !t.caller.IsZero() {
		return "proved"
	}
	return "asserted"
}

// tokenCaller returns the signer of a call, with the authority of its token in
// place of its own. sig is nil for a call that is not signed.
func (g *Gate) tokenCaller(ctx context.Context, s *trust.Snapshot, req *Request, carried tokens.Carried, signer *Caller, sig *signed) (*Caller, error) {
	text, err := g.dereference(ctx, s, req, carried)
	if err != nil {
		return nil, err
	}
	authority, err := g.tokens.Check(ctx, s, text, signer.Key)
	if err != nil {
		return nil, err
	}
	held := &heldToken{Authority: authority}
	if err := g.proveHolder(ctx, req, held, carried, sig); err != nil && !authority.Bearer {
		return nil, err
	}
	return g.withToken(s, signer, held), nil
}

func (g *Gate) dereference(ctx context.Context, s *trust.Snapshot, req *Request, carried tokens.Carried) (string, error) {
	if !carried.IsReference() {
		return carried.Value, nil
	}
	if !g.referenceRate.allow(req.Source) {
		return "", fault.RateLimited.Errorf("more than %d tokens by reference a second", referencesPerSecond)
	}
	return g.tokens.Dereference(ctx, s, carried.Value)
}

// proveHolder fills in who called. A token for us is being handed over, and
// must come from its last delegator; any other, from its last delegate.
func (g *Gate) proveHolder(ctx context.Context, req *Request, held *heldToken, carried tokens.Carried, sig *signed) error {
	rightful := held.Holder()
	if rightful == g.self.AIP {
		rightful = held.Last().Delegator
	}
	if sig == nil {
		return fault.AIPSignatureInvalid.Errorf("the call is not signed by %s, and the token's issuer is not marked bearer", rightful)
	}
	if err := errors.Join(sig.Require(carried.Component), sig.Require(wholeCall(req)...)); err != nil {
		return fault.AIPSignatureInvalid.Errorf("the call's signature does not cover its token, method, target and body")
	}
	proof := ""
	if values := req.Header[field.Identity]; len(values) == 1 && sig.Covers("parley-identity") {
		proof = values[0]
	}
	key, err := g.tokens.Prove(ctx, rightful, sig.key.Identity, proof)
	if err == nil {
		held.caller, held.key = rightful, key
	}
	return err
}

func (g *Gate) withToken(s *trust.Snapshot, signer *Caller, held *heldToken) *Caller {
	caller := *signer
	caller.token, caller.Grants = held, held.Grants(g.self.Now())
	if peer := s.Pinned(caller.Key); peer != nil && caller.Issuer == "" {
		caller.isPeer(peer)
		caller.Tier = tier.OperatorAttested
	}
	return &caller
}

// recheckToken holds the token of an open call against the present.
func (g *Gate) recheckToken(s *trust.Snapshot, admitted *Caller) (_ *Caller, err error) {
	held := *admitted.token
	if held.Authority, err = g.tokens.Recheck(fresh.NoWaiting, s, held.Chain, admitted.Key); err != nil {
		return nil, err
	}
	switch {
	case admitted.peer != nil && admitted.Issuer == "" && s.Continues(admitted.Key) == nil:
		return nil, fault.PeerUnknown.Errorf("%s is no longer a peer", admitted.Peer)
	case !held.caller.IsZero():
		err = g.tokens.SpeaksFor(fresh.NoWaiting, held.key, held.caller)
	case !held.Bearer:
		err = fault.AIPSignatureInvalid.Errorf("the token's issuer is no longer marked bearer")
	}
	return g.withToken(s, admitted, &held), err
}
