// Package oidc proves identities in a handshake with OpenID Connect (OIDC) tokens.
//
// Start with [Issuers.Verify], which checks a peer's token with its provider's
// keys, and [Minter.Mint], which gets a token of our own.
package oidc

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/jwks"
	"github.com/parley-agents/parley/internal/wire/jws"
)

// algorithms are those that we accept. None is symmetric, because a verifier could sign with such a key.
var algorithms = []string{"EdDSA", "Ed25519", "ES256", "ES384", "ES512", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512"}

// bindings are what ties a token to one receiver, one handshake and one key.
type bindings struct{ audience, nonce, jkt string }

func bindingsOf(b identity.Binding) bindings {
	return bindings{b.Receiver.String(), b64.Encode(b.Nonce[:]), b.Sender.Key().Thumbprint()}
}

// inAudience joins the three bindings into one audience, for a provider that lets a client choose
// nothing else. The nonce and the thumbprint have fixed lengths, so the result is unambiguous.
func (b bindings) inAudience() string { return b.audience + ":" + b.nonce + ":" + b.jkt }

type claims struct {
	jws.Claims
	Subject  string   `json:"-"`
	Audience []string `json:"-"`
	Nonce    string   `json:"nonce"`
	Cnf      struct {
		JKT string `json:"jkt"`
	} `json:"cnf"`
}

func parse(proof string) (*jws.Token, *claims, error) {
	if strings.HasSuffix(proof, ".") {
		proof += "AA" // a dummy signature, so that the error for an unsigned token names its alg
	}
	token, err := jws.Parse(proof)
	if err != nil {
		return nil, nil, fmt.Errorf("the token is not a signed JWT: %w", err)
	}
	if !slices.Contains(algorithms, token.Header.Alg) {
		return nil, nil, differs("alg", token.Header.Alg, "an asymmetric algorithm")
	}
	var c claims
	registered, err := jwks.ReadClaims(token, &c, "sub", "aud")
	if err != nil {
		return nil, nil, errors.New("the token's claims are malformed")
	}
	c.Subject, _ = registered.Subject()
	c.Audience, _ = registered.Audience()
	return token, &c, nil
}

func differs(claim string, presented any, expected string) error {
	return fmt.Errorf("the token's %s is %.160q; expected %.160q", claim, presented, expected)
}

// check compares the claims with the trust anchor, the claimed subject and the message's bindings.
func (c *claims) check(anchor *config.Anchor, subject string, want bindings, now time.Time) error {
	seconds, skew := float64(now.Unix()), handshake.MaxSkew.Seconds()
	switch {
	case c.Issuer != anchor.Issuer && !slices.Contains(anchor.Aliases, c.Issuer):
		return differs("iss", c.Issuer, anchor.Issuer)
	case c.Subject != subject:
		return differs("sub", c.Subject, subject)
	case c.Expires <= seconds:
		return differs("exp", timeOf(c.Expires), "after "+timeOf(seconds))
	case c.NotBefore > seconds+skew:
		return differs("nbf", timeOf(c.NotBefore), "before "+timeOf(seconds))
	}
	replayable, err := c.checkBindings(anchor, want)
	if err != nil {
		return err
	}
	if c.IssuedAt > seconds+skew || c.IssuedAt < seconds-skew && !replayable {
		return differs("iat", timeOf(c.IssuedAt), "within five minutes of "+timeOf(seconds))
	}
	return nil
}

func (c *claims) checkBindings(anchor *config.Anchor, want bindings) (replayable bool, err error) {
	has := func(audience string) bool { return audience != "" && slices.Contains(c.Audience, audience) }
	switch {
	case c.Cnf.JKT != "" && c.Cnf.JKT != want.jkt:
		return false, differs("cnf.jkt", c.Cnf.JKT, want.jkt)
	case has(want.inAudience()) && anchor.AudienceBinding:
		return false, nil
	case has(want.inAudience()):
		return false, errors.New("the token is bound through its audience, and the trust anchor does not set audience_binding")
	case has(want.audience) && c.Nonce != want.nonce:
		return false, differs("nonce", c.Nonce, want.nonce)
	case has(want.audience) && c.Cnf.JKT == "":
		return false, differs("cnf.jkt", "", want.jkt)
	case has(want.audience):
		return false, nil
	case has(anchor.UnsafeReplayableAudience):
		return true, nil
	case anchor.AudienceBinding:
		return false, differs("aud", c.shownAudience(), want.inAudience())
	}
	return false, differs("aud", c.shownAudience(), cmp.Or(anchor.UnsafeReplayableAudience, want.audience))
}

func (c *claims) shownAudience() []string { return c.Audience[:min(len(c.Audience), 2)] }

func timeOf(seconds float64) string {
	return time.Unix(int64(min(max(seconds, 0), 1<<37)), 0).UTC().Format(time.RFC3339)
}
