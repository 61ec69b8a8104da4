package config

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"time"

	"github.com/parley-agents/parley/internal/base/safetext"
	"github.com/parley-agents/parley/internal/config/yamlfile"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
)

// KeyActive is the one status under which a tenant's key is accepted.
const KeyActive = "ACTIVE"

// tenantName is a tenant's or a key's id, which the agent gets in a header.
var tenantName = safetext.NewPattern(256, `^[!-~]+$`)

// Tenants is the registry of the tenant profile.
type Tenants struct {
	// Hosts gives each authority its tenant.
	Hosts map[string]string `yaml:"hosts"`
	Keys  []TenantKey       `yaml:"keys"`
	// MaxWindow bounds the time from a signature's creation to its expiry.
	MaxWindow Duration `yaml:"max_window"`

	// byID has the keys by their id, and then by their tenant.
	byID map[string]map[string]*TenantKey
}

// A TenantKey has the members that the profile gives it.
type TenantKey struct {
	Tenant string `yaml:"tenantId"`
	ID     string `yaml:"keyId"`
	Status string `yaml:"status"`
	Base64 string `yaml:"publicKeyBase64"`

	Verifier *keys.Verifier `yaml:"-"`
}

// Key returns a tenant's key or nil, and whether any tenant has one with that id.
func (t *Tenants) Key(tenant, id string) (key *TenantKey, known bool) {
	return t.byID[id][tenant], t.byID[id] != nil
}

// Check implements [yamlfile.Checker].
func (t *Tenants) Check() error {
	return firstOf(
		yamlfile.At("max_window", t.MaxWindow.checkRange(time.Second, time.Hour)),
		yamlfile.At("hosts", t.normalizeHosts()),
		yamlfile.At("keys", t.indexKeys()),
	)
}

func (t *Tenants) normalizeHosts() error {
	hosts := make(map[string]string, len(t.Hosts))
	for host, tenant := range t.Hosts {
		o, err := origin.New("https", host)
		if err = firstOf(err, checkTenantName(tenant)); err != nil {
			return err
		}
		if hosts[o.Authority] != "" {
			return fmt.Errorf("%s appears twice", o.Authority)
		}
		hosts[o.Authority] = tenant
	}
	t.Hosts = hosts
	return nil
}

func (t *Tenants) indexKeys() error {
	t.byID = map[string]map[string]*TenantKey{}
	for i, key := range t.Keys {
		if same, known := t.Key(key.Tenant, key.ID); same != nil {
			return fmt.Errorf("%s has two keys named %s", key.Tenant, key.ID)
		} else if !known {
			t.byID[key.ID] = map[string]*TenantKey{}
		}
		t.byID[key.ID][key.Tenant] = &t.Keys[i]
	}
	return nil
}

// Check implements [yamlfile.Checker].
func (k *TenantKey) Check() error {
	if k.Status == "" {
		return errors.New("a key needs a status, such as " + KeyActive)
	}
	return firstOf(
		yamlfile.At("tenantId", checkTenantName(k.Tenant)),
		yamlfile.At("keyId", checkTenantName(k.ID)),
		yamlfile.At("status", oneOf(k.Status, KeyActive, "INACTIVE", "DISABLED", "SUSPENDED", "EXPIRED", "REVOKED")),
		yamlfile.At("publicKeyBase64", k.decode()),
	)
}

func (k *TenantKey) decode() error {
	raw, err := base64.RawStdEncoding.DecodeString(trimPasted(k.Base64))
	if err != nil || len(raw) != ed25519.PublicKeySize {
		return errors.New("give the 32 bytes of an Ed25519 public key, in standard base64")
	}
	public, err := keys.FromCrypto(ed25519.PublicKey(raw))
	if err == nil {
		k.Verifier = public.Verifier()
	}
	return err
}

func checkTenantName(name string) error {
	if !tenantName.MatchString(name) {
		return fmt.Errorf("%.64q is not an id of 1 to 256 ASCII characters without spaces", name)
	}
	return nil
}

// checkTenancy refuses what a tenant's signature could never satisfy.
func (r *Route) checkTenancy() error {
	switch {
	case r.Access != AccessTenant && r.Tags != nil:
		return yamlfile.At("tags", errors.New("only a route with `access: tenant` has tags"))
	case r.Access != AccessTenant:
		return nil
	case r.Capability != "" || r.Protocol != "" || r.RequireAIP:
		return yamlfile.At("access", errors.New("a tenant holds no grant or token, so its route has no capability, protocol or require_aip"))
	case r.Tags != nil && len(r.Tags) == 0:
		return yamlfile.At("tags", errors.New("the list is empty; leave tags out to accept any"))
	}
	return nil
}

func (t *Tenants) checkRoutes(routes []Route, requireAIP bool) error {
	for _, r := range routes {
		if r.Access == AccessTenant && len(t.Hosts) == 0 {
			return fmt.Errorf("%s is for tenants, and tenants.hosts names none", r.Path)
		}
		if r.Access == AccessTenant && requireAIP {
			return fmt.Errorf("%s is for tenants, who hold no token; set require_aip on the other routes instead", r.Path)
		}
	}
	return nil
}
