package config

import (
	"fmt"
	"slices"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/internal/config/yamlfile"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/tier"
)

// The ways to treat an anonymous caller's write on an open route.
const (
	WritesAllow  = "allow"
	WritesWarn   = "warn"
	WritesReject = "reject"
)

// Attribution is the policy on how well a caller must be known.
type Attribution struct {
	AnonymousWrites string `yaml:"anonymous_writes" blank:"refuse"`
	// MinTier is for every write.
	MinTier string `yaml:"min_tier" blank:"refuse"`
	// OperatorAttested lists issuers, "issuer:subject" pairs, key URLs and thumbprints.
	OperatorAttested []string `yaml:"operator_attested"`
	// Session also serves the session report at /session, in the agent's place.
	Session bool `yaml:"session"`
}

// Check implements [yamlfile.Checker].
func (a *Attribution) Check() error {
	for _, entry := range a.OperatorAttested {
		if checkOptionalURL(entry) != nil && !thumbprintForm.MatchString(entry) && !isIssuerAndSubject(entry) {
			return yamlfile.At("operator_attested", fmt.Errorf("%.64q is not an https:// issuer, with or without :SUBJECT, or a thumbprint", entry))
		}
	}
	return firstOf(
		yamlfile.At("anonymous_writes", oneOf(a.AnonymousWrites, WritesAllow, WritesWarn, WritesReject)),
		yamlfile.At("min_tier", oneOf(a.MinTier, tier.Rising...)),
	)
}

func isIssuerAndSubject(entry string) bool {
	for i, c := range entry {
		if c == ':' && checkIssuer(entry[:i]) == nil && CheckSubject(entry[i+1:]) == nil {
			return true
		}
	}
	return false
}

// Signatures says how the signatures of callers that are not parley are verified.
type Signatures struct {
	// Strict refuses a bad signature even where an unsigned call would pass.
	Strict bool `yaml:"strict" blank:"refuse"`
	// AgentTokenMaxAge is for a token that its agent signed itself.
	AgentTokenMaxAge Duration `yaml:"agent_token_max_age"`
	// KeyHosts may serve the key set of a signer on another host.
	KeyHosts []string `yaml:"key_hosts"`
	// X509Roots are files of the CAs for the scheme x509.
	X509Roots []string `yaml:"x509_roots"`
}

// Check implements [yamlfile.Checker].
func (s *Signatures) Check() error {
	return firstOf(
		yamlfile.At("agent_token_max_age", s.AgentTokenMaxAge.checkRange(time.Second, 24*time.Hour)),
		yamlfile.At("key_hosts", normalizeHosts(s.KeyHosts, origin.Origin.Hostname)),
	)
}

var derivedComponents = []string{"@method", "@scheme", "@authority", "@path", "@query", "@target-uri", "@request-target"}

func (r *Route) checkSignatureRules() error {
	for _, component := range r.Covers {
		if slices.Contains(derivedComponents, "@"+component) { // as a header, it would refuse every caller
			return yamlfile.At("covers", fmt.Errorf(`write "@%s", with the quotes`, component))
		}
		isHeader := httpguts.ValidHeaderFieldName(component) && component == FoldPath(component)
		if !isHeader && !slices.Contains(derivedComponents, component) {
			return yamlfile.At("covers", fmt.Errorf("%.32q is not a header's name in lower case, or a component such as @query", component))
		}
	}
	return yamlfile.At("anonymous_writes", oneOf(r.AnonymousWrites, WritesAllow, WritesWarn, WritesReject))
}
