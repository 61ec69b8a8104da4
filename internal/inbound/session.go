package inbound

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"strings"

	"github.com/parley-agents/parley/internal/attest"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/mcp"
	"github.com/parley-agents/parley/internal/tier"
	"github.com/parley-agents/parley/internal/trust"
)

// sessionRoute is where a caller learns what we make of it.
var sessionRoute = &config.Route{Path: "/.well-known/parley-session", Access: config.AccessOpen}

func isSessionPath(cfg *config.Config, path string) bool {
	return path == sessionRoute.Path || path == "/session" && cfg.Attribution.Session
}

func (h *Handler) serveSession(w http.ResponseWriter, r *http.Request, target string) {
	s := h.self.Trust.Load()
	req, entry := arrived(w, r, target)
	if req.route = sessionRoute; r.Method != http.MethodGet || r.ContentLength != 0 {
		h.refuse(w, req, Admission{}, entry, fault.RouteUnknown.Errorf("the session report is fetched with GET"))
		return
	}
	call := Admission{Route: sessionRoute}
	signed, err := h.gate.identifyOrFallBack(r.Context(), s, req, &call)
	if err == nil {
		err = h.gate.takeBody(r.Context(), s, req, &call, signed)
	}
	defer call.Close()
	if call.Describe(&entry); err != nil {
		h.refuse(w, req, call, entry, err)
		return
	}
	query := r.URL.Query()
	name := cmp.Or(query.Get("client_name"), r.Header.Get("X-Client-Name"))
	call.Caller.named(cmp.Or(mcp.Client(name, cmp.Or(query.Get("client_version"), r.Header.Get("X-Client-Version"))), call.Caller.Client))
	entry.Status, entry.Inquiry = http.StatusOK, true
	h.log.RecordAttribution(entry, h.gate.Attribution(req, call, nil))
	h.log.Record(entry, nil)
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(h.gate.report(s, req, call.Caller, name)) // the caller may have gone
}

// members is a JSON object that leaves out what is empty.
type members map[string]any

func (m members) MarshalJSON() ([]byte, error) {
	present := map[string]any(maps.Clone(m))
	maps.DeleteFunc(present, func(_ string, v any) bool { return v == nil || v == "" })
	return json.Marshal(present)
}

// report has each fact under the name in AAuth's text, and under the one in Neotoma's code.
func (g *Gate) report(s *trust.Snapshot, req *Request, c *Caller, rawName string) members {
	a := g.attribution(req, c, nil)
	decision := members{
		"signature_present": a.SignaturePresent, "signature_verified": a.SignatureVerified, "signature_error_code": a.SignatureErrorCode,
		"attestation_outcome": a.AttestationOutcome, "revocation_outcome": a.RevocationOutcome, "resolved_tier": c.Tier,
		"operator_allowlist_source": c.allowlist, "client_info_raw_name": rawName,
	}
	if rawName != "" && c.Client == "" {
		decision["client_info_normalised_to_null_reason"] = "too_generic"
		if strings.TrimSpace(rawName) == "" {
			decision["client_info_normalised_to_null_reason"] = "empty"
		}
	}
	if r := c.attestation; r != nil {
		decision["attestation"] = members{
			"verified": r.Outcome == attest.Verified, "format": r.Format, "reason": r.Outcome.Reason(),
			"revocation": members{"checked": r.Revocation != attest.NotChecked, "status": r.Revocation.Status(), "source": r.Source},
		}
	}
	attribution := describe(c)
	attribution["decision"] = decision
	policy := s.Config.Attribution
	return members{
		"attribution": attribution, "peer": c.Peer, "grants": append([]string{}, c.Grants...),
		"aauth":  members{"verified": a.SignatureVerified, "admitted": c.trusted()},
		"policy": members{"anonymous_writes": cmp.Or(policy.AnonymousWrites, config.WritesAllow), "min_tier": policy.MinTier, "per_path": perPath(s.Config)},

		"eligible_for_trusted_writes": tier.Reaches(c.Tier, tier.Software) && tier.Reaches(c.Tier, policy.MinTier),
	}
}

func describe(c *Caller) members {
	name, version, _ := strings.Cut(c.Client, "/")
	name, _ = url.PathUnescape(name)
	version, _ = url.PathUnescape(version)
	m := members{"tier": c.Tier, "client_name": name, "client_version": version, "agent_iss": c.Issuer, "agent_sub": c.Subject}
	if c.ID != "" {
		m["agent_thumbprint"], m["agent_algorithm"], m["agent_public_key"] = c.Key.Thumbprint(), c.Key.Algorithm(), string(c.Key.JWK())
	}
	if c.signer != nil && c.signer.Token != nil {
		claimed := c.signer.Token.Binding
		m["agent_iss"], m["agent_sub"], m["self_asserted"] = claimed.Issuer, claimed.Subject, c.Issuer == ""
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
