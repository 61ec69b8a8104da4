package inbound

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"strings"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/mcp"
	"github.com/parley-agents/parley/internal/wire/tier"
)

// sessionRoute is where a caller learns what we make of it.
var sessionRoute = &config.Route{Path: "/.well-known/parley-session", Access: config.AccessOpen}

func isSessionPath(cfg *config.Config, path string) bool {
	return path == sessionRoute.Path || path == "/session" && cfg.Attribution.Session
}

func (h *Handler) serveSession(w http.ResponseWriter, r *http.Request, target string) {
	req, entry := arrived(w, r, target)
	if req.route = sessionRoute; r.Method != http.MethodGet || r.ContentLength != 0 {
		h.refuse(w, req, entry, fault.RouteUnknown.Errorf("the session report is fetched with GET"))
		return
	}
	query := r.URL.Query()
	name := cmp.Or(query.Get("client_name"), r.Header.Get("X-Client-Name"))
	c := &call{gate: h.gate, ctx: r.Context(), req: req, snapshot: h.self.Trust.Load()}
	defer c.close()
	err := c.identifyOnly(mcp.Client(name, cmp.Or(query.Get("client_version"), r.Header.Get("X-Client-Version"))))
	if describe(c.who(), &entry); err != nil {
		h.refuse(w, req, entry, err)
		return
	}
	entry.Status, entry.Inquiry = http.StatusOK, true
	h.log.RecordAttribution(entry, c.loggedAttribution())
	h.log.Record(entry, nil)
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(report(c, name)) // the caller may have gone
}

// identifyOnly finds out who is asking for the report. A signature that fails is
// never a refusal here, because the report exists to explain it.
func (c *call) identifyOnly(client string) error {
	identify := func() error {
		c.facts.caller.Client = cmp.Or(client, c.facts.caller.Client)
		c.verdict = c.gate.decider.identify(c.ctx, c.snapshot, &c.facts.proof)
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
	c.facts.proof = failedProof(c.req.Header, err)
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
		"operator_allowlist_source": c.verdict.signer.listedAs, "client_info_raw_name": rawName,
	}
	if rawName != "" && who.Client == "" {
		decision["client_info_normalised_to_null_reason"] = "too_generic"
		if strings.TrimSpace(rawName) == "" {
			decision["client_info_normalised_to_null_reason"] = "empty"
		}
	}
	if r := c.verdict.signer.attestation; r != nil {
		decision["attestation"] = members{
			"verified": r.Outcome == attest.Verified, "format": r.Format, "reason": r.Outcome.Reason(),
			"revocation": members{"checked": r.Revocation != attest.NotChecked, "status": r.Revocation.Status(), "source": r.Source},
		}
	}
	attribution := reportedIdentity(who, c.facts.signature)
	attribution["decision"] = decision
	settings := cfg.Attribution
	return members{
		"attribution": attribution, "peer": who.Peer, "grants": append([]string{}, who.Grants...),
		"aauth":  members{"verified": a.SignatureVerified, "admitted": who.Trusted},
		"policy": members{"anonymous_writes": cmp.Or(settings.AnonymousWrites, config.WritesAllow), "min_tier": settings.MinTier, "per_path": perPath(cfg)},

		"eligible_for_trusted_writes": tier.Reaches(who.Tier, tier.Software) && tier.Reaches(who.Tier, settings.MinTier),
	}
}

func reportedIdentity(who *policy.Identity, sig *signed) members {
	name, version, _ := strings.Cut(who.Client, "/")
	name, _ = url.PathUnescape(name)
	version, _ = url.PathUnescape(version)
	m := members{"tier": who.Tier, "client_name": name, "client_version": version, "agent_iss": who.Issuer, "agent_sub": who.Subject}
	if who.ID != "" {
		m["agent_thumbprint"], m["agent_algorithm"], m["agent_public_key"] = who.Key.Thumbprint(), who.Key.Algorithm(), string(who.Key.JWK())
	}
	if sig != nil && sig.key.Token != nil {
		claimed := sig.key.Token.Binding
		m["agent_iss"], m["agent_sub"], m["self_asserted"] = claimed.Issuer, claimed.Subject, who.Issuer == ""
	}
	return m
}

// perPath tells a stranger of no route but the open ones.
func perPath(cfg *config.Config) members {
	overrides := members{}
	for _, route := range cfg.Routes {
		if route.Access == config.AccessOpen && route.AnonymousWrites != "" {
			overrides[route.Path] = route.AnonymousWrites
		}
	}
	return overrides
}
