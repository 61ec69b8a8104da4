package config

import (
	"cmp"
	"net"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/tier"
)

// Warnings returns the signs that the operator left out a guard by mistake. The configuration still
// works.
func (c *Config) Warnings() (warnings []error) {
	const noRoutes = "so no route is in force, and a peer that is allowed `call` can reach every path"
	switch {
	case c.Empty && len(c.Files) > 0:
		warnings = append(warnings, fault.ConfigEmpty.Errorf("%s is empty, %s", c.Files[0], noRoutes))
	case c.Routes != nil && len(c.Routes) == 0:
		warnings = append(warnings, fault.ConfigEmpty.Errorf("`routes` is empty, %s", noRoutes))
	}
	if ids := c.Attestation.AAGUIDs; ids != nil && len(ids) == 0 {
		warnings = append(warnings, fault.ConfigEmpty.Errorf("`attestation.aaguids` is empty, so every model of authenticator is admitted"))
	}
	if p := c.P2P; p != nil && p.NeverDial != nil && len(p.NeverDial) == 0 {
		warnings = append(warnings, fault.ConfigEmpty.Errorf("`p2p.never_dial` is empty, so it keeps libp2p from no address"))
	}
	for _, r := range c.Routes {
		if r.Covers != nil && len(r.Covers) == 0 {
			warnings = append(warnings, fault.ConfigEmpty.Errorf("`covers` of the route %s is empty, so it adds nothing to what a signature must cover", r.Path))
		}
		if i := slices.IndexFunc(r.Segments(), looksLikeVariable); i >= 0 {
			warnings = append(warnings, fault.ConfigInvalid.Errorf("the route %s matches only the very text %s", r.Path, r.Segments()[i]).
				WithRemedy("To match any one segment, write a name in braces, as in /{tenant}/admin."))
		}
	}
	return warnings
}

// looksLikeVariable reports whether a segment begins with $, as $tenant does. OData's
// segments begin that way too, and are meant literally.
func looksLikeVariable(segment string) bool {
	return segment[0] == '$' && !slices.Contains([]string{"$metadata", "$batch", "$count", "$value", "$ref"}, segment)
}

// CheckUsable fails for a setting that cannot work as it is written. Such a
// setting lets nobody in, so the configuration still loads.
func (c *Config) CheckUsable() error {
	return firstOf(c.checkTiers(), c.checkAgentIssuer(), c.Tenants.checkHosts(), c.checkListeners())
}

// checkTiers fails if the tier hardware is asked for where nobody can earn it.
func (c *Config) checkTiers() error {
	if a := &c.Attestation; len(a.TPM2)+len(a.WebAuthnPacked)+len(a.AppleSecureEnclave) > 0 {
		return nil
	}
	where := "attribution"
	if i := slices.IndexFunc(c.Routes, func(r Route) bool { return r.MinTier == tier.Hardware }); i >= 0 {
		where = "the route " + c.Routes[i].Path
	} else if c.Attribution.MinTier != tier.Hardware {
		return nil
	}
	return fault.ConfigInvalid.Errorf("%s has `min_tier: hardware`, which no caller can reach, since `attestation` names no CA", where).
		WithRemedy("Name the CA's certificate under `attestation.tpm2` or another format, or lower `min_tier`.")
}

// checkAgentIssuer fails if we issue AAuth agent tokens under a URL that AAuth's verifiers refuse.
func (c *Config) checkAgentIssuer() error {
	issues := c.AgentProvider != nil || slices.ContainsFunc(c.Services, func(s Service) bool { return s.Sign == SignAAuth && s.Provider.IsZero() })
	if _, port, _ := net.SplitHostPort(c.KeyOrigin().Authority); !issues || port == "" {
		return nil
	}
	return fault.ConfigInvalid.Errorf("agent tokens would name the issuer %s, and AAuth allows no port in an issuer", c.KeyOrigin()).
		WithRemedy("Serve the keys on port 443, and name that origin in `key_url` or `url`.")
}

// checkHosts fails for an active key whose tenant has no host to call.
func (t *Tenants) checkHosts() error {
	hasHost := map[string]bool{}
	for _, tenant := range t.Hosts {
		hasHost[tenant] = true
	}
	for _, key := range t.Keys {
		if key.Status == KeyActive && !hasHost[key.Tenant] {
			return fault.ConfigInvalid.Errorf("the key %s can sign for no host, since `tenants.hosts` gives none to its tenant %s", key.ID, key.Tenant).
				WithRemedy("Add the tenant's host under `tenants.hosts`, or correct the key's `tenantId`.")
		}
	}
	return nil
}

// checkListeners fails for two listeners at one address, of which the second could not start.
func (c *Config) checkListeners() error {
	listeners := [][2]string{{"listen", cmp.Or(c.Listen, DefaultListen)}, {"monitor", c.Monitor}}
	if f := c.ForwardAuth; f != nil && f.Socket == "" {
		listeners = append(listeners, [2]string{"forward_auth.listen", f.Listen})
	}
	for i, a := range listeners {
		for _, b := range listeners[:i] {
			if sameAddress(a[1], b[1]) {
				return fault.ConfigInvalid.Errorf("`%s` and `%s` would both listen at %s", b[0], a[0], a[1]).WithRemedy("Give each its own port.")
			}
		}
	}
	return nil
}

func sameAddress(a, b string) bool {
	hostA, portA, _ := net.SplitHostPort(a)
	hostB, portB, _ := net.SplitHostPort(b)
	isAny := func(host string) bool { return host == "" || net.ParseIP(host).IsUnspecified() }
	spell := strings.NewReplacer("localhost", "127.0.0.1").Replace
	return portA == portB && portA != "" && portA != "0" && (spell(hostA) == spell(hostB) || isAny(hostA) || isAny(hostB))
}
