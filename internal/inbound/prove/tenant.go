package prove

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// maxNonce bounds a key in Redis.
const maxNonce = 1024

var tenantProfile = profile{covers: []string{"@authority", "@path"}}

// tenantAlgorithms is the profile's allowlist. Visa TAP writes the capital.
var tenantAlgorithms = []string{"ed25519", "Ed25519"}

// tenantCodes gives the profile's own name to each refusal by the shared checks.
var tenantCodes = map[fault.Code]fault.Code{
	fault.InvalidInput:         fault.TenantMissingComponent,
	fault.ClockSkew:            fault.TenantTimestampInvalid,
	fault.SignatureExpired:     fault.TenantTimestampInvalid,
	fault.SignatureInvalid:     fault.TenantInvalidSignature,
	fault.UnsupportedAlgorithm: fault.TenantInvalidSignature,
	fault.DigestMismatch:       fault.TenantInvalidSignature,
	fault.ReplayDetected:       fault.TenantReplayDetected,
}

// InTenantTerms gives a refusal the code that the tenant profile has for it.
func InTenantTerms(err error) error {
	if code, ok := tenantCodes[fault.CodeOf(err)]; ok {
		return code.Errorf("%s", fault.From(err).Reason())
	}
	return err
}

// A tenantCall is a request with the one signature that it is judged by.
type tenantCall struct {
	*Signature
	req *Request
	cfg *config.Config
	// verifier has the origin that Host names. It is one of the operator's if tenant is set.
	verifier
	tenant string
}

func (v verifier) tenantCall(cfg *config.Config, req *Request) (c tenantCall, err error) {
	v.origin, _ = origin.New(v.origin.Scheme, req.Host)
	c = tenantCall{req: req, cfg: cfg, verifier: v, tenant: cfg.Tenants.Hosts[v.origin.Authority]}
	if c.Signature, err = selectTenantSignature(&cfg.Tenants, c.tenant, req); err == nil {
		c.profile = profile{covers: tenantProfile.covers, life: time.Duration(cfg.Tenants.MaxWindow)}
		err = c.checkParameters()
	}
	return c, err
}

// proveTenant costs one signature check. It looks at no other evidence.
func (v verifier) proveTenant(s *trust.Snapshot, req *Request) (Proof, error) {
	c, err := v.tenantCall(s.Config, req)
	if err != nil {
		return Proof{}, err
	}
	key, errKey := c.activeKey()
	if err := cmp.Or(c.checkComponents(), c.checkWindow(), errKey); err != nil {
		return Proof{}, err
	}
	if err := c.checkSignature(key); err != nil {
		return Proof{}, err
	}
	c.record = replay.Entry{Tenant: c.tenant, Owner: key.ID, Value: c.Nonce, Trusted: true, Made: c.Created, Until: c.Expires}
	tenant := &policy.Tenant{Name: c.tenant, KeyID: key.ID, Key: key.Verifier.Public()}
	return Proof{Caller: policy.Caller{Tenant: tenant}, Signature: c.Signature, Origin: c.origin}, nil
}

// explainTenant takes the steps of proveTenant, and goes on past a failure.
func (v verifier) explainTenant(s *trust.Snapshot, req *Request) *Explanation {
	c, err := v.tenantCall(s.Config, req)
	e := &Explanation{Origin: c.origin, At: v.now, Scheme: config.AccessTenant, Steps: []Step{{Name: "coverage", Err: err}}}
	if err == nil {
		base, _ := c.Base(c.asSigned(req)) // the signature's step reports a failure
		key, errKey := c.activeKey()
		signature := Step{Name: "signature", Skipped: "there is no key"}
		if errKey == nil {
			signature = Step{Name: "signature", Err: c.checkSignature(key)}
		}
		e.Base, e.Steps = string(base), []Step{
			{Name: "clock", Err: c.checkWindow()}, {Name: "coverage", Err: c.checkComponents()}, digestStep(req, c.Signature),
			{Name: "key", Err: errKey}, signature, {Name: "replay", Skipped: "a tenant's nonce is tested only by spending it"},
		}
	}
	for i := range e.Steps {
		e.Steps[i].Err = InTenantTerms(e.Steps[i].Err)
	}
	return e
}

// selectTenantSignature chooses by key and tag, since a CDN may have added a
// signature of its own. If none fits, it returns the closest, which is then refused.
func selectTenantSignature(registry *config.Tenants, tenant string, req *Request) (*Signature, error) {
	if req.Header["Signature-Input"] == nil || req.Header["Signature"] == nil {
		return nil, fault.TenantMissingComponent.Errorf("the call lacks Signature-Input or Signature")
	}
	signatures, err := httpsig.Parse(req.Header)
	if bad, ok := errors.AsType[parameterError](err); ok && (bad.Parameter() == "created" || bad.Parameter() == "expires") {
		return nil, fault.TenantTimestampInvalid.Errorf("%w", bad)
	} else if err != nil {
		return nil, err
	}
	fit := func(sig *httpsig.Signature) int {
		if key, _ := registry.Key(tenant, sig.KeyID); key == nil {
			return 0
		} else if key.Status != config.KeyActive || !acceptsTag(req.Route, sig.Tag) {
			return 1
		}
		return 2
	}
	return &Signature{Signature: slices.MaxFunc(signatures, func(a, b *httpsig.Signature) int { return cmp.Compare(fit(a), fit(b)) })}, nil
}

// A parameterError names a parameter that has the wrong type.
type parameterError interface {
	error
	Parameter() string
}

func acceptsTag(route *config.Route, tag string) bool {
	return route.Tags == nil || slices.Contains(route.Tags, tag)
}

func (c tenantCall) checkParameters() error {
	names := [...]string{"keyid", "alg", "created", "expires", "nonce", "tag"}
	missing := [...]bool{c.KeyID == "", c.Alg == "", c.Created.IsZero(), c.Expires.IsZero(), c.Nonce == "", c.Tag == ""}
	if i := slices.Index(missing[:], true); i >= 0 {
		return fault.TenantMissingComponent.Errorf("the signature has no %s parameter", names[i])
	}
	return nil
}

func (c tenantCall) checkComponents() error {
	err := c.checkCoverage(c.req, false)
	if err == nil && c.Covers("content-digest") && c.req.Header["Content-Digest"] == nil {
		return fault.TenantMissingComponent.Errorf("the call has no Content-Digest")
	}
	return err
}

func (c tenantCall) checkWindow() error {
	switch window := c.Expires.Sub(c.Created); {
	case window <= 0 || window > c.life:
		return fault.TenantTimestampInvalid.Errorf("expires is %s after created, and must be from 1s to %s", window, c.life)
	case c.now.After(c.Expires):
		return fault.TenantTimestampInvalid.Errorf("the signature expired %s ago", c.now.Sub(c.Expires).Round(time.Second))
	}
	return c.checkTime(c.now, time.Duration(c.cfg.ClockSkew))
}

func (c tenantCall) checkSignature(key *config.TenantKey) error {
	switch {
	case len(c.Nonce) > maxNonce:
		return fault.TenantInvalidSignature.Errorf("the nonce is longer than %d bytes", maxNonce)
	case !slices.Contains(tenantAlgorithms, c.Alg):
		return fault.TenantInvalidSignature.Errorf("the algorithm %.32q is not allowed", c.Alg)
	case !acceptsTag(c.req.Route, c.Tag):
		return fault.TenantInvalidSignature.Errorf("the route %s does not list the tag %.64q", c.req.Route.Path, c.Tag)
	}
	_, err := c.Verify(c.asSigned(c.req), key.Verifier)
	return err
}

func (c tenantCall) activeKey() (*config.TenantKey, error) {
	if c.tenant == "" {
		return nil, fault.TenantKeyMismatch.Errorf("the host %.80q is no tenant's", c.req.Host)
	}
	return activeKey(&c.cfg.Tenants, c.tenant, c.KeyID)
}

func activeKey(registry *config.Tenants, tenant, id string) (*config.TenantKey, error) {
	key, known := registry.Key(tenant, id)
	switch {
	case !known:
		return nil, fault.TenantKeyUnavailable.Errorf("no tenant has the key %.64q", id)
	case key == nil:
		return nil, fault.TenantKeyMismatch.Errorf("the key %s is not one of %s", id, tenant)
	case key.Status != config.KeyActive:
		return nil, fault.TenantKeyUnavailable.Errorf("the key %s of %s is %s", id, tenant, key.Status)
	}
	return key, nil
}

// tenantKeyWithdrawn reports why a key that signed for a host is no longer active for it.
func tenantKeyWithdrawn(registry *config.Tenants, called origin.Origin, t *policy.Tenant) error {
	if registry.Hosts[called.Authority] != t.Name {
		return fault.TenantKeyMismatch.Errorf("%s is no longer a host of %s", called.Authority, t.Name)
	}
	key, err := activeKey(registry, t.Name, t.KeyID)
	if err == nil && key.Verifier.Public() != t.Key {
		return fault.TenantKeyUnavailable.Errorf("the key %s of %s was replaced", t.KeyID, t.Name)
	}
	return err
}
