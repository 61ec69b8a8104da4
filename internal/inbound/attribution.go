package inbound

import (
	"cmp"
	"errors"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/tier"
)

// loggedAttribution returns the attribution_decision on a settled call, or nil. A
// peer's call under a TCT has none, nor has a tenant's.
func (c *call) loggedAttribution() *audit.Attribution {
	req := c.req
	if req.Header[field.TCT] != nil || req.ForTenants() || !prove.IsSigned(req.Header) && (req.Route == nil || req.Route.Access != config.AccessOpen) {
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
	failure := c.facts.Caller.Failure
	if failure == nil && (httpsig.ErrorField(a.Refusal) != "" || errors.Is(a.Refusal, fault.ReplayDetected)) {
		failure, a.SignatureVerified, a.ResolvedTier = a.Refusal, false, tier.Anonymous
	}
	if failure == nil && a.SignaturePresent && !prove.IsSigned(h) {
		failure = prove.ErrNoKey
	}
	if failure != nil {
		a.SignatureErrorCode, a.Detail = prove.FailureCode(failure), fault.From(failure).Reason()
	}
	if r := c.verdict.signer.Attestation; r != nil {
		a.AttestationOutcome, a.RevocationOutcome, a.Detail = string(r.Outcome), string(r.Revocation), cmp.Or(a.Detail, r.Detail)
	}
	return a
}
