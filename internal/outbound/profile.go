package outbound

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/base64"
	"net/http"
	"strconv"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/keys"
)

const (
	// signatureLife is for the profiles that demand `expires`.
	signatureLife = 2 * time.Minute
	defaultTag    = "parley"
)

// A profile is all that one way of signing does not share with the others.
type profile struct {
	signer keys.Signer
	// key and agent are the values of Signature-Key and Signature-Agent, if it has them.
	key, agent string
	// agentComponent covers agent.
	agentComponent string
	// bounded adds `expires` and `alg`.
	bounded    bool
	keyID, tag string
	// nonce is in place of the usual one.
	nonce string
}

func jktJWT(key *self.RequestKey) profile {
	return profile{signer: key.Signer, key: httpsig.JKTJWTField(label, key.JWT)}
}

// profile returns how to sign for s, and puts any AIP token in header. Only
// jkt-jwt can prove that we hold that token; the others just carry it.
func (s *service) profile(ctx context.Context, aipToken string, header http.Header) (profile, error) {
	if s.entry.Profile() == config.SignJKTJWT {
		key, err := s.client.addToken(ctx, aipToken, header)
		if err != nil {
			return profile{}, err
		}
		return jktJWT(key), nil
	}
	carryToken(aipToken, header)
	key := s.client.self.Stable[s.entry.Sign]
	at := strconv.Quote(s.cfg.KeyOrigin().String())
	switch s.entry.Sign {
	case config.SignHWK:
		x := base64.RawURLEncoding.EncodeToString(rawKey(key.Public()))
		return profile{signer: key, key: label + `=hwk;alg="Ed25519";kty="OKP";crv="Ed25519";x="` + x + `"`}, nil
	case config.SignJWKSURI:
		return profile{signer: key, key: label + "=jwks_uri;id=" + at + `;dwk="` + sigkey.AgentDocument + `";kid="` + key.Public().Thumbprint() + `"`}, nil
	case config.SignWebBotAuth:
		return webBotAuth(key, at, s.entry.Dialect == config.DialectBareAgent), nil
	case config.SignTenant:
		return profile{signer: key, bounded: true, keyID: tenantKeyID(&s.entry, key.Public()), tag: cmp.Or(s.entry.Tag, defaultTag)}, nil
	}
	token, err := s.agentToken(ctx)
	if err != nil {
		return profile{}, err
	}
	return profile{signer: token.Signer, key: label + `=jwt;jwt="` + token.JWT + `"`}, nil
}

func (s *service) agentToken(ctx context.Context) (*self.RequestKey, error) {
	if s.entry.Provider.IsZero() {
		return s.client.self.Current().AgentToken(ctx, s.cfg, &s.entry)
	}
	return s.client.provider(s.entry.Provider).token.Get(ctx)
}

func webBotAuth(key keys.Signer, quotedOrigin string, bare bool) profile {
	var nonce [64]byte // Cloudflare's library knows no other length
	rand.Read(nonce[:])
	p := profile{
		signer: key, agent: label + "=" + quotedOrigin, agentComponent: `signature-agent;key="` + label + `"`,
		bounded: true, keyID: key.Public().Thumbprint(), tag: httpsig.SchemeWebBotAuth, nonce: base64.StdEncoding.EncodeToString(nonce[:]),
	}
	if bare {
		p.agent, p.agentComponent = quotedOrigin, "signature-agent"
	}
	return p
}

func tenantKeyID(service *config.Service, key keys.PublicKey) string {
	return cmp.Or(service.KeyID, key.Thumbprint())
}
