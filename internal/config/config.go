// Package config reads parley.yaml, fills in its defaults and checks it.
//
// Start with [Config] and [Load]. Each section of the file has a type, whose Check method
// validates it and normalizes its values. docs/extend.md lists the steps to add a setting.
package config

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/textfile"
	"github.com/parley-agents/parley/internal/config/yamlfile"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/state/redisstore"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// MaxClockSkew is the most that clock_skew can be.
const MaxClockSkew = 5 * time.Minute

// DefaultListen is the listener's address unless one is set.
const DefaultListen = "127.0.0.1:8443"

// A Config is never changed once it is loaded.
type Config struct {
	Name        string        `yaml:"name"`
	Listen      string        `yaml:"listen"`
	URL         origin.Origin `yaml:"url"`
	Upstream    Upstream      `yaml:"upstream"`
	TLS         TLS           `yaml:"tls"`
	HTTP3       Switch        `yaml:"http3"`
	CA          []string      `yaml:"ca"`
	Offers      []string      `yaml:"offers"`
	ClockSkew   Duration      `yaml:"clock_skew"`
	Limits      Limits        `yaml:"limits"`
	Socket      Socket        `yaml:"socket"`
	Peers       []Peer        `yaml:"peers"`
	Routes      []Route       `yaml:"routes"`
	Services    []Service     `yaml:"services"`
	Attestation Attestation   `yaml:"attestation"`
	P2P         *P2P          `yaml:"p2p"`
	// Monitor is the address for health probes and metrics.
	Monitor string `yaml:"monitor"`
	// PrivateHosts may be fetched from when a caller supplies the URL, though their addresses are private.
	PrivateHosts []string `yaml:"private_hosts"`

	// KeyURL is where verifiers find our key sets, if not at URL.
	KeyURL        origin.Origin  `yaml:"key_url"`
	AgentProvider *AgentProvider `yaml:"agent_provider"`

	OIDC         *OIDC             `yaml:"oidc"`
	TrustAnchors []Anchor          `yaml:"trust_anchors"`
	PinnedKeys   []PinnedKey       `yaml:"pinned_keys"`
	Attribution  Attribution       `yaml:"attribution"`
	Signatures   Signatures        `yaml:"signatures"`
	Tenants      Tenants           `yaml:"tenants"`
	Store        redisstore.Server `yaml:"store" blank:"refuse"`
	ForwardAuth  *ForwardAuth      `yaml:"forward_auth"`
	// Offline fetches no issuer's keys.
	Offline bool `yaml:"offline" blank:"refuse"`

	AIP                  identity.AIP `yaml:"aip"`
	RequireAIP           bool         `yaml:"require_aip" blank:"refuse"`
	MinimumPolicyProfile string       `yaml:"minimum_policy_profile" blank:"refuse"`
	AdvancedPolicy       bool         `yaml:"advanced_policy"`
	AllowEphemeralGrants bool         `yaml:"allow_ephemeral_grants" blank:"refuse"`
	// TokenHosts may serve tokens by reference, besides the hosts of peers.
	TokenHosts []string `yaml:"token_hosts"`

	// Certificate is the pair that TLS names, if it names one.
	Certificate *tls.Certificate `yaml:"-"`
	// Roots holds the system's roots and those of CA. It is nil without CA.
	Roots *x509.CertPool `yaml:"-"`
	// Files are those that were read, to be watched for changes.
	Files []string `yaml:"-"`
	// Empty says that there was no file, or no setting in it.
	Empty bool `yaml:"-"`
	// Outdated says why [Reload] kept the earlier content of a file that the configuration names.
	Outdated error `yaml:"-"`

	contents map[string][]byte // of those files, by path
}

// Limits are the bounds that a user may need to change.
type Limits struct {
	Body Size `yaml:"body"`
	// Log is for both files of the decision log together.
	Log Size `yaml:"log"`
	// Strangers is how many connections each listener keeps for callers that are not trusted, or not yet.
	Strangers int `yaml:"strangers"`
}

// TLS is the listener's certificate. Without one, the listener makes its own, which the root key authenticates.
type TLS struct {
	Off  bool   `yaml:"-"`
	Cert string `yaml:"cert"`
	Key  string `yaml:"key"`
}

// UnmarshalText reads `tls: off`.
func (t *TLS) UnmarshalText(text []byte) error {
	if string(text) != "off" {
		return errors.New("write `off`, or {cert: FILE, key: FILE}")
	}
	t.Off = true
	return nil
}

// Check implements [yamlfile.Checker].
func (t *TLS) Check() error {
	if t.Cert == "" || t.Key == "" {
		return errors.New("tls needs both cert and key")
	}
	return nil
}

// Flags are the settings of the command line, which win over the file's.
type Flags struct{ Name, Listen, URL, Upstream string }

// Load reads the file at path, or starts from the defaults if path is "".
// Files that it names are found relative to it.
func Load(path string, flags Flags) (*Config, error) { return Reload(path, flags, &Config{}) }

// Reload is [Load] for a daemon that has a configuration in force. If a
// certificate, key or card has gone bad since, its earlier content is used, so
// that the other changes still take effect.
func Reload(path string, flags Flags, inForce *Config) (*Config, error) {
	c := &Config{
		ClockSkew: Duration(time.Minute), Limits: Limits{Body: 64 << 20, Log: 64 << 20, Strangers: 512}, AllowEphemeralGrants: true, Empty: true,
		Signatures:  Signatures{AgentTokenMaxAge: Duration(5 * time.Minute)},
		Attestation: Attestation{RevocationCache: Duration(attest.DefaultCacheTime)},
		Tenants:     Tenants{MaxWindow: Duration(480 * time.Second)},
	}
	if path != "" {
		text, err := textfile.Read(path)
		if err != nil {
			return nil, fault.ConfigInvalid.Errorf("%w", err)
		}
		c.Files, c.Empty = []string{path}, yamlfile.IsEmpty(text)
		if err = yamlfile.Decode(text, c); err == nil {
			c.Peers = withPinnedKeys(c.Peers, c.PinnedKeys)
			err = firstOf(c.resolvePaths(filepath.Dir(path)), c.readFiles(filepath.Dir(path), inForce.contents))
		}
		if c.Outdated != nil {
			c.Outdated = fault.ConfigInvalid.Errorf("%s: %w", path, c.Outdated)
		}
		if err != nil {
			return nil, fault.ConfigInvalid.Errorf("%s: %w", path, err)
		}
	}
	if err := c.apply(flags); err != nil {
		return nil, fault.ConfigInvalid.Errorf("--%w", err).WithRemedy("See `parley run --help`.")
	}
	if err := firstOf(c.checkPlainListener(), c.checkSigning()); err != nil {
		return nil, fault.ConfigInvalid.Errorf("%w", err)
	}
	return c, nil
}

func (c *Config) apply(f Flags) error {
	c.Name, c.Listen = cmp.Or(f.Name, c.Name), cmp.Or(f.Listen, c.Listen)
	if f.URL != "" {
		if err := c.URL.UnmarshalText([]byte(f.URL)); err != nil {
			return yamlfile.At("url", err)
		}
	}
	if f.Upstream != "" {
		if err := c.Upstream.UnmarshalText([]byte(f.Upstream)); err != nil {
			return yamlfile.At("upstream", err)
		}
	}
	return c.Check()
}

// Check implements [yamlfile.Checker].
func (c *Config) Check() error {
	if c.Name != "" {
		if err := origin.CheckName(c.Name); err != nil {
			return yamlfile.At("name", err)
		}
	}
	if err := c.ClockSkew.checkRange(time.Second, MaxClockSkew); err != nil {
		return yamlfile.At("clock_skew", err)
	}
	if c.Limits.Log < 16<<10 {
		return yamlfile.At("limits", errors.New("log is at least 16KiB"))
	}
	if c.Limits.Strangers < 64 || c.Limits.Strangers > 65536 {
		return yamlfile.At("limits", errors.New("strangers is from 64 to 65536"))
	}
	return firstOf(
		yamlfile.At("url", checkEndpoint(c.URL)),
		yamlfile.At("listen", checkListen(c.Listen)),
		yamlfile.At("monitor", checkListen(c.Monitor)),
		yamlfile.At("offers", checkCapabilities(c.Offers)),
		yamlfile.At("routes", checkRoutes(c.Routes)),
		yamlfile.At("routes", c.Tenants.checkRoutes(c.Routes, c.RequireAIP)),
		yamlfile.At("socket", checkCapabilities(c.Socket.IssueScope)),
		yamlfile.At("trust_anchors", checkAnchors(c.TrustAnchors, c.Offline)),
		c.checkAIP(),
	)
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

func checkListen(address string) error {
	if address == "" {
		return nil
	}
	_, port, err := net.SplitHostPort(address)
	if _, errPort := strconv.ParseUint(port, 10, 16); err != nil || errPort != nil {
		return fmt.Errorf("%.64q is not HOST:PORT or :PORT", address)
	}
	return nil
}

// checkPlainListener keeps a plain HTTP address on a network from being published.
func (c *Config) checkPlainListener() error {
	if c.URL.Scheme == "http" && !c.TLS.Off {
		return errors.New("url is http://, but the listener speaks TLS; use https://, or set `tls: off`")
	}
	if !c.TLS.Off || !c.URL.IsZero() || c.Listen == "" {
		return nil
	}
	if host, _, _ := net.SplitHostPort(c.Listen); !(origin.Origin{Authority: net.JoinHostPort(host, "1")}).IsLoopback() {
		return errors.New("`tls: off` on a network needs `url`, the https:// origin of what terminates TLS")
	}
	return nil
}

func checkCapabilities(list []string) error {
	for _, c := range list {
		if err := capability.Check(c); err != nil {
			return err
		}
	}
	return nil
}

// FetchPolicy returns the rules for fetching a URL that someone else chose. The hosts
// of the written URLs, which must come from the operator, may have private addresses.
func (c *Config) FetchPolicy(written ...string) fetch.Policy {
	policy := fetch.Policy{Roots: c.Roots, PrivateHosts: slices.Clip(c.PrivateHosts)}
	for _, url := range written {
		if o, _, err := origin.Split(url); err == nil {
			policy.PrivateHosts = append(policy.PrivateHosts, o.Hostname())
		}
	}
	return policy
}
