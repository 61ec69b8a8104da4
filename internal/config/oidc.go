package config

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/safetext"
	"github.com/parley-agents/parley/internal/config/yamlfile"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
)

// maxAnchorKeys is also the most keys that are tried on one token.
const maxAnchors, maxAnchorKeys = 64, 8

// OIDC is our own identity at a provider, and how to get a token for it: from
// TokenCommand, from UnsafeTokenFile, or else from its OAuth token endpoint.
type OIDC struct {
	Issuer  string `yaml:"issuer"`
	Subject string `yaml:"subject"`
	// AudienceBinding puts the key, receiver and handshake that a token is bound to
	// in its audience. It is for a provider that lets us choose no other claim.
	AudienceBinding bool     `yaml:"audience_binding"`
	TokenCommand    []string `yaml:"token_command"`
	// UnsafeTokenFile holds a token that is bound to nothing, so that whoever
	// receives it can present it as their own.
	UnsafeTokenFile string `yaml:"unsafe_token_file"`

	// TokenEndpoint is by default the one in the issuer's discovery document.
	TokenEndpoint string `yaml:"token_endpoint"`
	ClientID      string `yaml:"client_id"`
	// Without ClientSecretFile, the root key authenticates the client.
	ClientSecretFile string `yaml:"client_secret_file"`
	Scope            string `yaml:"scope"`

	// Dir is where TokenCommand runs.
	Dir string `yaml:"-"`
}

// Check implements [yamlfile.Checker].
func (o *OIDC) Check() error {
	oauth := o.TokenEndpoint+o.ClientID+o.ClientSecretFile+o.Scope != ""
	command, file := len(o.TokenCommand) > 0, o.UnsafeTokenFile != ""
	switch {
	case oauth && (command || file) || command && file:
		return errors.New("choose one source of tokens: token_command, unsafe_token_file, or an OAuth client")
	case !command && !file && o.ClientID == "":
		return errors.New("name a source of tokens: token_command, unsafe_token_file, or the client_id of an OAuth client")
	case command && checkArguments(o.TokenCommand) != nil:
		return yamlfile.At("token_command", checkArguments(o.TokenCommand))
	case file && o.AudienceBinding:
		return errors.New("the audience of a token in a file cannot be chosen, so leave out audience_binding")
	case strings.HasSuffix(o.Subject, "*"):
		return yamlfile.At("subject", errors.New("our own subject is exact"))
	}
	return firstOf(
		yamlfile.At("issuer", checkIssuer(o.Issuer)),
		yamlfile.At("subject", CheckSubject(o.Subject)),
		yamlfile.At("token_endpoint", checkOptionalURL(o.TokenEndpoint)),
	)
}

func (o *OIDC) resolvePaths(dir string) {
	o.Dir = dir
	for _, name := range []*string{&o.UnsafeTokenFile, &o.ClientSecretFile} {
		if *name != "" {
			*name = resolve(dir, *name)
		}
	}
}

// An Anchor is an identity provider whose tokens we trust.
type Anchor struct {
	Issuer string `yaml:"issuer"`
	// Aliases are other values of iss that its tokens may have.
	Aliases []string `yaml:"aliases"`
	// With Keys, nothing is fetched.
	Keys         []AnchorKey `yaml:"keys"`
	DiscoveryURL string      `yaml:"discovery_url"`
	JWKSURI      string      `yaml:"jwks_uri"`
	// AudienceBinding accepts tokens that are bound as by [OIDC.AudienceBinding].
	AudienceBinding bool `yaml:"audience_binding"`
	// UnsafeReplayableAudience accepts a token for this audience that is bound to
	// no key, receiver or handshake.
	UnsafeReplayableAudience string `yaml:"unsafe_replayable_audience"`
}

// Check implements [yamlfile.Checker].
func (a *Anchor) Check() error {
	if a.Keys != nil && (len(a.Keys) == 0 || len(a.Keys) > maxAnchorKeys) {
		return yamlfile.At("keys", fmt.Errorf("list 1 to %d keys, or leave this out to have them fetched", maxAnchorKeys))
	}
	if a.Keys != nil && a.DiscoveryURL+a.JWKSURI != "" {
		return errors.New("with keys, nothing is fetched; leave out discovery_url and jwks_uri")
	}
	return firstOf(
		yamlfile.At("issuer", checkIssuer(a.Issuer)),
		yamlfile.At("discovery_url", checkOptionalURL(a.DiscoveryURL)),
		yamlfile.At("jwks_uri", checkOptionalURL(a.JWKSURI)),
	)
}

// An AnchorKey is written as the key part of an AID, or as a JWK in a string.
type AnchorKey struct{ Key keys.PublicKey }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (k *AnchorKey) UnmarshalText(text []byte) (err error) {
	if strings.HasPrefix(string(text), "{") {
		k.Key, err = keys.ParseJWK(text)
		return err
	}
	aid, err := aidOfKey(string(text))
	k.Key = aid.Key()
	return err
}

func aidOfKey(encoded string) (identity.AID, error) {
	prefix := "aid:pubkey:"
	encoded = trimPasted(encoded)
	if len(encoded) == 44 {
		prefix += "p256:"
	}
	aid, err := identity.ParseAID(prefix + encoded)
	if err != nil {
		return aid, fmt.Errorf("%.64q is not a public key in base64url: 43 characters for Ed25519, or 44 for P-256", encoded)
	}
	return aid, nil
}

// A PinnedKey is a peer as AITP's specification writes one.
type PinnedKey struct {
	Subject             string   `yaml:"subject"`
	PublicKey           string   `yaml:"public_key"`
	AllowedCapabilities []string `yaml:"allowed_capabilities"`
}

// Check implements [yamlfile.Checker].
func (p *PinnedKey) Check() error {
	_, err := aidOfKey(p.PublicKey)
	return firstOf(
		yamlfile.At("subject", CheckSubject(p.Subject)),
		yamlfile.At("public_key", err),
		yamlfile.At("allowed_capabilities", checkCapabilities(p.AllowedCapabilities)),
	)
}

var notInName = regexp.MustCompile(`[^a-z0-9_-]+`)

// withPinnedKeys returns peers with one more for each pinned key, named after its subject where
// that is possible.
func withPinnedKeys(peers []Peer, pinnedKeys []PinnedKey) []Peer {
	taken := map[string]bool{}
	for _, peer := range peers {
		taken[peer.Name] = true
	}
	for i, pinned := range pinnedKeys {
		name := strings.Trim(notInName.ReplaceAllString(strings.ToLower(pinned.Subject), "-"), "-")
		if origin.CheckName(name) != nil || taken[name] {
			name = fmt.Sprint("pinned-", i+1)
		}
		taken[name] = true
		aid, _ := aidOfKey(pinned.PublicKey)
		peers = append(peers, Peer{Name: name, AID: aid.String(), Subject: pinned.Subject, Allow: pinned.AllowedCapabilities})
	}
	return peers
}

func checkAnchors(anchors []Anchor, offline bool) error {
	if len(anchors) > maxAnchors {
		return fmt.Errorf("there are more than %d", maxAnchors)
	}
	for i, anchor := range anchors {
		if slices.ContainsFunc(anchors[:i], func(a Anchor) bool { return a.Issuer == anchor.Issuer }) {
			return fmt.Errorf("%s is listed twice", anchor.Issuer)
		}
		if offline && anchor.Keys == nil {
			return fmt.Errorf("offline is set, so %s needs its keys", anchor.Issuer)
		}
	}
	return nil
}

var plainText = safetext.NewPattern(255, `^[!#-\[\]-~]([ !#-\[\]-~]*[!#-\[\]-~])?$`)

// CheckSubject reports why a subject cannot be told to the agent in a header.
func CheckSubject(subject string) error {
	if !plainText.MatchString(subject) {
		return fmt.Errorf("%.64q is not a subject: 1 to 255 characters of ASCII, without quotes or backslashes", subject)
	}
	return nil
}

// checkIssuer leaves an issuer as it is written, since it is compared exactly.
func checkIssuer(issuer string) error {
	if !plainText.MatchString(issuer) || strings.ContainsAny(issuer, " ?#") || checkOptionalURL(issuer) != nil {
		return fmt.Errorf("%.64q is not an issuer: an https:// URL without a query", issuer)
	}
	return nil
}

func checkOptionalURL(url string) error {
	if o, _, err := origin.Split(url); url != "" && (err != nil || o.Scheme != "https") {
		return fmt.Errorf("%.64q is not an https:// URL", url)
	}
	return nil
}

func (p *Peer) checkOIDC() error {
	switch {
	case p.Issuer == "" && (p.OtherSubjects != nil || p.Subject != "" && p.AID == ""):
		return errors.New("a subject needs its issuer")
	case p.Issuer == "" && p.Subject == "":
		return nil
	case p.Issuer == "":
		return yamlfile.At("subject", CheckSubject(p.Subject))
	case p.AID != "":
		return errors.New("a peer is known by its aid or by its issuer and subject, not by both")
	case len(p.OtherSubjects) > maxEndpoints:
		return fmt.Errorf("a peer has at most %d other subjects", maxEndpoints)
	}
	var err error
	for _, subject := range p.Subjects() {
		err = cmp.Or(err, CheckSubject(subject))
		if strings.Contains(strings.TrimSuffix(subject, "*"), "*") {
			err = fmt.Errorf("%.64q has a * that is not last", subject)
		}
	}
	return firstOf(yamlfile.At("issuer", checkIssuer(p.Issuer)), yamlfile.At("subject", err))
}

// Subjects returns each subject, or prefix that ends in *, of an OIDC peer.
func (p *Peer) Subjects() []string { return append([]string{p.Subject}, p.OtherSubjects...) }
