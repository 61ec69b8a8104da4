package service

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"net/http"
	"strconv"
	"strings"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/outbound/sign"
	"github.com/parley-agents/parley/keys"
)

const defaultTag = "parley"

// profile returns how to sign for s, and puts any AIP token in header. Only
// jkt-jwt can prove that we hold that token; the others just carry it.
func (s *Service) profile(ctx context.Context, aipToken string, header http.Header) (sign.Profile, error) {
	if s.entry.Profile() == config.SignJKTJWT {
		return s.client.Signer.AddToken(ctx, aipToken, header)
	}
	sign.CarryToken(aipToken, header)
	key := s.client.ServiceKeys.Signer(s.entry.Sign)
	at := strconv.Quote(s.cfg.KeyOrigin().String())
	switch s.entry.Sign {
	case config.SignHWK:
		x := base64.RawURLEncoding.EncodeToString(rawKey(key.Public()))
		return sign.Profile{Signer: key, Key: sign.Label + `=hwk;alg="Ed25519";kty="OKP";crv="Ed25519";x="` + x + `"`}, nil
	case config.SignJWKSURI:
		return sign.Profile{Signer: key, Key: sign.Label + "=jwks_uri;id=" + at + `;dwk="` + sigkey.AgentDocument + `";kid="` + key.Public().Thumbprint() + `"`}, nil
	case config.SignWebBotAuth:
		return webBotAuth(key, at, s.entry.Dialect == config.DialectBareAgent), nil
	case config.SignTenant:
		return sign.Profile{Signer: key, Expires: true, KeyID: tenantKeyID(&s.entry, key.Public()), Tag: cmp.Or(s.entry.Tag, defaultTag)}, nil
	}
	token, err := s.agentToken(ctx)
	if err != nil {
		return sign.Profile{}, err
	}
	return sign.Profile{Signer: token.Signer, Key: sign.Label + `=jwt;jwt="` + token.JWT + `"`}, nil
}

func (s *Service) agentToken(ctx context.Context) (*keystore.RequestKey, error) {
	if s.entry.Provider.IsZero() {
		return s.client.ServiceKeys.AgentToken(ctx, s.cfg, &s.entry)
	}
	return s.client.provider(s.entry.Provider).token.Get(ctx)
}

func webBotAuth(key keys.Signer, quotedOrigin string, bare bool) sign.Profile {
	var nonce [64]byte // Cloudflare's library knows no other length
	rand.Read(nonce[:])
	p := sign.Profile{
		Signer: key, Agent: sign.Label + "=" + quotedOrigin, AgentComponent: `signature-agent;key="` + sign.Label + `"`,
		Expires: true, KeyID: key.Public().Thumbprint(), Tag: httpsig.SchemeWebBotAuth, Nonce: base64.StdEncoding.EncodeToString(nonce[:]),
	}
	if bare {
		p.Agent, p.AgentComponent = quotedOrigin, "signature-agent"
	}
	return p
}

func tenantKeyID(service *config.Service, key keys.PublicKey) string {
	return cmp.Or(service.KeyID, key.Thumbprint())
}

// signInDialect signs with the changes that the service's verifier needs.
func (s *Service) signInDialect(p sign.Profile, call *sign.Call, header http.Header) error {
	to := s.entry.URL
	derived := sign.ServiceComponents(to, call.Target)
	switch s.entry.Dialect {
	case config.DialectKeyID:
		p.KeyID = p.Signer.Public().Thumbprint()
	case config.DialectPyAAuth:
		derived = []string{"@method", "@authority", "@path"}
		if _, query, _ := strings.Cut(call.Target, "?"); query != "" {
			derived = append(derived, "@query")
		}
	}
	err := s.client.Signer.SignAs(p, call, to, header, derived)
	if err == nil && s.entry.Dialect == config.DialectPyAAuth {
		header.Set("Signature", sign.Label+"="+toBase64URL.Replace(strings.TrimPrefix(header.Get("Signature"), sign.Label)))
	}
	return err
}

var toBase64URL = strings.NewReplacer("+", "-", "/", "_", "=", "")

// Known is what the operator of a service must be told in order to recognise our signatures.
type Known struct {
	// Key is the long-lived key.
	Key keys.PublicKey
	// As is a thumbprint URN, an origin or a tenant's key id. With Subject, it is a
	// token's iss. It is empty if a provider names us.
	As, Subject string
	// Raw is Key in the form that a tenant's registry has.
	Raw []byte
}

// KnownTo describes us to a service.
func (c *Client) KnownTo(cfg *config.Config, service *config.Service) Known {
	k := Known{Key: c.ServiceKeys.KnownKey(service)}
	switch service.Profile() {
	case config.SignJKTJWT, config.SignHWK:
		k.As = sigkey.ThumbprintURN(k.Key)
	case config.SignJWKSURI, config.SignWebBotAuth:
		k.As = cfg.KeyOrigin().String()
	case config.SignTenant:
		k.As, k.Raw = tenantKeyID(service, k.Key), rawKey(k.Key)
	default:
		if service.Provider.IsZero() {
			k.As, k.Subject = c.ServiceKeys.AgentName(cfg, c.Keys.Load().Name)
		}
	}
	return k
}

// rawKey is for the key of a profile, which is always Ed25519.
func rawKey(key keys.PublicKey) []byte { return key.Crypto().(ed25519.PublicKey) }
