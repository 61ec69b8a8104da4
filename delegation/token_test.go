package delegation

import (
	"encoding/json"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/jws"
)

type members = map[string]any

var compactHeader = jws.Header{Alg: "EdDSA", Typ: "aip+jwt"}

func jwt(s Signer, header jws.Header, changes members) string {
	claims := members{"iss": alice.ID, "sub": bob.ID, "scope": []string{"tool:*"}, "max_depth": 0, "iat": epoch.Unix(), "exp": epoch.Unix() + 3600}
	maps.Copy(claims, changes)
	return must(jws.Sign(s.Key, header, claims))
}

func TestCompact(t *testing.T) {
	g := Grant{To: bob.ID, Scope: []string{"tool:search"}, Budget: new(USD(29)), MaxDepth: new(1)}
	c := chainOf(IssueCompact(alice, g, epoch))
	assert.True(t, c.Compact)
	assert.Equal(t, bob.ID, c.Holder())
	assert.NotEqual(t, c.Last().ID, chainOf(IssueCompact(alice, g, epoch)).Last().ID)
	assert.NoError(t, c.Authorize(Request{Capability: "tool:search", Cost: 29, Time: epoch}))
	refused(t, c.Authorize(call("tool:mail")), fault.AIPScopeInsufficient, "scope")
	refused(t, c.Authorize(Request{Time: epoch.Add(30 * time.Minute)}), fault.AIPTokenExpired, "expired")
	refused(t, errOf(c.Delegate(bob, Grant{To: dave.ID, Context: "x"}, epoch)), fault.AIPDepthExceeded, "upgrade")
	refused(t, errOf(c.Complete(bob, done)), fault.RequestInvalid, "upgrade")
	refused(t, errOf(c.Upgrade(bob, epoch)), fault.AIPSignatureInvalid, "only")

	chained := chainOf(c.Upgrade(alice, epoch))
	want := c.Last()
	want.ID = chained.Last().ID
	assert.Equal(t, want, chained.Last())
	assert.Equal(t, 1, pass(chained, bob, dave).MaxDepth)

	g.Domains = []string{"news"}
	refused(t, errOf(IssueCompact(alice, g, epoch)), fault.RequestInvalid, "cannot hold domains")
}

func TestCompactHeaderAndClaims(t *testing.T) {
	text := must(IssueCompact(alice, Grant{To: bob.ID, Scope: []string{"tool:search"}, Budget: new(USD(50))}, epoch))
	header, _, _ := strings.Cut(text, ".")
	assert.JSONEq(t, `{"alg":"EdDSA","typ":"aip+jwt"}`, string(must(b64.Decode(header))))
	var got members
	require.NoError(t, json.Unmarshal(must(jws.Parse(text)).Claims, &got))
	assert.Equal(t, members{
		"iss": alice.ID.String(), "sub": bob.ID.String(), "scope": []any{"tool:search"}, "budget_usd": 0.5, "max_depth": 0.0,
		"iat": float64(epoch.Unix() - 30), "exp": float64(epoch.Unix() + 1800), "jti": got["jti"],
	}, got)

	assert.Empty(t, chainOf(text, nil).Warnings())
	assert.Contains(t, strings.Join(chainOf(jwt(alice, compactHeader, nil), nil).Warnings(), ""), "lasts 1h0m0s")
}

func TestCompactBudgetRoundsDownInDecimal(t *testing.T) {
	for dollars, want := range map[any]*USD{nil: nil, 0: new(USD(0)), 0.29: new(USD(29)), 0.019: new(USD(1))} {
		assert.Equal(t, want, chainOf(jwt(alice, compactHeader, members{"budget_usd": dollars}), nil).Last().Budget)
	}
}

func TestCompactTokenFromTheFuture(t *testing.T) {
	for _, claim := range []string{"iat", "nbf"} {
		c := chainOf(jwt(alice, compactHeader, members{claim: epoch.Unix() + 600}), nil)
		refused(t, c.Authorize(call("tool:a")), fault.AIPTokenExpired, "not valid before")
		refused(t, c.CheckTime(epoch.Add(9*time.Minute), time.Second), fault.AIPTokenExpired, "not valid before")
		assert.NoError(t, c.Authorize(Request{Time: epoch.Add(9 * time.Minute)}))
	}
}

func TestBadTokens(t *testing.T) {
	link := jwt(alice, jws.Header{Alg: "EdDSA", Typ: "aip-link+jwt"}, nil)
	with := func(name string, value any) string { return jwt(alice, compactHeader, members{name: value}) }
	for _, tt := range []struct {
		text   string
		code   fault.Code
		reason string
	}{
		{"", fault.AIPTokenMissing, "no token"},
		{link, fault.AIPTokenMalformed, "JWT chain"},
		{link + "~" + link, fault.AIPTokenMalformed, "JWT chain"},
		{strings.Repeat("A", MaxSize+1), fault.AIPTokenMalformed, "limit"},
		{"biscuit:" + toBob().Text, fault.AIPTokenMalformed, "base64url"},
		{toBob().Text + "====", fault.AIPTokenMalformed, "base64url"},
		{toBob().Text + "\n", fault.AIPTokenMalformed, "base64url"},
		{toBob().Text[:200], fault.AIPTokenMalformed, "not a Biscuit"},
		{"a.b", fault.AIPTokenMalformed, "three segments"},
		{jwt(alice, jws.Header{Alg: "none", Typ: "aip+jwt"}, nil), fault.AIPTokenMalformed, "alg"},
		{jwt(alice, jws.Header{Alg: "EdDSA", Typ: "JWT"}, nil), fault.AIPTokenMalformed, "typ"},
		{jwt(eve, compactHeader, nil), fault.AIPSignatureInvalid, "not signed"},
		{with("sub", nil), fault.AIPTokenMalformed, "must state"},
		{with("sub", "bob"), fault.AIPTokenMalformed, "cannot be read"},
		{with("iss", nil), fault.AIPTokenMalformed, "must state"},
		{with("max_depth", nil), fault.AIPTokenMalformed, "must state"},
		{with("iat", nil), fault.AIPTokenMalformed, "must state"},
		{with("exp", nil), fault.AIPTokenMalformed, "must state"},
		{with("exp", 1<<50), fault.AIPTokenMalformed, "9999"},
		{with("max_depth", -1), fault.AIPTokenMalformed, "negative"},
		{with("scope", []string{}), fault.AIPTokenMalformed, "scope"},
		{with("scope", "tool:a"), fault.AIPTokenMalformed, "cannot be read"},
		{with("aud", "x"), fault.AIPTokenMalformed, "aud"},
		{with("budget_usd", 1e300), fault.AIPTokenMalformed, "range"},
		{with("budget_usd", -0.001), fault.AIPBudgetExceeded, "negative"},
	} {
		refused(t, errOf(verify(tt.text, VerifyOptions{})), tt.code, tt.reason)
	}
}

func TestValues(t *testing.T) {
	for text, want := range map[string]string{"0": "0.00", "0.5": "0.50", "0.059": "0.05", "12": "12.00"} {
		assert.Equal(t, want, must(ParseUSD(text)).String())
	}
	for _, text := range []string{"", "-1", "1e3", ".5", "$1", "1\n", strings.Repeat("9", 16)} {
		refused(t, errOf(ParseUSD(text)), fault.RequestInvalid, "dollars")
	}
	for _, p := range []Profile{Simple, Standard, Advanced} {
		assert.Equal(t, p, must(ParseProfile(p.String())))
	}
	refused(t, errOf(ParseProfile("strict")), fault.RequestInvalid, "profile")
}

// judge holds for any text: a refusal has one of AIP's codes and is printable.
func judge(t *testing.T, text string) *Chain {
	c, err := verify(text, VerifyOptions{Advanced: true})
	if err != nil {
		require.Nil(t, c)
		require.Regexp(t, "^aip_", string(fault.CodeOf(err)))
		require.NotRegexp(t, `\p{Cc}`, err.Error())
	}
	return c
}

func FuzzParse(f *testing.F) {
	f.Add(must(chainOf(pass(toBob(), bob, dave).Complete(dave, done)).Countersign(bob, true)))
	f.Add(withPolicy(`ok($t) <- tool($t); check if ok("tool:a")`))
	f.Add(jwt(alice, compactHeader, nil))
	f.Fuzz(func(t *testing.T, text string) {
		if c := judge(t, text); c != nil {
			require.Equal(t, alice.ID, c.Issuer())
		}
	})
}

// Signing what the fuzzer writes lets it reach what lies behind the signature.
func FuzzClaims(f *testing.F) {
	f.Add(must(jws.Parse(jwt(alice, compactHeader, members{"budget_usd": 0.5, "nbf": 1}))).Claims)
	f.Fuzz(func(t *testing.T, claims []byte) {
		signed := b64.Encode([]byte(`{"alg":"EdDSA","typ":"aip+jwt"}`)) + "." + b64.Encode(claims)
		if c := judge(t, signed+"."+b64.Encode(must(alice.Key.Sign([]byte(signed))))); c != nil {
			require.NotEmpty(t, c.Last().Scope)
			require.False(t, c.Last().Expires.IsZero())
		}
	})
}

func FuzzParseUSD(f *testing.F) {
	f.Add("0.509")
	f.Fuzz(func(t *testing.T, text string) {
		if amount, err := ParseUSD(text); err == nil {
			require.GreaterOrEqual(t, amount, USD(0))
			require.Equal(t, amount, must(ParseUSD(amount.String())))
		}
	})
}
