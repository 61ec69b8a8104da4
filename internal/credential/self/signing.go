package self

import (
	"cmp"
	"context"
	"time"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
)

const (
	agentTokenLife   = time.Hour
	neotomaTokenLife = 5 * time.Minute
)

// StableKeys are the Ed25519 keys that outside services know us by, one for
// each profile that needs one. The key of aauth signs tokens, and no request.
// They outlast a rotation of the root, and cost a TPM nothing.
type StableKeys map[string]*keys.PrivateKey

func deriveStableKeys(id *keystore.Identity) (_ StableKeys, err error) {
	stable := StableKeys{}
	for _, profile := range []string{config.SignHWK, config.SignJWKSURI, config.SignAAuth, config.SignNeotoma, config.SignWebBotAuth, config.SignTenant} {
		// Others have registered these keys, so the label can never change.
		if stable[profile], err = id.Derive([]byte("parley http signatures: " + profile)); err != nil {
			return nil, err
		}
	}
	return stable, nil
}

// KnownKey returns the durable key behind our signatures for a service.
func (s *Self) KnownKey(service *config.Service) keys.PublicKey {
	if key := s.Stable[service.Profile()]; key != nil && !service.Attest && service.Provider.IsZero() {
		return key.Public()
	}
	return s.Current().AID.Key()
}

// AgentName returns the iss and sub of the agent tokens that we issue under a name.
func (s *Self) AgentName(cfg *config.Config, name string) (issuer, subject string) {
	o := cmp.Or(cfg.KeyOrigin(), s.Origin)
	return o.String(), "aauth:" + name + "@" + o.Hostname()
}

func (s *Self) agentGrant(cfg *config.Config, name string, key keys.PublicKey, now time.Time, life time.Duration) sigkey.AgentGrant {
	issuer, subject := s.AgentName(cfg, name)
	return sigkey.AgentGrant{
		Binding: attest.Binding{Key: key, Issuer: issuer, Subject: subject, IssuedAt: now.Unix()},
		Life:    life, Published: !cfg.KeyOrigin().IsZero(),
	}
}

// IssueAgentToken is our word as a provider that key signs for the agent of that name.
func (s *Self) IssueAgentToken(cfg *config.Config, name string, key keys.PublicKey, life time.Duration) (string, error) {
	return s.agentGrant(cfg, name, key, s.Now(), life).Sign(s.Stable[config.SignAAuth])
}

type tokenKind struct {
	profile  string
	attested bool
	issuer   origin.Origin
}

// AgentToken returns a token of our own issuing, for a service that takes aauth
// or neotoma, with the key that it names.
func (g *Generation) AgentToken(ctx context.Context, cfg *config.Config, service *config.Service) (*RequestKey, error) {
	kind := tokenKind{service.Sign, service.Attest, cfg.KeyOrigin()}
	value, ok := g.agentTokens.Load(kind)
	if !ok {
		value, _ = g.agentTokens.LoadOrStore(kind, cache.NewExpiring(g.self.Now, func(now time.Time) (*RequestKey, time.Time, error) {
			if kind.profile == config.SignNeotoma {
				key, err := g.signNeotomaToken(cfg, kind.attested, now)
				return key, now.Add(neotomaTokenLife), err
			}
			key, err := g.signAgentToken(cfg)
			return key, now.Add(agentTokenLife), err
		}))
	}
	return value.(*cache.Expiring[*RequestKey]).Get(ctx)
}

func (g *Generation) signAgentToken(cfg *config.Config) (*RequestKey, error) {
	key, err := keys.Generate(keys.Ed25519)
	if err != nil {
		return nil, err
	}
	jwt, err := g.self.IssueAgentToken(cfg, g.Name, key.Public(), agentTokenLife)
	return &RequestKey{key, jwt}, err
}

// signNeotomaToken has one key sign both the token and the requests.
func (g *Generation) signNeotomaToken(cfg *config.Config, attested bool, now time.Time) (_ *RequestKey, err error) {
	var key keys.Signer = g.self.Stable[config.SignNeotoma]
	if attested {
		key = g.Root
	}
	grant := g.self.agentGrant(cfg, g.Name, key.Public(), now, neotomaTokenLife)
	if attested {
		if grant.Attestation, err = g.Certify(grant.Binding); err != nil {
			return nil, err
		} else if grant.Attestation == nil {
			return nil, fault.ConfigInvalid.Errorf("the service has `attest`, and the root key has no attestation").
				WithRemedy("Keep the key in a TPM and run `parley key attest`, or leave `attest` out.")
		}
	}
	jwt, err := grant.Sign(key)
	return &RequestKey{key, jwt}, err
}
