package config

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/config/yamlfile"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/keys"
)

const (
	maxEndpoints = 16
	maxAllow     = 256
)

// A Peer is an agent that we trust, as the operator wrote it.
type Peer struct {
	Name string `yaml:"name"`
	AID  string `yaml:"aid,omitempty"`
	AIP  string `yaml:"aip,omitempty"`
	// JKT or KeyURL stands in place of AID, for a signer that makes no handshake.
	JKT    string `yaml:"jkt,omitempty"`
	KeyURL string `yaml:"key_url,omitempty"`
	// Issuer and Subject stand in place of AID. A Subject beside an AID is only told to the agent.
	Issuer        string   `yaml:"issuer,omitempty"`
	Subject       string   `yaml:"subject,omitempty"`
	OtherSubjects []string `yaml:"other_subjects,omitempty,flow"`
	Endpoints     []string `yaml:"endpoints,omitempty,flow"`
	Allow         []string `yaml:"allow,omitempty,flow"`
	MayDelegate   bool     `yaml:"may_delegate,omitempty"`
	// AITP is "0.1" for a peer that speaks that revision, and then no other.
	AITP string `yaml:"aitp,omitempty"`
	// UnsafeBarePoP allows the AITP SDKs' proof of possession, which names no
	// token or verifier, so that a third party can relay it.
	UnsafeBarePoP bool `yaml:"unsafe_bare_pop,omitempty"`
	// Bearer lets whoever has one of the peer's AIP tokens use it, and
	// UnsignedHops lets whoever has one delegate it in another's name.
	Bearer       bool `yaml:"bearer,omitempty"`
	UnsignedHops bool `yaml:"unsigned_hops,omitempty"`
	// NoFollow keeps the pin when the peer rotates its root key.
	NoFollow bool `yaml:"no_follow,omitempty" blank:"refuse"`
	// Delegate is the scope of a hop that is added to each A2A call to the peer.
	Delegate []string `yaml:"delegate,omitempty,flow"`
	// MutualAuth sends nothing before the peer has proved its aip:web identity.
	MutualAuth bool `yaml:"mutual_auth,omitempty" blank:"refuse"`
}

// Check implements [yamlfile.Checker]. It also normalizes each value.
func (p *Peer) Check() error {
	if p.AID+p.AIP+p.Issuer+p.Subject+p.JKT+p.KeyURL == "" {
		return errors.New("a peer needs an aid or an aip, which its `parley id` prints, or an issuer and a subject")
	}
	if len(p.Endpoints) > maxEndpoints || len(p.Allow) > maxAllow || len(p.Delegate) > maxAllow {
		return fmt.Errorf("a peer has at most %d endpoints and %d capabilities", maxEndpoints, maxAllow)
	}
	if len(p.Delegate) == 0 {
		p.Delegate = nil
	}
	return firstOf(
		yamlfile.At("name", origin.CheckName(p.Name)),
		yamlfile.At("aid", normalize(&p.AID, identity.ParseAID)),
		yamlfile.At("aip", normalize(&p.AIP, identity.ParseAIP)),
		yamlfile.At("aitp", p.checkAITP()),
		p.checkOIDC(),
		p.checkSigner(),
		yamlfile.At("endpoints", p.checkEndpoints()),
		yamlfile.At("allow", checkCapabilities(p.Allow)),
		yamlfile.At("delegate", checkCapabilities(p.Delegate)),
		yamlfile.At("mutual_auth", p.checkMutualAuth()),
	)
}

func (p *Peer) checkAITP() error {
	version := "aitp/" + strings.TrimPrefix(p.AITP, "aitp/")
	if p.AITP == "" || version == aitp.Version {
		p.AITP = ""
		return nil
	}
	if err := aitp.CheckVersion(version); err != nil {
		return fmt.Errorf("the revision %w", err)
	}
	if aid, err := identity.ParseAID(p.AID); err == nil && aid.Key().Algorithm() != keys.Ed25519 {
		return fmt.Errorf("%s has Ed25519 keys only", version)
	}
	p.AITP = strings.TrimPrefix(version, "aitp/")
	return nil
}

func (p *Peer) checkMutualAuth() error {
	if !p.MutualAuth {
		return nil
	}
	if len(p.Endpoints) == 0 {
		return errors.New("the peer has no endpoint to authenticate")
	}
	if slices.ContainsFunc(p.Endpoints, p2paddr.Is) {
		return errors.New("it rests on the certificate of a domain, which a multiaddress does not have")
	}
	id, _ := identity.ParseAIP(p.AIP)
	for _, endpoint := range p.Endpoints {
		o, _ := origin.Parse(endpoint)
		if err := checkMutualAuth(id, o); err != nil {
			return err
		}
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

// normalize parses an optional value, which may have been pasted, and replaces it with its
// canonical form.
func normalize[T fmt.Stringer](text *string, parse func(string) (T, error)) error {
	if *text == "" {
		return nil
	}
	value, err := parse(trimPasted(*text))
	if err == nil {
		*text = value.String()
	}
	return err
}

func (p *Peer) checkEndpoints() (err error) {
	for i, endpoint := range p.Endpoints {
		switch {
		case endpoint == "":
			return errors.New("an endpoint is empty")
		case p2paddr.Is(endpoint):
			err = normalize(&p.Endpoints[i], p2paddr.Parse)
		default:
			err = normalize(&p.Endpoints[i], parseEndpoint)
		}
		if err != nil {
			return fmt.Errorf("%.128q: %w", endpoint, err)
		}
	}
	return nil
}

func parseEndpoint(text string) (origin.Origin, error) {
	o, err := origin.Parse(text)
	return o, firstOf(err, checkEndpoint(o))
}

func checkEndpoint(o origin.Origin) error {
	if o.Scheme == "http" && !o.IsLoopback() {
		return errors.New("plain http:// is for loopback addresses only; use https://")
	}
	return nil
}

var thumbprintForm = regexp.MustCompile(`^[\w-]{43}$`)

func bareThumbprint(text string) string {
	return strings.TrimPrefix(trimPasted(text), "urn:jkt:sha-256:")
}

// checkSigner is for a peer that signs its calls and makes no handshake.
func (p *Peer) checkSigner() error {
	if p.JKT == "" && p.KeyURL == "" {
		return nil
	}
	p.JKT = bareThumbprint(p.JKT)
	switch {
	case p.JKT != "" && p.KeyURL != "" || p.AID != "" || p.Issuer != "":
		return errors.New("a peer is known by one of aid, issuer, jkt and key_url")
	case p.KeyURL != "":
		return yamlfile.At("key_url", checkIssuer(p.KeyURL))
	case !thumbprintForm.MatchString(p.JKT):
		return yamlfile.At("jkt", fmt.Errorf("%.64q is not a thumbprint of 43 characters", p.JKT))
	}
	return nil
}
