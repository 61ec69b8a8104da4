package outbound

import (
	"crypto/ed25519"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/keys"
)

// Known is what the operator of a service must be told, to recognise our signatures.
type Known struct {
	// Key is the durable key.
	Key keys.PublicKey
	// As is a thumbprint URN, an origin or a tenant's key id; or, with Subject, a
	// token's iss. It is empty where a provider names us.
	As, Subject string
	// Raw is Key as a tenant's registry has it.
	Raw []byte
}

// KnownTo describes us to a service.
func (c *Client) KnownTo(cfg *config.Config, service *config.Service) Known {
	k := Known{Key: c.self.KnownKey(service)}
	switch service.Profile() {
	case config.SignJKTJWT, config.SignHWK:
		k.As = sigkey.ThumbprintURN(k.Key)
	case config.SignJWKSURI, config.SignWebBotAuth:
		k.As = cfg.KeyOrigin().String()
	case config.SignTenant:
		k.As, k.Raw = tenantKeyID(service, k.Key), rawKey(k.Key)
	default:
		if service.Provider.IsZero() {
			k.As, k.Subject = c.self.AgentName(cfg, c.self.Name)
		}
	}
	return k
}

// rawKey is for a stable key, which is Ed25519.
func rawKey(key keys.PublicKey) []byte { return key.Crypto().(ed25519.PublicKey) }
