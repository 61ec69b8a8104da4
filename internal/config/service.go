package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/safetext"
	"github.com/parley-agents/parley/internal/config/yamlfile"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// The ways to sign for a service.
const (
	SignJKTJWT     = "jkt-jwt"
	SignHWK        = "hwk"
	SignJWKSURI    = "jwks_uri"
	SignAAuth      = "aauth"
	SignNeotoma    = "neotoma"
	SignWebBotAuth = "web-bot-auth"
	SignTenant     = "tenant"
)

// The quirks of a service's verifier.
const (
	DialectPyAAuth   = "pypi-aauth" // a base64url Signature, and @query
	DialectKeyID     = "keyid"      // a keyid beside Signature-Key
	DialectBareAgent = "bare-agent" // Signature-Agent as a string, not a dictionary
)

// A Service says how to reach and sign for a server that is not a peer.
type Service struct {
	URL     origin.Origin `yaml:"url"`
	Sign    string        `yaml:"sign"`
	Dialect string        `yaml:"dialect"`
	// Provider is where an aauth token is renewed. Without one we issue our own.
	Provider Endpoint `yaml:"provider"`
	// Attest has a TPM's root key sign for neotoma, with cnf.attestation.
	Attest bool `yaml:"attest"`
	// KeyID and Tag are what a tenant's gateway knows us by.
	KeyID string `yaml:"key_id"`
	Tag   string `yaml:"tag"`
	// AIP is the aip:web identity that the service must prove before it is sent anything.
	AIP identity.AIP `yaml:"aip" blank:"refuse"`
}

// An Endpoint is a URL to post to.
type Endpoint struct {
	Origin origin.Origin
	Target string
}

// UnmarshalText implements [encoding.TextUnmarshaler].
func (e *Endpoint) UnmarshalText(text []byte) (err error) {
	if e.Origin, e.Target, err = origin.Split(string(text)); err != nil {
		return err
	}
	if !endpointPath.MatchString(e.Target) {
		return fmt.Errorf("%.64q has no plain path; a parley that is a provider has %s", text, RenewalPath)
	}
	return checkEndpoint(e.Origin)
}

// IsZero reports whether no endpoint was written.
func (e Endpoint) IsZero() bool { return e.Origin.IsZero() }

func (e Endpoint) String() string { return e.Origin.String() + e.Target }

var (
	endpointPath = safetext.NewPattern(257, `^/[\w.~%-][\w.~%/-]*$`)
	parameter    = safetext.NewPattern(128, `^[\w.:/@+=-]*$`)
)

// Profile returns Sign, or its default.
func (s *Service) Profile() string { return cmp.Or(s.Sign, SignJKTJWT) }

// Check implements [yamlfile.Checker].
func (s *Service) Check() error {
	if s.URL.IsZero() {
		return errors.New("a service needs a url")
	}
	if !s.AIP.IsZero() {
		if err := checkMutualAuth(s.AIP, s.URL); err != nil {
			return yamlfile.At("aip", err)
		}
	}
	signatureKey := []string{SignJKTJWT, SignHWK, SignJWKSURI, SignAAuth, SignNeotoma}
	return firstOf(
		yamlfile.At("sign", oneOf(s.Sign, append(signatureKey, SignWebBotAuth, SignTenant)...)),
		yamlfile.At("dialect", oneOf(s.Dialect, DialectPyAAuth, DialectKeyID, DialectBareAgent)),
		s.onlyFor("dialect", s.Dialect == DialectPyAAuth || s.Dialect == DialectKeyID, signatureKey...),
		s.onlyFor("dialect", s.Dialect == DialectBareAgent, SignWebBotAuth),
		s.onlyFor("provider", !s.Provider.IsZero(), SignAAuth),
		s.onlyFor("attest", s.Attest, SignNeotoma),
		s.onlyFor("key_id", s.KeyID != "", SignTenant),
		s.onlyFor("tag", s.Tag != "", SignTenant),
		yamlfile.At("key_id", checkParameter(s.KeyID)),
		yamlfile.At("tag", checkParameter(s.Tag)),
	)
}

func (s *Service) onlyFor(key string, set bool, profiles ...string) error {
	if !set || slices.Contains(profiles, s.Profile()) {
		return nil
	}
	return yamlfile.At(key, fmt.Errorf("this is not for `sign: %s`, only for %s", s.Profile(), strings.Join(profiles, ", ")))
}

func checkParameter(value string) error {
	if !parameter.MatchString(value) {
		return fmt.Errorf("%.64q is not up to 128 letters, digits and any of _.:/@+=-", value)
	}
	return nil
}

// RenewalPath is where a parley that is a provider takes requests for agent tokens.
const RenewalPath = "/aauth/renew"

// An AgentProvider issues agent tokens to the keys that it lists.
type AgentProvider struct {
	TokenLife Duration    `yaml:"token_life"`
	Agents    []Enrolment `yaml:"agents"`
}

// An Enrolment gives an agent's long-lived key a name. A name may have several keys, while one
// replaces another.
type Enrolment struct {
	Name string `yaml:"name"`
	JKT  string `yaml:"jkt"`
}

// Check implements [yamlfile.Checker].
func (p *AgentProvider) Check() error {
	p.TokenLife = cmp.Or(p.TokenLife, Duration(time.Hour))
	if err := p.TokenLife.checkRange(time.Minute, 24*time.Hour); err != nil {
		return yamlfile.At("token_life", err)
	}
	enrolled := map[string]bool{}
	for _, agent := range p.Agents {
		if enrolled[agent.JKT] {
			return yamlfile.At("agents", fmt.Errorf("the key %s is enrolled twice", agent.JKT))
		}
		enrolled[agent.JKT] = true
	}
	return nil
}

// Check implements [yamlfile.Checker].
func (e *Enrolment) Check() error {
	e.JKT = bareThumbprint(e.JKT)
	if !thumbprintForm.MatchString(e.JKT) {
		return yamlfile.At("jkt", fmt.Errorf("%.64q is not a thumbprint of 43 characters; `parley id --json` prints one", e.JKT))
	}
	return yamlfile.At("name", origin.CheckName(e.Name))
}

// KeyOrigin returns where verifiers find our key sets, or zero if they cannot.
func (c *Config) KeyOrigin() origin.Origin {
	if o := cmp.Or(c.KeyURL, c.URL); o.Scheme == "https" {
		return o
	}
	return origin.Origin{}
}

// checkSigning checks that every way of signing that publishes keys has a URL for them. It runs
// after the flags are applied, because --url can supply that URL.
func (c *Config) checkSigning() error {
	const remedy = "publishes keys, so it needs an https:// `url` or `key_url`"
	unpublished, listed := c.KeyOrigin().IsZero(), map[origin.Origin]bool{}
	switch {
	case c.KeyURL.Scheme == "http":
		return errors.New("key_url: verifiers fetch keys over https:// only")
	case unpublished && c.AgentProvider != nil:
		return errors.New("agent_provider " + remedy)
	}
	for _, s := range c.Services {
		if unpublished && (s.Sign == SignJWKSURI || s.Sign == SignWebBotAuth || s.Sign == SignAAuth && s.Provider.IsZero()) {
			return fmt.Errorf("services: `sign: %s` for %s %s", s.Sign, s.URL, remedy)
		}
		if listed[s.URL] {
			return fmt.Errorf("services: %s is listed twice", s.URL)
		}
		listed[s.URL] = true
	}
	return nil
}
