package delegation

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/datalog"
	"github.com/parley-agents/parley/internal/wire/jws"
)

const (
	compactAlg  = "EdDSA"
	compactType = "aip+jwt"
	linkType    = "aip-link+jwt"
	maxSeconds  = 253402300799 // the end of the year 9999
)

type claims struct {
	Issuer    identity.AIP   `json:"iss"`
	Subject   identity.AIP   `json:"sub"`
	Scope     []string       `json:"scope"`
	BudgetUSD *float64       `json:"budget_usd,omitzero"`
	MaxDepth  *int64         `json:"max_depth"`
	IssuedAt  int64          `json:"iat"`
	NotBefore int64          `json:"nbf,omitzero"`
	Expires   int64          `json:"exp"`
	ID        string         `json:"jti,omitzero"`
	Audience  strictjson.Raw `json:"aud,omitzero"`
}

type compact struct {
	*jws.Token
	issued time.Time
}

func parseCompact(text string) (*Token, error) {
	signed, err := jws.Parse(text)
	if err != nil {
		return nil, err
	}
	if signed.Header.Typ == linkType {
		return nil, errJWTChain
	}
	if signed.Header.Typ != compactType || signed.Header.Alg != compactAlg {
		return nil, fmt.Errorf("a compact token has the typ %s and the alg %s", compactType, compactAlg)
	}
	var c claims
	if err := strictjson.Unmarshal(signed.Claims, &c); err != nil {
		return nil, fmt.Errorf("the claims cannot be read: %.200q", err.Error())
	}
	b, err := c.block()
	if err != nil {
		return nil, err
	}
	issued := time.Unix(max(c.IssuedAt, c.NotBefore), 0).UTC()
	return &Token{text: text, blocks: []block{b}, compact: &compact{signed, issued}}, nil
}

func (c claims) block() (block, error) {
	b := block{kind: authority, signer: c.Issuer, grant: Grant{To: c.Subject, Scope: capability.Sorted(c.Scope)}}
	switch {
	case c.Issuer.IsZero() || c.Subject.IsZero() || c.MaxDepth == nil || min(c.IssuedAt, c.Expires) <= 0:
		return b, errors.New("a compact token must state iss, sub, max_depth, iat and exp")
	case max(c.IssuedAt, c.NotBefore, c.Expires) > maxSeconds:
		return b, errors.New("a time is after the year 9999")
	case c.Audience != nil:
		// Ignoring the claim would accept a token that was meant for someone else.
		return b, errors.New("the aud claim is not supported")
	}
	if c.BudgetUSD != nil {
		// The shortest decimal form is what the issuer wrote: 0.29 × 100 is under 29.
		budget, err := ParseUSD(strconv.FormatFloat(math.Abs(*c.BudgetUSD), 'f', -1, 64))
		if err != nil {
			return b, errors.New("budget_usd is out of range")
		}
		if *c.BudgetUSD < 0 {
			budget = -max(budget, 1)
		}
		b.grant.Budget = &budget
	}
	b.limitDepth(*c.MaxDepth)
	b.limitTime(datalog.Date(c.Expires))
	return b, b.checkGrant()
}

// IssueCompact returns a compact token, which cannot be delegated or completed.
// It holds To, which is required, Scope, Budget, Expires and MaxDepth, and any
// other field is refused. By default it lasts 30 minutes and has MaxDepth 0.
func IssueCompact(s Signer, g Grant, now time.Time) (string, error) {
	if len(g.Domains) > 0 || g.Context != "" || g.Principal != "" || g.Policy != "" || g.Ephemeral || g.RequireProvenance {
		return "", fault.RequestInvalid.Errorf("a compact token cannot hold domains, a context, a principal or a policy, be ephemeral or require provenance")
	}
	if g.To.IsZero() {
		return "", fault.RequestInvalid.Errorf("a compact token must name its holder")
	}
	expires, err := g.expiry(now, compactLifetime)
	if err = cmp.Or(s.check(), err, checkBudget(g.Budget, nil)); err != nil {
		return "", err
	}
	c := claims{
		Issuer: s.ID, Subject: g.To, Scope: capability.Sorted(slices.Clone(g.Scope)), MaxDepth: new(int64(*cmp.Or(g.MaxDepth, new(0)))),
		IssuedAt: now.Add(-backdating).Unix(), Expires: expires.Unix(),
		ID: rand.Text(), // so that two equal grants can be revoked apart
	}
	if g.Budget != nil {
		c.BudgetUSD = new(float64(*g.Budget) / 100)
	}
	if b, err := c.block(); err != nil {
		return "", invalid(err)
	} else if g.Budget != nil && *b.grant.Budget != *g.Budget {
		return "", fault.RequestInvalid.Errorf("a compact token cannot state a budget of $%s exactly", *g.Budget)
	}
	text, err := jws.Sign(s.Key, jws.Header{Alg: compactAlg, Typ: compactType}, c)
	if err != nil {
		return "", err
	}
	return readable(text)
}

// Upgrade issues a compact token's grant again as a chained token. The signer
// must be the issuer, with the same key. The two tokens are revoked apart.
func (c *Chain) Upgrade(s Signer, now time.Time) (string, error) {
	if !c.Compact {
		return "", fault.RequestInvalid.Errorf("the token is already chained")
	}
	if err := cmp.Or(s.check(), c.checkExpiry(now)); err != nil {
		return "", err
	}
	hop := c.last()
	if s.ID != hop.Delegator || s.Key.Public() != hop.Key {
		return "", fault.AIPSignatureInvalid.Errorf("only %s can upgrade the token, with the key that signed it", hop.Delegator)
	}
	return Issue(s, Grant{To: hop.Delegate, Scope: hop.Scope, Budget: hop.Budget, Expires: hop.Expires, MaxDepth: &c.MaxDepth}, now)
}
