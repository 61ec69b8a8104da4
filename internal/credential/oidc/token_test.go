package oidc

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/oidc/oidctest"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

type edit = oidctest.Claims

// edited removes the claims that e sets to nil.
func edited(c, e edit) edit {
	maps.Copy(c, e)
	maps.DeleteFunc(c, func(_ string, v any) bool { return v == nil })
	return c
}

func TestThumbprintKnownAnswer(t *testing.T) {
	assert.Equal(t, "9ZP03Nu8GrXPAUkbKNxHOKBzxPX83SShgFkRNK-f2lw", bound.jkt)
}

func TestEachClaimIsCheckedBeforeAnyFetch(t *testing.T) {
	f := newFixture(t)
	now := f.now().Unix()
	for _, c := range []struct {
		edit                edit
		presented, expected string
	}{
		{edit{"iss": f.Issuer + "/"}, `iss is "` + f.Issuer + `/"`, f.Issuer + `"`},
		{edit{"iss": strings.TrimPrefix(f.Issuer, "https://")}, `iss is "127.`, f.Issuer},
		{edit{"sub": "mallory"}, `sub is "mallory"`, "alice"},
		{edit{"aud": binding.Sender.String()}, binding.Sender.String(), bound.audience},
		{edit{"aud": "account"}, `aud is ["account"]`, bound.audience},
		{edit{"aud": nil}, "aud is []", bound.audience},
		{edit{"aud": ""}, `aud is [""]`, bound.audience},
		{edit{"nonce": "old"}, `nonce is "old"`, bound.nonce},
		{edit{"nonce": bound.nonce + "=="}, "==", bound.nonce},
		{edit{"nonce": nil}, `nonce is ""`, bound.nonce},
		{edit{"cnf": edit{"jkt": "other"}}, `cnf.jkt is "other"`, bound.jkt},
		{edit{"cnf": nil}, `cnf.jkt is ""`, bound.jkt},
		{edit{"exp": now}, "exp is", "after"},
		{edit{"exp": nil}, `exp is "1970`, "after"},
		{edit{"iat": now - 301}, "iat is", "within five minutes"},
		{edit{"iat": now + 301}, "iat is", "within five minutes"},
		{edit{"iat": nil}, `iat is "1970`, "within five minutes"},
		{edit{"nbf": now + 301}, "nbf is", "before"},
	} {
		err := f.verify(f.Sign(edited(f.claims(), c.edit)))
		require.ErrorIs(t, err, fault.IdentityFailed, c.edit)
		presented, expected, _ := strings.Cut(err.Error(), "; expected ")
		assert.Contains(t, presented, c.presented)
		assert.Contains(t, expected, c.expected)
		assert.NotContains(t, err.Error(), "eyJ")
	}
	for _, e := range []edit{{"aud": 7}, {"aud": []any{7}}, {"exp": "never"}, {"cnf": "x"}} {
		assert.ErrorContains(t, f.verify(f.Sign(edited(f.claims(), e))), "malformed")
	}
	assert.Zero(t, f.Requests(""))

	for _, e := range []edit{{}, {"aud": []string{"account", bound.audience}}, {"iat": now - 300}, {"iat": now + 300}, {"exp": float64(now) + 0.5}} {
		assert.NoError(t, f.verify(f.Sign(edited(f.claims(), e))), e)
	}
}

func TestAlgorithms(t *testing.T) {
	f := newFixture(t)
	unsigned := f.SignUnder(jws.Header{Alg: "none"}, f.claims())
	assert.ErrorContains(t, f.verify(unsigned[:strings.LastIndex(unsigned, ".")+1]), `alg is "none"`)
	for _, alg := range []string{"none", "None", "HS256", "HS512", ""} {
		assert.ErrorContains(t, f.verify(f.SignUnder(jws.Header{Alg: alg}, f.claims())), fmt.Sprintf("alg is %q", alg))
	}
	assert.Zero(t, f.Requests(""))

	good := f.token()
	assert.ErrorIs(t, f.verify(good[:strings.LastIndex(good, ".")+1]), fault.IdentityFailed)
	assert.ErrorIs(t, f.verify(f.SignUnder(jws.Header{Alg: "ES256"}, f.claims())), fault.IdentityFailed)
	ownKey := must(jws.Sign(sender, jws.Header{Alg: "EdDSA", JWK: sender.Public().JWK(), Jku: f.Issuer + "/mine"}, f.claims()))
	assert.ErrorIs(t, f.verify(ownKey), fault.IdentityFailed)
	assert.Zero(t, f.Requests("/mine"))
}

func TestUnusableKeysAreSkippedAndNoneNeedsAnAlgOrAKid(t *testing.T) {
	f := newFixture(t)
	key := must(rsa.GenerateKey(rand.Reader, 2048))
	f.Replace(oidctest.JWKS, oidctest.Answer(200, fmt.Sprintf(`{"keys":[{"kty":"AKP"},7,{"kty":"oct","k":"AA"},{"use":"enc",%s,%s,%s]}`,
		sender.Public().JWK()[1:], must(keys.FromCrypto(&key.PublicKey)).JWK(), f.JWK())))
	assert.Equal(t, 2, f.refresh().Keys)

	signed := b64.Encode([]byte(`{"alg":"RS256","kid":"any"}`)) + "." + b64.Encode(must(json.Marshal(f.claims())))
	sum := sha256.Sum256([]byte(signed))
	assert.NoError(t, f.verify(signed+"."+b64.Encode(must(rsa.SignPKCS1v15(nil, key, crypto.SHA256, sum[:])))))
	assert.NoError(t, f.verify(f.SignUnder(jws.Header{Alg: "EdDSA"}, f.claims())))
	assert.ErrorIs(t, f.verify(must(jws.Sign(sender, jws.Header{Alg: "EdDSA"}, f.claims()))), fault.IdentityFailed, "a key for encryption")
}

func TestAnIssuerIsExactOrAnAlias(t *testing.T) {
	f := newFixture(t)
	claimed := identity.Hint{Type: identity.OIDC, Issuer: f.Issuer + "/", Subject: "alice"}
	assert.ErrorIs(t, f.issuers.Verify(t.Context(), f.trust, f.token(), claimed, binding), fault.IncompatibleTrustAnchors)
	assert.Zero(t, f.Requests(""))

	f.anchor.Aliases = []string{"idp.example", "https://idp.example/{tenantid}"}
	f.Replace(oidctest.Discovery, oidctest.Answer(200, `{"issuer":"https://idp.example/{tenantid}","jwks_uri":"`+f.Issuer+`/jwks"}`))
	assert.NoError(t, f.verify(f.Sign(edited(f.claims(), edit{"iss": "idp.example"}))))
	assert.Error(t, f.verify(f.Sign(edited(f.claims(), edit{"iss": "https://idp.example/other-tenant"}))))
}

func TestAudienceBinding(t *testing.T) {
	f := newFixture(t)
	token := func(b bindings) string { return f.Sign(f.Claims("alice", b.inAudience(), "", "")) }
	assert.ErrorContains(t, f.verify(token(bound)), "does not set audience_binding")

	f.anchor.AudienceBinding = true
	assert.NoError(t, f.verify(token(bound)))
	assert.NoError(t, f.verify(f.token()))
	for _, other := range []bindings{{"x", bound.nonce, bound.jkt}, {bound.audience, "x", bound.jkt}, {bound.audience, bound.nonce, "x"}} {
		assert.ErrorContains(t, f.verify(token(other)), `expected "`+bound.inAudience())
	}
	old := token(bound)
	f.advance(301 * time.Second)
	assert.ErrorContains(t, f.verify(old), "iat")
}

func TestReplayableAudience(t *testing.T) {
	f := newFixture(t)
	token := func(e edit) string { return f.Sign(edited(f.Claims("alice", "parley", "", ""), e)) }
	assert.Error(t, f.verify(token(nil)))

	f.anchor.UnsafeReplayableAudience = "parley"
	for _, e := range []edit{nil, {"aud": []string{"account", "parley"}}, {"iat": f.now().Unix() - 3000}} {
		assert.NoError(t, f.verify(token(e)), e)
	}
	for _, e := range []edit{{"aud": "account"}, {"aud": nil}, {"aud": bound.audience}, {"exp": f.now().Unix()}, {"cnf": edit{"jkt": "other"}}} {
		assert.ErrorIs(t, f.verify(token(e)), fault.IdentityFailed, e)
	}
}

// FuzzToken holds that claims pass a plain anchor only with all their bindings.
func FuzzToken(f *testing.F) {
	anchor, now := &config.Anchor{Issuer: "https://idp.example"}, time.Unix(1000, 0)
	f.Add(`{"alg":"EdDSA"}`, fmt.Sprintf(`{"iss":%q,"sub":"alice","aud":[%q],"iat":1000,"exp":1e300,"nonce":%q,"cnf":{"jkt":%q}}`,
		anchor.Issuer, bound.audience, bound.nonce, bound.jkt))
	f.Add(`{"alg":"none"}`, `{"aud":"x","exp":-1e300}`)
	f.Fuzz(func(t *testing.T, header, body string) {
		_, _, _ = parse(header + body)
		token, c, err := parse(b64.Encode([]byte(header)) + "." + b64.Encode([]byte(body)) + ".AA")
		if err != nil || c.check(anchor, "alice", bound, now) != nil {
			return
		}
		var again edit
		require.NoError(t, json.Unmarshal([]byte(body), &again))
		assert.NotRegexp(t, "(?i)^(none|hs)", token.Header.Alg)
		assert.Equal(t, []any{anchor.Issuer, "alice", bound.nonce}, []any{again["iss"], again["sub"], again["nonce"]})
		assert.Contains(t, again["aud"], bound.audience)
		assert.Equal(t, bound.jkt, again["cnf"].(edit)["jkt"])
	})
}
