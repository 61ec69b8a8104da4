package doctor

import (
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/localapi"
)

// GivesUp says, for each setting that weakens a protection, what it gives up.
var GivesUp = map[string]string{
	"bearer":                      "whoever copies one of its AIP tokens can use it",
	"unsigned_hops":               "whoever copies one of its AIP tokens can delegate it, in any name",
	"unsafe_bare_pop":             "a third party can relay its proof of possession",
	"aitp":                        "aitp/0.1 leaves a message's version and type unsigned",
	"unsafe_replayable_audience":  "whoever has seen one of its tokens can take that identity until the token expires",
	"unsafe_token_file":           "each receiver can present our token as its own until it expires",
	"unsafe_unsigned_body":        "a signed request's body can be changed on its way",
	"unsafe_client_roots":         "any caller can choose the folders that the MCP server works in",
	"unsafe_revocation_fail_open": "whoever can block a fetch can use a revoked certificate",
	"advanced_policy":             "a token can hold recursive rules, which cost more to check",
	"tls: off":                    "all between the TLS terminator and this daemon is in the clear",
	"plain http":                  "all that is sent there is in the clear",
	"remote upstream":             "whoever else reaches the agent there can forge the Parley-* headers",
}

func weakerModes(s *trust.Snapshot) []localapi.WeakerMode {
	modes := []localapi.WeakerMode{}
	note := func(on bool, setting, where string) {
		if on {
			modes = append(modes, localapi.WeakerMode{Setting: setting, Where: where, GivesUp: GivesUp[setting]})
		}
	}
	cfg := s.Config
	for _, peer := range s.Peers() {
		p := peer.Entry
		note(p.Bearer, "bearer", "peer "+p.Name)
		note(p.UnsignedHops, "unsigned_hops", "peer "+p.Name)
		note(p.UnsafeBarePoP, "unsafe_bare_pop", "peer "+p.Name)
		note(p.AITP == "0.1", "aitp", "peer "+p.Name)
	}
	for _, anchor := range s.Anchors() {
		note(anchor.UnsafeReplayableAudience != "", "unsafe_replayable_audience", "trust anchor "+anchor.Issuer)
	}
	for _, route := range cfg.Routes {
		note(route.UnsafeUnsignedBody, "unsafe_unsigned_body", "route "+route.Path)
		note(route.UnsafeClientRoots, "unsafe_client_roots", "route "+route.Path)
	}
	for _, service := range cfg.Services {
		note(service.URL.Scheme == "http" && !service.URL.IsLoopback(), "plain http", "service "+service.URL.String())
	}
	note(cfg.OIDC != nil && cfg.OIDC.UnsafeTokenFile != "", "unsafe_token_file", "oidc")
	note(cfg.Attestation.UnsafeRevocationFailOpen, "unsafe_revocation_fail_open", "attestation")
	note(cfg.AdvancedPolicy, "advanced_policy", "tokens")
	note(cfg.TLS.Off, "tls: off", "listener")
	note(!cfg.Upstream.Origin.IsZero() && !cfg.Upstream.Origin.IsLoopback(), "remote upstream", cfg.Upstream.String())
	return modes
}
