package inbound

import (
	"context"
	"net/http"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/cache"
	"github.com/parley-agents/parley/internal/capability"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/field"
	"github.com/parley-agents/parley/internal/tier"
	"github.com/parley-agents/parley/internal/tokens"
	"github.com/parley-agents/parley/internal/trust"
)

// identifyOrFallBack sets the call's Caller, and returns its signature if that verified.
func (g *Gate) identifyOrFallBack(ctx context.Context, s *trust.Snapshot, req *Request, call *Admission) (*signed, error) {
	if err := g.self.Store.Fresh(); err != nil {
		return nil, err
	}
	caller, sig, err := g.identify(ctx, s, req)
	if err == nil {
		call.Caller = caller
		return sig, nil
	}
	if call.Caller = fallBack(s, req, err); call.Caller != nil {
		return nil, nil //nolint:nilnil // it goes on unsigned
	}
	call.Caller = caller
	return nil, err
}

// identify turns a request's evidence into a Caller. Evidence that fails is an
// error. If that is a token, the signer who presented it is returned too, for the log.
func (g *Gate) identify(ctx context.Context, s *trust.Snapshot, req *Request) (*Caller, *signed, error) {
	if forTenants(req.route) {
		return g.identifyTenant(s, req)
	}
	carried, err := tokens.FromHeader(req.Header)
	if err != nil {
		return nil, nil, err
	}
	caller, signed, err := g.identifySigner(s, req)
	if err != nil {
		return nil, nil, err
	}
	if signer := caller; carried.Value != "" {
		if caller, err = g.tokenCaller(ctx, s, req, carried, signer, signed); err != nil {
			signer.Grants = nil // the call had its token's, or none
			return signer, nil, err
		}
	}
	caller.named(clientIn(req.Header))
	g.rank(ctx, caller)
	return caller, signed, nil
}

func (g *Gate) identifySigner(s *trust.Snapshot, req *Request) (*Caller, *signed, error) {
	if err := g.checkReceiver(req.Header); err != nil {
		return nil, nil, err
	}
	tct, err := g.presentedTCT(req.Header)
	if err != nil {
		return nil, nil, err
	}
	caller := &Caller{Tier: tier.Anonymous}
	if tct != nil {
		if record, _ := g.self.Issued(tct.ID); record.Source != "" {
			return g.identifyDelegate(s, req, tct, record.Source)
		}
		if s.Pinned(tct.Subject.Key()) == nil && g.self.Vouching(tct.ID) == nil {
			return nil, nil, fault.PeerUnknown.Errorf("%s is no longer a peer's key", tct.Subject)
		}
		if caller, err = g.peerCaller(s, tct); err != nil {
			return nil, nil, err
		}
	}
	if !isSigned(req.Header) {
		if tct != nil {
			err = g.provePossession(caller.peer, tct, req)
		}
		return caller, nil, err
	}

	signed, err := g.verifySignature(s, req, tct)
	if err != nil {
		return nil, nil, err
	}
	if tct == nil {
		return g.signerCaller(context.Background(), s, signed.key), signed, nil
	}
	// A parley asks for all that it may have, so it need only be told to ask again.
	if signed.fromParley && !capability.CoversAll(tct.Grants, s.Grantable(caller.peer)) {
		return nil, nil, fault.GrantsOutdated.Errorf("%s is allowed more than when it shook hands", caller.Peer)
	}
	return caller, signed, nil
}

// presentedTCT returns the request's TCT, which is ours and current, or nil if
// it has none.
func (g *Gate) presentedTCT(h http.Header) (tct *handshake.TCT, err error) {
	tokens := h[field.TCT]
	if len(tokens) > 1 {
		return nil, fault.RequestInvalid.Errorf("the call has more than one TCT")
	} else if len(tokens) == 0 {
		return tct, nil
	}
	now := g.self.Now()
	if known, ok := g.tcts.Get(cache.DigestOf(tokens[0])); ok && now.Before(known.ExpiresAt) {
		return withToken(*known, tokens[0]), nil
	}
	if tct, err = handshake.VerifyTCT(tokens[0], g.self.Current().AID, now); err != nil {
		return nil, err
	}
	// Under its one spelling: a JSON token has endless others, which would fill the cache.
	g.tcts.Put(cache.DigestOf(tct.Token), withToken(*tct, ""))
	return tct, nil
}

func withToken(tct handshake.TCT, token string) *handshake.TCT {
	tct.Token = token
	return &tct
}
