package jws

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"strings"
	"testing"

	"github.com/lestrrat-go/jwx/v3/jwa"
	jwx "github.com/lestrrat-go/jwx/v3/jws"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/keys"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func jwxAlg(t *testing.T, name string) jwa.SignatureAlgorithm {
	t.Helper()
	alg, ok := jwa.LookupSignatureAlgorithm(name)
	require.True(t, ok, name)
	return alg
}

func TestJWXVerifiesOurs(t *testing.T) {
	for alg, rounds := range map[keys.Algorithm]int{keys.Ed25519: 10, keys.ES256: 1000} {
		key := must(keys.Generate(alg))
		for _, name := range []string{string(alg), LegacyAlg(key.Public())} {
			for range rounds {
				compact := must(Sign(key, Header{Alg: name, Typ: "t"}, map[string]any{"b": 1.0, "a": "<é>"}))
				claims, err := jwx.Verify([]byte(compact), jwx.WithKey(jwxAlg(t, name), key.Public().Crypto()))
				require.NoError(t, err)
				require.Equal(t, []byte(`{"a":"<é>","b":1}`), claims)
			}
		}
	}
}

func TestWeVerifyJWXs(t *testing.T) {
	onCurve := func(c elliptic.Curve) crypto.Signer { return must(ecdsa.GenerateKey(c, rand.Reader)) }
	ed, rsaKey := ed25519.NewKeyFromSeed(make([]byte, 32)), must(rsa.GenerateKey(rand.Reader, 2048))
	signers := map[string]crypto.Signer{
		"EdDSA": ed, "Ed25519": ed,
		"ES256": onCurve(elliptic.P256()), "ES384": onCurve(elliptic.P384()), "ES512": onCurve(elliptic.P521()),
		"RS256": rsaKey, "RS384": rsaKey, "RS512": rsaKey, "PS256": rsaKey, "PS384": rsaKey, "PS512": rsaKey,
	}
	for name, signer := range signers {
		token := must(Parse(string(must(jwx.Sign([]byte("{}"), jwx.WithKey(jwxAlg(t, name), signer))))))
		key := must(keys.FromCrypto(signer.Public()))
		for _, other := range signers {
			if other := must(keys.FromCrypto(other.Public())); other != key {
				require.ErrorIs(t, token.Verify(other), keys.ErrAlgorithm)
			}
		}
		require.NoError(t, token.Verify(key), name)
		token.signed += "A"
		require.ErrorContains(t, token.Verify(key), "does not verify", name)
	}
}

func TestRefusals(t *testing.T) {
	key := must(keys.Generate(keys.Ed25519))
	signed := func(header string) string {
		text := b64.Encode([]byte(header)) + ".e30"
		return text + "." + b64.Encode(must(key.Sign([]byte(text))))
	}
	good := signed(`{"alg":"EdDSA","unknown":1}`)
	require.NoError(t, must(Parse(good)).Verify(key.Public()))
	for _, compact := range []string{
		"", "..", "e30.e30", "e30.e30.", "e30..AA", good + ".AA", good + "==", good + "\n", " " + good,
		signed(`{"alg":"EdDSA","kid":"` + strings.Repeat("k", MaxSize) + `"}`),
		signed(`{"alg":"none","alg":"EdDSA"}`), signed(`{"alg":"EdDSA","crit":["b64"]}`), signed(`{"alg":"EdDSA","crit":null}`),
		signed(`{"alg":1}`), signed(`[]`), signed(`{"alg":"EdDSA"}{}`),
	} {
		_, err := Parse(compact)
		require.Error(t, err, "%.80s", compact)
	}
	for _, header := range []string{`null`, `{}`, `{"ALG":"EdDSA"}`, `{"alg":"none"}`, `{"alg":"HS256"}`} {
		assert.ErrorIs(t, must(Parse(signed(header))).Verify(key.Public()), keys.ErrAlgorithm, header)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(must(Sign(must(keys.Generate(keys.Ed25519)), Header{Alg: "EdDSA"}, struct{}{})))
	f.Fuzz(func(t *testing.T, compact string) {
		if token, err := Parse(compact); err == nil {
			require.Equal(t, compact, b64.Encode(token.RawHeader)+"."+b64.Encode(token.Claims)+"."+b64.Encode(token.Signature))
		}
	})
}
