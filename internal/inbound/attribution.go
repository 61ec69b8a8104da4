package inbound

import (
	"cmp"
	"errors"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/tier"
)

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

// loggedAttribution returns the attribution_decision on a settled call, or nil. A
// peer's call under a TCT has none, nor has a tenant's.
func (c *call) loggedAttribution() *audit.Attribution {
	req := c.req
	if req.Header[field.TCT] != nil || forTenants(req.route) || !isSigned(req.Header) && (req.route == nil || req.route.Access != config.AccessOpen) {
		return nil
	}
	return c.attribution()
}

func (c *call) attribution() *audit.Attribution {
	h, who := c.req.Header, c.who()
	a := &audit.Attribution{SignaturePresent: h["Signature"] != nil, SignatureVerified: who.ID != "", ResolvedTier: cmp.Or(who.Tier, tier.Anonymous)}
	if !c.delivered {
		a.Refusal = c.refusal
	}
	failure := c.facts.caller.Failure
	if failure == nil && (httpsig.ErrorField(a.Refusal) != "" || errors.Is(a.Refusal, fault.ReplayDetected)) {
		failure, a.SignatureVerified, a.ResolvedTier = a.Refusal, false, tier.Anonymous
	}
	if failure == nil && a.SignaturePresent && !isSigned(h) {
		failure = errNoKey
	}
	if failure != nil {
		a.SignatureErrorCode, a.Detail = errorCode(failure), fault.From(failure).Reason()
	}
	if r := c.verdict.signer.attestation; r != nil {
		a.AttestationOutcome, a.RevocationOutcome, a.Detail = string(r.Outcome), string(r.Revocation), cmp.Or(a.Detail, r.Detail)
	}
	return a
}
