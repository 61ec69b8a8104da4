package config

import (
	"errors"
	"fmt"
	"strings"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/config/yamlfile"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// A Cost is written in dollars, such as 0.25. A part of a cent counts as a whole one.
type Cost delegation.USD

// UnmarshalText implements [encoding.TextUnmarshaler].
func (c *Cost) UnmarshalText(text []byte) error {
	cents, err := delegation.ParseUSD(string(text))
	if err != nil {
		return fmt.Errorf("%.32q is not an amount of dollars such as 0.25", text)
	}
	if _, fraction, _ := strings.Cut(string(text), "."); len(strings.TrimRight(fraction, "0")) > 2 {
		cents++
	}
	*c = Cost(cents)
	return nil
}

func (c *Config) checkAIP() error {
	if c.MinimumPolicyProfile == "advanced" && !c.AdvancedPolicy {
		return yamlfile.At("minimum_policy_profile", errors.New("no chained token could pass; set advanced_policy too"))
	}
	return firstOf(
		yamlfile.At("minimum_policy_profile", oneOf(c.MinimumPolicyProfile, "simple", "standard", "advanced")),
		yamlfile.At("private_hosts", normalizeHosts(c.PrivateHosts, origin.Origin.Hostname)),
		yamlfile.At("token_hosts", normalizeHosts(c.TokenHosts, func(o origin.Origin) string { return o.Authority })),
	)
}

func normalizeHosts(hosts []string, spell func(origin.Origin) string) error {
	for i, host := range hosts {
		o, err := origin.New("https", host)
		if err != nil {
			return err
		}
		hosts[i] = spell(o)
	}
	return nil
}

// checkMutualAuth makes sure that the certificate check for an endpoint is one
// for the identity's domain.
func checkMutualAuth(id identity.AIP, endpoint origin.Origin) error {
	domain, _, err := origin.Split(id.DocumentURL())
	if err != nil {
		return errors.New("mutual authentication needs an aip:web identity")
	}
	if endpoint.Scheme != "https" || endpoint.Hostname() != domain.Hostname() {
		return fmt.Errorf("for mutual authentication, %s must be https on the domain of %s", endpoint, id)
	}
	return nil
}
