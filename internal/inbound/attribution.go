package inbound

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/attest"
	"github.com/parley-agents/parley/internal/audit"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/field"
	"github.com/parley-agents/parley/internal/sigkey"
	"github.com/parley-agents/parley/internal/tier"
	"github.com/parley-agents/parley/internal/tokens"
	"github.com/parley-agents/parley/internal/trust"
)

// A decision is how a caller without a TCT came by its tier.
type decision struct {
	// signer is set if its signature verified, and failure if it did not.
	signer  *sigkey.Key
	failure error
	// allowlist says which kind of entry in operator_attested it matched.
	allowlist   string
	attestation *attest.Result
}

// signerCaller is the caller that a signature alone proves, with its tier: the
// cascade of AAuth's verification.
func (g *Gate) signerCaller(ctx context.Context, s *trust.Snapshot, key *sigkey.Key) *Caller {
	c := &Caller{ID: key.ID, Key: key.Identity, Issuer: key.Issuer, Subject: key.Subject, Tier: tier.Software}
	c.signer, c.allowlist = key, allowlisted(s, key)
	if peer := key.Peer(s); peer != nil {
		c.Peer, c.Grants = peer.Entry.Name, peer.Entry.Allow
	}
	if c.Peer != "" || c.allowlist != "" {
		c.Tier = tier.OperatorAttested
	}
	if key.Token != nil && key.Token.Attestation != nil {
		c.attestation = g.self.Verdict(ctx, key.Token.Attestation, key.Token.Binding)
	}
	switch {
	case c.attestation == nil:
	case c.attestation.Outcome == attest.Verified:
		c.Tier = tier.Hardware
	case c.attestation.Outcome == attest.ChainRevoked:
		c.Tier = tier.Software // whatever the operator thought of it before
	}
	return c
}

// allowlisted never looks at a claim that the signer made for itself.
func allowlisted(s *trust.Snapshot, key *sigkey.Key) string {
	list := s.Config.Attribution.OperatorAttested
	switch {
	case len(list) == 0:
		return ""
	case key.Issuer != "" && s.Attests(key.Issuer, key.Subject) != "":
		return s.Attests(key.Issuer, key.Subject)
	case slices.Contains(list, key.ID):
		return "issuer"
	case slices.Contains(list, key.Thumbprint):
		return "thumbprint"
	}
	return ""
}

// fallBack returns the caller that is left when a signature fails, or nil if
// that is a refusal. AAuth lets such a call go on as if it were unsigned, which
// gives it nothing on a route that anyone may use. A call that claims a peer's
// or a token's authority never does.
func fallBack(s *trust.Snapshot, req *Request, failure error) *Caller {
	carried, err := tokens.FromHeader(req.Header)
	switch {
	case httpsig.ErrorField(failure) == "" || req.route == nil || req.route.Access != config.AccessOpen:
		return nil
	case req.route == sessionRoute: // which is there to explain a failure
	case s.Config.Signatures.Strict, err != nil, carried.Value != "", req.Header[field.TCT] != nil, req.Header[field.Receiver] != nil:
		return nil
	}
	c := &Caller{Tier: tier.Anonymous}
	c.failure = failure
	c.named(clientIn(req.Header))
	return c
}

// writes reports whether a call may change something, as far as we can tell.
// A WebSocket may, though it opens with a GET.
func (a *Admission) writes(req *Request) bool {
	if a.protocol() == config.ProtocolMCP {
		return strings.HasPrefix(a.Operation, "tools/call")
	}
	return req.Header["Upgrade"] != nil || req.Method != http.MethodGet && req.Method != http.MethodHead && req.Method != http.MethodOptions
}

// attribute holds a write against the attribution policy.
func attribute(s *trust.Snapshot, req *Request, call *Admission) error {
	policy, current := s.Config.Attribution, call.Caller.Tier
	mode, minimum := cmp.Or(call.Route.AnonymousWrites, policy.AnonymousWrites), policy.MinTier
	if mode == config.WritesReject && !tier.Reaches(minimum, tier.UnverifiedClient) {
		minimum = tier.UnverifiedClient
	}
	switch {
	case !call.writes(req):
	case !tier.Reaches(current, minimum):
		return fault.AttributionRequired.Errorf("%w", tier.Shortfall{Min: minimum, Current: current})
	case mode == config.WritesWarn && current == tier.Anonymous:
		call.Warning = "anonymous write; sign the request, or name the client in X-Client-Name"
	}
	return nil
}

// errNoKey is no refusal, since such a signature may be a CDN's, or meant for the agent.
var errNoKey = fault.SignatureInvalid.Errorf("the request has neither Signature-Key nor a signed Signature-Agent")

// errorCode names a signature's failure as AAuth's verification does.
func errorCode(failure error) string {
	switch code := fault.CodeOf(failure); {
	case errors.Is(failure, errOtherAuthority):
		return "authority_mismatch"
	case code == fault.SignatureInvalid:
		return "signature_invalid"
	case code == fault.ExpiredJWT:
		return "agent_token_expired"
	default:
		return string(code)
	}
}

// Attribution returns the attribution_decision on a call, which refusal ended
// if it is not nil. A peer's call under a TCT has none, nor has a tenant's.
func (g *Gate) Attribution(req *Request, call Admission, refusal error) *audit.Attribution {
	if req.Header[field.TCT] != nil || forTenants(call.Route) || !isSigned(req.Header) && (call.Route == nil || call.Route.Access != config.AccessOpen) {
		return nil
	}
	return g.attribution(req, call.Caller, refusal)
}

func (g *Gate) attribution(req *Request, c *Caller, refusal error) *audit.Attribution {
	c = cmp.Or(c, &Caller{Tier: tier.Anonymous})
	a := &audit.Attribution{SignaturePresent: req.Header["Signature"] != nil, SignatureVerified: c.ID != "", ResolvedTier: c.Tier, Refusal: refusal}
	failure := c.failure
	if failure == nil && (httpsig.ErrorField(refusal) != "" || errors.Is(refusal, fault.ReplayDetected)) {
		failure, a.SignatureVerified, a.ResolvedTier = refusal, false, tier.Anonymous
	}
	if failure == nil && a.SignaturePresent && !isSigned(req.Header) {
		failure = errNoKey
	}
	if failure != nil {
		a.SignatureErrorCode, a.Detail = errorCode(failure), fault.From(failure).Reason()
	}
	if r := c.attestation; r != nil {
		a.AttestationOutcome, a.RevocationOutcome, a.Detail = string(r.Outcome), string(r.Revocation), cmp.Or(a.Detail, r.Detail)
	}
	return a
}
