package sigkey

import (
	"crypto/rand"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

// An AgentGrant is what a new agent token says.
type AgentGrant struct {
	attest.Binding
	Life time.Duration
	// Published says that the issuer's metadata leads to the key that signs the token.
	Published   bool
	Attestation []byte
}

// Sign returns the token. Its kid is the issuer's thumbprint.
func (g AgentGrant) Sign(issuer keys.Signer) (string, error) {
	cnf := map[string]any{"jwk": g.Key}
	claims := map[string]any{
		"iss": g.Issuer, "sub": g.Subject, "jti": rand.Text(), "cnf": cnf,
		"iat": g.IssuedAt, "exp": g.IssuedAt + int64(g.Life/time.Second),
	}
	if g.Published {
		claims["dwk"] = AgentDocument
	}
	if g.Key == issuer.Public() {
		claims["jkt"] = g.Key.Thumbprint() // as Neotoma's own tokens have it
	}
	if g.Attestation != nil {
		cnf["attestation"] = strictjson.Raw(g.Attestation)
	}
	public := issuer.Public()
	return jws.Sign(issuer, jws.Header{Alg: string(public.Algorithm()), Typ: AgentTokenType, Kid: public.Thumbprint()}, claims)
}

// UsableUntil returns when to stop using a token that a provider has just issued
// for key. The time is safe whether our clock or the provider's is right. The
// signature is not checked, because whoever receives the token does that.
func UsableUntil(token string, key keys.PublicKey, now time.Time) (time.Time, error) {
	const shortest = 10 * time.Second
	t, err := parseAgentToken(token)
	if err != nil {
		return now, err
	}
	if t.Binding.Key != key {
		return now, fault.InvalidJWT.Errorf("the token is for another key")
	}
	life := min(t.expiresAt.Sub(now), t.expiresAt.Sub(t.issuedAt), maxTokenLife)
	if life < shortest {
		return now, fault.ExpiredJWT.Errorf("the token has no exp, or less than %s left by our clock", shortest)
	}
	return now.Add(life), nil
}
