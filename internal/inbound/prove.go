package inbound

import (
	"context"
	"net/http"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/mcp"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
)

// A proof is the credentials that a request has proved, with what it takes to look them up again.
type proof struct {
	caller policy.Caller
	// signature is set if one verified.
	signature *signed
	// presenterKey is the key of the token's presenter that vouched for the call.
	presenterKey keys.PublicKey
	// origin is the one that a tenant called.
	origin origin.Origin
}

// prove verifies the credentials in the call's headers.
func (c *call) prove() (err error) {
	if c.snapshot, err = c.gate.present(c.snapshot, c.req); err != nil {
		return err
	}
	c.facts.proof, err = c.gate.prove(c.ctx, c.snapshot, c.req)
	if err != nil && !c.forgetSignature(err) {
		c.verdict = c.gate.identifyRefused(c.snapshot, &c.facts.proof)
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
	c.facts.proof = failedProof(h, failure)
	return true
}

func failedProof(h http.Header, failure error) proof {
	return proof{caller: policy.Caller{Failure: failure, Client: clientIn(h)}}
}

// identifyRefused names, for the log, the signer of a call whose token did not verify.
func (g *Gate) identifyRefused(s *trust.Snapshot, p *proof) verdict {
	v := g.decider.identify(cache.NoWaiting, s, p)
	v.Identity.Grants = nil // the call had its token's, or none
	return v
}

// prove fails if any credential does. If that is the token, the proof still has the key that signed.
func (g *Gate) prove(ctx context.Context, s *trust.Snapshot, req *Request) (proof, error) {
	if forTenants(req.route) {
		return g.proveTenant(s, req)
	}
	carried, err := aip.FromHeader(req.Header)
	if err != nil {
		return proof{}, err
	}
	p, err := g.proveKey(s, req)
	if err != nil {
		return proof{}, err
	}
	if p.caller.Client = clientIn(req.Header); carried.Value != "" {
		err = g.proveToken(ctx, s, req, carried, &p)
	}
	return p, err
}

func clientIn(h http.Header) string {
	return mcp.Client(h.Get("X-Client-Name"), h.Get("X-Client-Version"))
}

// proveKey verifies a request's TCT and its signature, if it has them.
func (g *Gate) proveKey(s *trust.Snapshot, req *Request) (p proof, err error) {
	if err := g.checkReceiver(req.Header); err != nil {
		return p, err
	}
	tct, err := g.presentedTCT(req.Header)
	switch {
	case err != nil:
		return p, err
	case tct != nil:
		return g.proveTCT(s, req, tct)
	case !isSigned(req.Header):
		return p, nil
	}
	if p.signature, err = g.verifySignature(s, req, nil); err != nil {
		return p, err
	}
	key := p.signature.key
	p.caller.Signer = &policy.Signer{
		ID: key.ID, Key: key.Identity, Issuer: key.Issuer, Subject: key.Subject, Expires: key.Expires(s.Config),
	}
	return p, nil
}

// proveTCT verifies that the holder of a TCT made the request, by its signature
// or by its answer to a challenge.
func (g *Gate) proveTCT(s *trust.Snapshot, req *Request, tct *handshake.TCT) (p proof, err error) {
	p.caller.TCT = g.describeTCT(tct)
	// A TCT that is no longer honoured must cost no signature check, and get no challenge signed.
	claimed := g.decider.identify(cache.NoWaiting, s, &p)
	if claimed.Refusal != nil {
		return p, claimed.Refusal
	}
	sponsor := s.Named(claimed.Identity.Sponsor)
	if !isSigned(req.Header) {
		return p, g.provePossession(sponsor, tct, req)
	}
	if p.signature, err = g.verifySignature(s, req, tct); err != nil {
		return p, err
	}
	// The peer's grants have grown. This refusal makes its parley shake hands again, and so get them.
	if p.signature.fromParley && p.caller.TCT.Source == "" && !capability.CoversAll(tct.Grants, s.Grantable(sponsor)) {
		return p, fault.GrantsOutdated.Errorf("%s is allowed more than when it shook hands", sponsor.Entry.Name)
	}
	return p, nil
}

// describeTCT joins a TCT with what we recorded when we issued it.
func (g *Gate) describeTCT(tct *handshake.TCT) *policy.TCT {
	record, _ := g.self.Issued(tct.ID)
	t := &policy.TCT{ID: tct.ID, Holder: tct.Subject, Grants: tct.Grants, Expires: tct.ExpiresAt, Version: tct.Version(), Source: record.Source}
	if record.OIDC != nil {
		t.Issuer, t.Subject = record.OIDC.Issuer, record.OIDC.Subject
	}
	if record.Source != "" {
		source, _ := g.self.Issued(record.Source)
		t.Delegator = source.Subject
	}
	return t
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
	// The key is the canonical text. A JSON token can be spelt in endless ways, which would fill the cache.
	g.tcts.Put(cache.DigestOf(tct.Token), withToken(*tct, ""))
	return tct, nil
}

func withToken(tct handshake.TCT, token string) *handshake.TCT {
	tct.Token = token
	return &tct
}
