package httpsig

import (
	"crypto/sha256"
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
)

type object = map[string]any

func TestIssueJKTJWT(t *testing.T) {
	for _, alg := range []keys.Algorithm{keys.Ed25519, keys.ES256} {
		root, key := newKey(alg), newKey(keys.Ed25519).Public()
		token := must(ParseJKTJWT(must(IssueJKTJWT(root, key, epoch, maxDelegation))))
		require.NoError(t, token.Verify())
		assert.Equal(t,
			[]any{root.Public(), "urn:jkt:sha-256:" + root.Public().Thumbprint(), key, epoch, epoch.Add(maxDelegation)},
			[]any{token.Identity, token.Issuer, token.Key, token.IssuedAt, token.ExpiresAt})
		for _, lifetime := range []time.Duration{0, maxDelegation + time.Second} {
			_, err := IssueJKTJWT(root, key, epoch, lifetime)
			require.ErrorIs(t, err, fault.InvalidJWT)
		}
		_, err := IssueJKTJWT(root, keys.PublicKey{}, epoch, time.Hour)
		require.ErrorIs(t, err, fault.InvalidKey)
	}
	require.ErrorIs(t, new(JKTJWT).Verify(), fault.InvalidJWT)
}

func TestJKTJWTChecks(t *testing.T) {
	root, other, now := newKey(keys.Ed25519), newKey(keys.Ed25519), epoch.Unix()
	type parts struct {
		header, claims, jwk, cnf object
		signer                   keys.Signer
	}
	jwkOf := func(k keys.Signer) (jwk object) {
		require.NoError(t, json.Unmarshal(must(k.Public().MarshalJSON()), &jwk))
		return jwk
	}
	for name, c := range map[string]struct {
		change func(*parts)
		want   fault.Code
	}{
		"as issued":        {func(*parts) {}, ""},
		"JWKs without alg": {func(p *parts) { delete(p.jwk, "alg"); delete(p.cnf, "alg") }, ""},
		"EdDSA":            {func(p *parts) { p.header["alg"], p.jwk["alg"], p.cnf["alg"] = "EdDSA", "EdDSA", "EdDSA" }, ""},
		"unknown claims":   {func(p *parts) { p.claims["jti"] = "1" }, ""},
		"fractional iat":   {func(p *parts) { p.claims["iat"] = float64(now) + 0.5 }, ""},
		"iat in leeway":    {func(p *parts) { p.claims["iat"] = now + 60 }, ""},
		"exp in leeway":    {func(p *parts) { p.claims["exp"] = now - 59 }, ""},
		"iat ahead":        {func(p *parts) { p.claims["iat"] = now + 61 }, fault.ClockSkew},
		"nbf ahead":        {func(p *parts) { p.claims["nbf"] = now + 61 }, fault.ClockSkew},
		"expired":          {func(p *parts) { p.claims["exp"] = now - 60 }, fault.ExpiredJWT},
		"no exp":           {func(p *parts) { delete(p.claims, "exp") }, fault.InvalidJWT},
		"no iat":           {func(p *parts) { delete(p.claims, "iat") }, fault.InvalidJWT},
		"vast exp":         {func(p *parts) { p.claims["exp"] = 1e300 }, fault.InvalidJWT},
		"over a day":       {func(p *parts) { p.claims["exp"] = now + 86400 }, fault.InvalidJWT},
		"exp before iat":   {func(p *parts) { p.claims["iat"], p.claims["exp"] = now+2, now+1 }, fault.InvalidJWT},
		"other typ":        {func(p *parts) { p.header["typ"] = "aa-agent+jwt" }, fault.InvalidJWT},
		"other iss":        {func(p *parts) { p.claims["iss"] = jktPrefix + other.Public().Thumbprint() }, fault.InvalidJWT},
		"other signer":     {func(p *parts) { p.signer = other }, fault.InvalidJWT},
		"no jwk":           {func(p *parts) { delete(p.header, "jwk") }, fault.InvalidJWT},
		"no cnf":           {func(p *parts) { delete(p.claims, "cnf") }, fault.InvalidJWT},
		"alg none":         {func(p *parts) { p.header["alg"] = "none" }, fault.UnsupportedAlgorithm},
		"alg HS256":        {func(p *parts) { p.header["alg"] = "HS256" }, fault.UnsupportedAlgorithm},
		"cnf alg misfits":  {func(p *parts) { p.cnf["alg"] = "ES256" }, fault.UnsupportedAlgorithm},
		"private cnf":      {func(p *parts) { p.cnf["d"] = "AA" }, fault.InvalidKey},
		"small-order cnf":  {func(p *parts) { p.cnf["x"] = b64.Encode(make([]byte, 32)) }, fault.InvalidKey},
	} {
		p := parts{jwk: jwkOf(root), cnf: jwkOf(other), signer: root}
		p.header = object{"typ": jktType, "alg": "Ed25519", "jwk": p.jwk}
		p.claims = object{"iss": jktPrefix + root.Public().Thumbprint(), "iat": now - 600, "exp": now + 600, "cnf": object{"jwk": p.cnf}}
		c.change(&p)
		signed := b64.Encode(must(json.Marshal(p.header))) + "." + b64.Encode(must(json.Marshal(p.claims)))
		token, err := ParseJKTJWT(signed + "." + b64.Encode(must(p.signer.Sign([]byte(signed)))))
		if err == nil {
			err = token.Verify()
		}
		if err == nil {
			err = token.CheckTime(epoch, time.Minute)
		}
		assert.Equal(t, c.want, fault.CodeOf(err), "%s: %v", name, err)
	}
}

func TestSelect(t *testing.T) {
	for member, want := range map[string]fault.Code{
		`mine=jkt-jwt;jwt="a.b.c"`:                            "",
		`cdn=cached;x="y", z, mine=jkt-jwt;cache;jwt="a.b.c"`: "",
		`mine=self-jwt`:                                       fault.UnsupportedScheme,
		`cdn=jkt-jwt;jwt="a.b.c"`:                             fault.InvalidInput,
		`mine=jkt-jwt`:                                        fault.InvalidKey,
		`mine="jkt-jwt";jwt="a.b.c"`:                          fault.SignatureInvalid,
		`absent=jkt-jwt;jwt="a.b.c"`:                          fault.SignatureInvalid,
		`mine=hwk, mine=jkt-jwt;jwt=""`:                       fault.SignatureInvalid,
		``:                                                    fault.SignatureInvalid,
	} {
		s, key, err := Select(map[string][]string{
			"Signature-Input": {`cdn=("signature-key";key="cdn")`, `mine=("signature-key")`},
			"Signature":       {"cdn=:AA==:", "mine=:AA==:"},
			"Signature-Key":   {member},
		})
		require.Equal(t, want, fault.CodeOf(err), member)
		if err == nil {
			assert.Equal(t, "mine", s.Label)
			assert.Equal(t, &Key{Scheme: "jkt-jwt", JWT: "a.b.c"}, key)
		}
	}
}

// call returns a request as one parley sends it to another, not yet signed.
func call(key keys.Signer, now time.Time) (*Request, Params) {
	r := get("/search?q=owls")
	r.Method = "POST"
	r.Header.Set("Content-Type", "text/plain")
	r.Header.Set("Content-Digest", ContentDigest(sha256.Sum256([]byte("body"))))
	r.Header.Set("X-Aitp-Tct", strings.Repeat("t", 600))
	r.Header.Set("Signature-Key", JKTJWTField("sig", must(IssueJKTJWT(newKey(keys.ES256), key.Public(), now, time.Hour))))
	return r, Params{Created: now, Nonce: "AAAAAAAAAAAAAAAAAAAAAA", Components: []string{
		"@method", "@authority", "@path", "@target-uri", "content-type", "content-digest", "signature-key", "x-aitp-tct",
	}}
}

func TestKeyIDMustNameTheInlineKey(t *testing.T) {
	key := newKey(keys.Ed25519)
	r, p := call(key, epoch)
	for keyID, want := range map[string]fault.Code{key.Public().Thumbprint(): "", newKey(keys.Ed25519).Public().Thumbprint(): fault.InvalidKey} {
		p.KeyID = keyID
		require.NoError(t, Sign(r, key, p))
		s, _, err := Select(r.Header)
		require.NoError(t, err)
		_, err = s.Verify(r, key.Public().Verifier())
		assert.Equal(t, want, fault.CodeOf(err))
	}
}

func TestBaseAllocatesNothing(t *testing.T) {
	key := newKey(keys.Ed25519)
	r, p := call(key, epoch)
	require.NoError(t, Sign(r, key, p))
	s, buffer := must(Parse(r.Header))[0], new(scratch)
	assert.Zero(t, testing.AllocsPerRun(10, func() { must(s.appendBase(buffer[:0], r, standardQuery)) }))
}

func FuzzParseJKTJWT(f *testing.F) {
	key := must(keys.FromSeed(keys.Ed25519, make([]byte, 32)))
	seed := must(ParseJKTJWT(must(IssueJKTJWT(key, key.Public(), epoch, time.Hour)))).token
	f.Add(seed.RawHeader, seed.Claims)
	f.Fuzz(func(t *testing.T, header, claims []byte) {
		token, err := ParseJKTJWT(b64.Encode(header) + "." + b64.Encode(claims) + ".AAAA")
		if err == nil {
			require.Equal(t, jktPrefix+token.Identity.Thumbprint(), token.Issuer)
			err = token.Verify()
		}
		require.NotEmpty(t, ErrorField(err))
	})
}

// benchmarkOver reports the cost of work as a multiple of the signature
// operation that it cannot do without.
func benchmarkOver(b *testing.B, floor, work func()) {
	b.Helper()
	b.ReportAllocs()
	var floorTime time.Duration
	for b.Loop() {
		start := time.Now()
		floor()
		floorTime += time.Since(start)
		work()
	}
	b.ReportMetric(float64(b.Elapsed()-floorTime)/float64(floorTime), "x-floor")
}

func BenchmarkSign(b *testing.B) {
	key := newKey(keys.Ed25519)
	r, p := call(key, epoch)
	require.NoError(b, Sign(r, key, p))
	base := must(must(Parse(r.Header))[0].Base(r))
	benchmarkOver(b, func() { must(key.Sign(base)) }, func() { must(0, Sign(r, key, p)) })
}

func BenchmarkSelectAndVerify(b *testing.B) {
	key := newKey(keys.Ed25519)
	r, p := call(key, epoch)
	require.NoError(b, Sign(r, key, p))
	first, verifier := must(Parse(r.Header))[0], key.Public().Verifier()
	base := must(first.Base(r))
	benchmarkOver(b, func() { verifier.Verify(base, first.value) }, func() {
		s, _, err := Select(r.Header)
		must(must(s, err).Verify(r, verifier))
	})
}
