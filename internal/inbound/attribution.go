package inbound

import (
	"cmp"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"strings"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/inbound/publish"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/mcp"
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

// sessionRoute is where a caller learns how we identify it.
var sessionRoute = &config.Route{Path: "/.well-known/parley-session", Access: config.AccessOpen}

func isSessionPath(cfg *config.Config, path string) bool {
	return path == sessionRoute.Path || path == "/session" && cfg.Attribution.Session
}

func (g *Gate) serveSession(w http.ResponseWriter, r *http.Request) {
	publish.Answer(w, r, g.Log, func(req *prove.Request, entry *audit.Entry) (any, error) {
		req.Route = sessionRoute
		if r.Method != http.MethodGet || r.ContentLength != 0 {
			return nil, fault.RouteUnknown.Errorf("the session report is fetched with GET")
		}
		query := r.URL.Query()
		name := cmp.Or(query.Get("client_name"), r.Header.Get("X-Client-Name"))
		c := &call{gate: g, ctx: r.Context(), req: req, snapshot: g.Trust.Load()}
		defer c.close()
		err := c.identifyOnly(mcp.Client(name, cmp.Or(query.Get("client_version"), r.Header.Get("X-Client-Version"))))
		describe(c.who(), entry)
		if err != nil {
			return nil, err
		}
		entry.Inquiry = true
		g.Log.RecordAttribution(*entry, c.loggedAttribution())
		return report(c, name), nil
	})
}

// identifyOnly finds out who is asking for the report. A signature that fails is
// never a refusal here, because the report exists to explain it.
func (c *call) identifyOnly(client string) error {
	identify := func() error {
		c.facts.Caller.Client = cmp.Or(client, c.facts.Caller.Client)
		c.verdict = c.gate.decider.identify(c.ctx, c.snapshot, &c.facts.Proof)
		return c.verdict.Refusal
	}
	err := c.prove()
	if err == nil {
		err = identify()
	}
	if err == nil {
		err = c.takeBody()
	}
	if httpsig.ErrorField(err) == "" {
		return err
	}
	c.facts.Proof = prove.Failed(c.req.Header, err)
	return identify()
}

// members is a JSON object that leaves out what is empty.
type members map[string]any

func (m members) MarshalJSON() ([]byte, error) {
	present := map[string]any(maps.Clone(m))
	maps.DeleteFunc(present, func(_ string, v any) bool { return v == nil || v == "" })
	return json.Marshal(present)
}

// report has each fact under the name in AAuth's text, and under the one in Neotoma's code.
func report(c *call, rawName string) members {
	a, who, cfg := c.attribution(), c.who(), c.snapshot.Config
	decision := members{
		"signature_present": a.SignaturePresent, "signature_verified": a.SignatureVerified, "signature_error_code": a.SignatureErrorCode,
		"attestation_outcome": a.AttestationOutcome, "revocation_outcome": a.RevocationOutcome, "resolved_tier": who.Tier,
		"operator_allowlist_source": c.verdict.signer.ListedAs, "client_info_raw_name": rawName,
	}
	if rawName != "" && who.Client == "" {
		decision["client_info_normalised_to_null_reason"] = "too_generic"
		if strings.TrimSpace(rawName) == "" {
			decision["client_info_normalised_to_null_reason"] = "empty"
		}
	}
	if r := c.verdict.signer.Attestation; r != nil {
		decision["attestation"] = members{
			"verified": r.Outcome == attest.Verified, "format": r.Format, "reason": r.Outcome.Reason(),
			"revocation": members{"checked": r.Revocation != attest.NotChecked, "status": r.Revocation.Status(), "source": r.Source},
		}
	}
	attribution := reportedIdentity(who, c.facts.Signature)
	attribution["decision"] = decision
	settings := cfg.Attribution
	return members{
		"attribution": attribution, "peer": who.Peer, "grants": append([]string{}, who.Grants...),
		"aauth":  members{"verified": a.SignatureVerified, "admitted": who.Trusted},
		"policy": members{"anonymous_writes": cmp.Or(settings.AnonymousWrites, config.WritesAllow), "min_tier": settings.MinTier, "per_path": perPath(cfg)},

		"eligible_for_trusted_writes": tier.Reaches(who.Tier, tier.Software) && tier.Reaches(who.Tier, settings.MinTier),
	}
}

func reportedIdentity(who *policy.Identity, sig *prove.Signature) members {
	name, version, _ := strings.Cut(who.Client, "/")
	name, _ = url.PathUnescape(name)
	version, _ = url.PathUnescape(version)
	m := members{"tier": who.Tier, "client_name": name, "client_version": version, "agent_iss": who.Issuer, "agent_sub": who.Subject}
	if who.ID != "" {
		m["agent_thumbprint"], m["agent_algorithm"], m["agent_public_key"] = who.Key.Thumbprint(), who.Key.Algorithm(), string(who.Key.JWK())
	}
	if sig != nil && sig.Key.Token != nil {
		claimed := sig.Key.Token.Binding
		m["agent_iss"], m["agent_sub"], m["self_asserted"] = claimed.Issuer, claimed.Subject, who.Issuer == ""
	}
	return m
}

// perPath lists only the open routes, because anyone may ask for the report.
func perPath(cfg *config.Config) members {
	overrides := members{}
	for _, route := range cfg.Routes {
		if route.Access == config.AccessOpen && route.AnonymousWrites != "" {
			overrides[route.Path] = route.AnonymousWrites
		}
	}
	return overrides
}
