package sigkey

import (
	"context"
	"crypto/rand"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/jwks"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

// Values from the AAuth specification.
const (
	AgentTokenType = "aa-agent+jwt"
	AgentDocument  = "aauth-agent.json"

	maxTokenLife = 24 * time.Hour
)

// An AgentToken holds the claims of an aa-agent+jwt. If its Key has no Issuer,
// the agent signed the token itself, so the claims prove nothing.
type AgentToken struct {
	// Binding has its iss, sub and iat.
	Binding attest.Binding
	// Attestation is cnf.attestation, not yet verified.
	Attestation []byte

	issuedAt, notBefore, expiresAt time.Time
	// issuerKey is the issuer's key that signed the token, if any did.
	issuerKey keys.PublicKey
	jws       *jws.Token
	document  string
}

type agentClaims struct {
	jws.Claims
	Document string `json:"dwk"`
	Cnf      struct {
		JWK         strictjson.Raw `json:"jwk"`
		Attestation strictjson.Raw `json:"attestation"`
	} `json:"cnf"`
}

func parseAgentToken(text string) (*AgentToken, error) {
	token, err := jws.Parse(text)
	if err != nil {
		return nil, fault.InvalidJWT.Errorf("%w", err)
	}
	if token.Header.Typ != AgentTokenType {
		return nil, fault.InvalidJWT.Errorf("the token's typ is %.32q, not %s", token.Header.Typ, AgentTokenType)
	}
	var c agentClaims
	const endOfTime = 1 << 37
	registered, err := jwks.ReadClaims(token, &c, "sub")
	if err != nil || c.IssuedAt <= 0 || c.Expires < 0 || max(c.IssuedAt, c.Expires, c.NotBefore) > endOfTime {
		return nil, fault.InvalidJWT.Errorf("the token's claims are malformed, or lack iat")
	}
	subject, _ := registered.Subject()
	if config.CheckSubject(c.Issuer) != nil || config.CheckSubject(subject) != nil {
		return nil, fault.InvalidJWT.Errorf("the token's iss and sub are each 1 to 255 characters of plain ASCII")
	}
	key, err := jws.ParseConfirmationKey(c.Cnf.JWK)
	if err != nil {
		return nil, err
	}
	t := &AgentToken{
		Binding:  attest.Binding{Key: key, Issuer: c.Issuer, Subject: subject, IssuedAt: int64(c.IssuedAt)},
		issuedAt: time.Unix(int64(c.IssuedAt), 0), notBefore: time.Unix(int64(max(c.IssuedAt, c.NotBefore)), 0),
		jws: token, document: c.Document, Attestation: c.Cnf.Attestation,
	}
	if c.Expires > 0 {
		t.expiresAt = time.Unix(int64(c.Expires), 0)
	}
	return t, nil
}

// checkTime checks a token's times. A token that is self-signed, or has no
// exp, must also be younger than agent_token_max_age.
func (t *AgentToken) checkTime(cfg *config.Config, now time.Time, byIssuer bool) error {
	age, maxAge := now.Sub(t.issuedAt).Round(time.Second), time.Duration(cfg.Signatures.AgentTokenMaxAge)
	switch {
	case t.notBefore.Sub(now) > time.Duration(cfg.ClockSkew):
		return fault.ClockSkew.Errorf("the agent token starts %s ahead of our clock", t.notBefore.Sub(now).Round(time.Second))
	case !t.expiresAt.IsZero() && !now.Before(t.expiresAt):
		return fault.ExpiredJWT.Errorf("the agent token expired %s ago", now.Sub(t.expiresAt).Round(time.Second))
	case age > maxTokenLife:
		return fault.ExpiredJWT.Errorf("the agent token is older than %s", maxTokenLife)
	case age > maxAge && (!byIssuer || t.expiresAt.IsZero()):
		return fault.ExpiredJWT.Errorf("the self-signed agent token is %s old; agent_token_max_age is %s", age, maxAge)
	}
	return nil
}

// end returns the moment from which checkTime refuses the token as too old.
func (t *AgentToken) end(cfg *config.Config, byIssuer bool) time.Time {
	life := maxTokenLife
	if !byIssuer || t.expiresAt.IsZero() {
		life = min(life, time.Duration(cfg.Signatures.AgentTokenMaxAge))
	}
	end := t.issuedAt.Add(life + time.Second/2) // checkTime rounds the age
	if !t.expiresAt.IsZero() && t.expiresAt.Before(end) {
		return t.expiresAt
	}
	return end
}

// agent verifies a token with its issuer's key, or else as self-signed, with the key that it names.
func (r *Resolver) agent(ctx context.Context, q Query) (*Key, error) {
	cfg := q.Trust.Config
	key := r.remembered(q)
	if key != nil && (key.Issuer == "" && key.Token.document == "" || key.Issuer != "" && r.checkIssuerKey(ctx, q, key.Token) == nil) {
		return key, key.Token.checkTime(cfg, r.now(), key.Issuer != "")
	}
	t, err := parseAgentToken(strings.Clone(q.Member.JWT)) // or the cache would keep the whole field
	if err != nil {
		return nil, err
	}
	if err := t.checkTime(cfg, r.now(), true); err != nil {
		return nil, err
	}
	errIssuer := r.checkIssuer(ctx, q, t)
	// A cached self-signed token has already been verified with its own key.
	if errIssuer != nil && (key == nil || key.Issuer != "") && t.jws.Verify(t.Binding.Key) != nil {
		return nil, errIssuer
	}
	key = newKey(httpsig.SchemeJWT, t.Binding.Key, t.Binding.Key)
	key.Token, key.expires = t, t.issuedAt.Add(maxTokenLife)
	if errIssuer == nil {
		key.Issuer, key.Subject = t.Binding.Issuer, t.Binding.Subject
	}
	r.remember(q, key)
	return key, t.checkTime(cfg, r.now(), errIssuer == nil)
}

// issuerKeys returns the keys that the operator wrote for a token's issuer, or else those that the
// issuer publishes. It calls wanted on them, and fetches them again if wanted returns false.
func (r *Resolver) issuerKeys(ctx context.Context, q Query, t *AgentToken, wanted func(jwks.KeySet) bool) (set jwks.KeySet, err error) {
	if anchor := q.Trust.Anchor(t.Binding.Issuer); anchor != nil && anchor.Keys != nil {
		set = jwks.Configured(anchor)
		wanted(set)
		return set, nil
	}
	if t.document != AgentDocument {
		return nil, fault.InvalidJWT.Errorf("the agent token is not signed by its own key, and its dwk is not %s", AgentDocument)
	}
	d, _, err := r.sets.get(ctx, q, source{httpsig.SchemeJWKSURI, t.Binding.Issuer, AgentDocument}, func(d *document) bool { return wanted(d.keys) })
	if err != nil {
		return nil, err
	}
	return d.keys, nil
}

func (r *Resolver) checkIssuer(ctx context.Context, q Query, t *AgentToken) error {
	set, err := r.issuerKeys(ctx, q, t, func(set jwks.KeySet) (ok bool) {
		t.issuerKey, ok = set.Signer(t.jws)
		return ok
	})
	switch kid := t.jws.Header.Kid; {
	case err != nil || t.issuerKey != keys.PublicKey{}:
		return err
	case !slices.ContainsFunc(set, func(k jwks.Key) bool { return k.ID == kid || k.ID == "" }):
		return fault.UnknownKey.Errorf("%s publishes no key %.64q", t.Binding.Issuer, kid)
	}
	return fault.InvalidJWT.Errorf("the agent token is not signed by %s", t.Binding.Issuer)
}

// checkIssuerKey fails once a token's issuer has withdrawn the key that signed it.
func (r *Resolver) checkIssuerKey(ctx context.Context, q Query, t *AgentToken) error {
	set, err := r.issuerKeys(ctx, q, t, func(jwks.KeySet) bool { return true })
	if err == nil && !slices.ContainsFunc(set, func(k jwks.Key) bool { return k.Key == t.issuerKey }) {
		return fault.UnknownKey.Errorf("%s no longer publishes the key that signed the agent token", t.Binding.Issuer)
	}
	return err
}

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
