package httpsig

import (
	"crypto/sha512"
	"time"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

// From the Signature-Key draft.
const (
	jktType   = "jkt-s256+jwt"
	jktPrefix = "urn:jkt:sha-256:"

	jktType512   = "jkt-s512+jwt"
	jktPrefix512 = "urn:jkt:sha-512:"
)

// maxDelegation bounds how long a stolen short-lived key can be used.
const maxDelegation = 24 * time.Hour

// A JKTJWT is a token in which a durable key lets a short-lived one sign for
// it. Nothing in it can be believed before [JKTJWT.Verify], and anyone can make
// one: it proves which key is calling, not that the key deserves trust.
type JKTJWT struct {
	Identity keys.PublicKey // signed the token
	Issuer   string         // the thumbprint URN of Identity, under SHA-256 or SHA-512
	Key      keys.PublicKey // signs requests
	ID       string         // its jti, if it has one

	IssuedAt, ExpiresAt time.Time

	notBefore time.Time
	token     *jws.Token
}

type jktClaims struct {
	jws.Claims
	ID  string `json:"jti,omitzero"`
	Cnf struct {
		JWK strictjson.Raw `json:"jwk"`
	} `json:"cnf"`
}

// IssueJKTJWT returns a token in which root lets key sign requests for it, for
// a lifetime between a second and 24 hours.
func IssueJKTJWT(root keys.Signer, key keys.PublicKey, now time.Time, lifetime time.Duration) (string, error) {
	return IssueSingleUseJKTJWT(root, key, now, lifetime, "")
}

// IssueSingleUseJKTJWT is [IssueJKTJWT] with a jti, by which an agent provider
// accepts the token once.
func IssueSingleUseJKTJWT(root keys.Signer, key keys.PublicKey, now time.Time, lifetime time.Duration, jti string) (string, error) {
	if lifetime < time.Second || lifetime > maxDelegation {
		return "", fault.InvalidJWT.Errorf("a jkt-jwt lasts from 1s to %s, not %s", maxDelegation, lifetime)
	}
	identity := root.Public()
	header := jws.Header{Alg: string(identity.Algorithm()), Typ: jktType}
	claims := jktClaims{ID: jti, Claims: jws.Claims{
		Issuer:   jktPrefix + identity.Thumbprint(),
		IssuedAt: float64(now.Unix()),
		Expires:  float64(now.Add(lifetime).Unix()),
	}}
	var err error
	if header.JWK, err = identity.MarshalJSON(); err != nil {
		return "", jws.KeyError("the root key", err)
	}
	if claims.Cnf.JWK, err = key.MarshalJSON(); err != nil {
		return "", jws.KeyError("the short-lived key", err)
	}
	return jws.Sign(root, header, claims)
}

// ParseJKTJWT reads a token without checking its signature, so that a verifier
// can look at the identity before it pays for that check.
func ParseJKTJWT(jwt string) (*JKTJWT, error) {
	token, err := jws.Parse(jwt)
	if err != nil {
		return nil, fault.InvalidJWT.Errorf("%w", err)
	}
	if token.Header.Typ != jktType && token.Header.Typ != jktType512 {
		return nil, fault.InvalidJWT.Errorf("the token's typ is %.32q, not %s", token.Header.Typ, jktType)
	}
	var claims jktClaims
	if err := strictjson.Unmarshal(token.Claims, &claims); err != nil {
		return nil, fault.InvalidJWT.Errorf("the token's claims: %.128q", err)
	}
	t := &JKTJWT{Issuer: claims.Issuer, ID: claims.ID, token: token}
	if err := t.readTimes(&claims); err != nil {
		return nil, err
	}
	if err := t.readKeys(&claims); err != nil {
		return nil, err
	}
	if t.Issuer != issuerOf(token.Header.Typ, t.Identity) {
		return nil, fault.InvalidJWT.Errorf("iss %.64q does not name the key in the token's header", t.Issuer)
	}
	return t, nil
}

func issuerOf(typ string, identity keys.PublicKey) string {
	if typ == jktType512 {
		sum := sha512.Sum512(identity.JWK())
		return jktPrefix512 + b64.Encode(sum[:])
	}
	return jktPrefix + identity.Thumbprint()
}

func (t *JKTJWT) readTimes(c *jktClaims) error {
	if min(c.IssuedAt, c.Expires) <= 0 || c.NotBefore < 0 || max(c.IssuedAt, c.Expires, c.NotBefore) > maxInteger {
		return fault.InvalidJWT.Errorf("the token lacks iat or exp, or has a time out of range")
	}
	t.IssuedAt, t.ExpiresAt = time.Unix(int64(c.IssuedAt), 0), time.Unix(int64(c.Expires), 0)
	t.notBefore = time.Unix(int64(max(c.IssuedAt, c.NotBefore)), 0)
	return nil
}

func (t *JKTJWT) readKeys(c *jktClaims) (err error) {
	if t.token.Header.JWK == nil || c.Cnf.JWK == nil {
		return fault.InvalidJWT.Errorf("the token lacks jwk in its header or cnf.jwk in its claims")
	}
	t.Identity, err = keys.ParseJWK(t.token.Header.JWK)
	if err == nil {
		t.Identity, err = t.Identity.As(t.token.Header.Alg)
	}
	if err != nil {
		return jws.KeyError("the token's jwk", err)
	}
	t.Key, err = jws.ParseConfirmationKey(c.Cnf.JWK)
	return err
}

// Verify checks that Identity signed t, and that t lasts at most 24 hours. The result
// depends only on the token's bytes, so it may be cached. The result of CheckTime may not.
func (t *JKTJWT) Verify() error {
	if t.token == nil {
		return fault.InvalidJWT.Errorf("the token did not come from ParseJKTJWT")
	}
	if lifetime := t.ExpiresAt.Sub(t.IssuedAt); lifetime <= 0 || lifetime > maxDelegation {
		return fault.InvalidJWT.Errorf("a jkt-jwt lasts from 1s to %s, not %s", maxDelegation, lifetime)
	}
	if err := t.token.Verify(t.Identity); err != nil {
		return fault.InvalidJWT.Errorf("%w", err)
	}
	return nil
}

// CheckTime refuses t before its iat or nbf and from its exp on, each with leeway.
func (t *JKTJWT) CheckTime(now time.Time, leeway time.Duration) error {
	switch {
	case t.notBefore.After(now.Add(leeway)):
		return fault.ClockSkew.Errorf("the token starts %s ahead of our clock; the limit is %s", between(now, t.notBefore), leeway)
	case !t.ExpiresAt.After(now.Add(-leeway)):
		return fault.ExpiredJWT.Errorf("the token expired %s ago", between(t.ExpiresAt, now))
	}
	return nil
}
