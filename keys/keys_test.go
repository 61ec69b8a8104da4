package keys_test

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/lestrrat-go/jwx/v3/jwk"
	"github.com/oasisprotocol/curve25519-voi/curve"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/p256"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/keys"
)

var signing = []keys.Algorithm{keys.Ed25519, keys.ES256}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func Example() {
	key, _ := keys.Generate(keys.Ed25519)
	signature, _ := key.Sign([]byte("hello"))

	public, _ := keys.ParseJWK(key.Public().JWK())
	fmt.Println(public.Verify([]byte("hello"), signature), public.Verify([]byte("jello"), signature))
	// Output: true false
}

func TestOnlyTheSignatureVerifies(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		key := must(keys.Generate(rapid.SampledFrom(signing).Draw(t, "alg")))
		message := rapid.SliceOf(rapid.Byte()).Draw(t, "message")
		signature := must(key.Sign(message))
		flipped := slices.Clone(signature)
		flipped[rapid.IntRange(0, 63).Draw(t, "byte")] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
		for _, verify := range []func(_, _ []byte) bool{key.Public().Verify, key.Public().Verifier().Verify} {
			assert.True(t, verify(message, signature))
			assert.False(t, verify(slices.Concat(message, []byte{0}), signature))
			for _, bad := range [][]byte{flipped, nil, signature[:63], slices.Concat(signature, []byte{0}), make([]byte, 64)} {
				assert.False(t, verify(message, bad))
			}
		}
		assert.False(t, keys.PublicKey{}.Verify(message, signature))
		assert.Equal(t, key.Public(), must(keys.FromSeed(key.Public().Algorithm(), key.Seed())).Public())
	})
}

func TestP256LeadingZeros(t *testing.T) {
	zeros := map[string]int{}
	for i := range 4000 {
		digest := sha256.Sum256(fmt.Append(nil, i))
		key := must(keys.FromSeed(keys.ES256, digest[:]))
		public := key.Public().Crypto().(*ecdsa.PublicKey)
		point, signature := must(public.Bytes()), must(key.Sign(fmt.Append(nil, i)))
		require.Equal(t, digest[:], key.Seed())
		require.Equal(t, key.Public(), must(keys.ParseJWK(key.Public().JWK())))
		require.True(t, p256.IsLowS(signature))
		require.True(t, key.Public().Verify(fmt.Append(nil, i), signature))
		for name, first := range map[string]byte{"d": digest[0], "x": point[1], "y": point[33], "r": signature[0], "s": signature[32]} {
			if first == 0 {
				zeros[name]++
				require.True(t, ecdsa.VerifyASN1(public, digest[:], must(p256.ToDER(signature))))
				require.Equal(t, b64.Encode(must(must(jwk.Import(public)).Thumbprint(crypto.SHA256))), key.Public().Thumbprint())
			}
		}
	}
	assert.Len(t, zeros, 5, "each value began with a zero byte at least once")
}

func TestWeakEd25519KeysAreRefused(t *testing.T) {
	weak := [][]byte{
		nil, make([]byte, 31), make([]byte, 33),
		must(hex.DecodeString("02" + strings.Repeat("00", 31))),        // on no point
		must(hex.DecodeString("01" + strings.Repeat("00", 30) + "80")), // the identity, with a sign
	}
	for _, point := range curve.EIGHT_TORSION {
		weak = append(weak, must(point.MarshalBinary()))
	}
	for low := 0xed; low <= 0xff; low++ { // y is not reduced
		weak = append(weak, slices.Concat([]byte{byte(low)}, bytes.Repeat([]byte{0xff}, 30), []byte{0x7f}))
	}
	for _, key := range weak {
		_, err := keys.FromCrypto(ed25519.PublicKey(key))
		require.Error(t, err, "%x", key)
		_, err = keys.ParseJWK(fmt.Appendf(nil, `{"kty":"OKP","crv":"Ed25519","x":%q}`, b64.Encode(key)))
		require.Error(t, err, "%x", key)
	}
}

func TestEd25519SignaturesHaveOneSpelling(t *testing.T) {
	key := must(keys.Generate(keys.Ed25519))
	signature := must(key.Sign(nil))
	require.True(t, ed25519.Verify(key.Public().Crypto().(ed25519.PublicKey), nil, signature))
	order, _ := new(big.Int).SetString("1000000000000000000000000000000014def9dea2f79cd65812631a5cf5d3ed", 16)
	s := signature[32:]
	slices.Reverse(s)
	order.Add(order, new(big.Int).SetBytes(s)).FillBytes(s)
	slices.Reverse(s)
	assert.False(t, key.Public().Verify(nil, signature))
	assert.False(t, key.Public().Verifier().Verify(nil, signature))
}

func TestThumbprintVectors(t *testing.T) {
	var cases []struct{ JWK, Precompute, Thumbprint string }
	require.NoError(t, json.Unmarshal(testenv.Vector(t, "httpsig/web-bot-auth/jwk_thumbprint_vectors.json"), &cases))
	require.NotEmpty(t, cases)
	for _, c := range cases {
		key := must(keys.ParseJWK([]byte(c.JWK)))
		assert.Equal(t, c.Precompute, hex.EncodeToString(key.JWK()))
		assert.Equal(t, c.Thumbprint, key.Thumbprint())
	}
}

func TestParseJWKRefuses(t *testing.T) {
	public := must(keys.Generate(keys.ES256)).Public()
	point := must(public.Crypto().(*ecdsa.PublicKey).Bytes())
	ec := func(x, y []byte) string {
		return fmt.Sprintf(`{"kty":"EC","crv":"P-256","x":%q,"y":%q}`, b64.Encode(x), b64.Encode(y))
	}
	rsaOf := func(size int, last byte, e string) string {
		return fmt.Sprintf(`{"kty":"RSA","n":%q,"e":%q}`, b64.Encode(append(bytes.Repeat([]byte{0xff}, size-1), last)), e)
	}
	good := ec(point[1:33], point[33:])
	require.Equal(t, public, must(keys.ParseJWK([]byte(good))))
	for _, text := range []string{
		"", "null", "[]", "{}", `{"kty":"oct","k":"AA"}`,
		`{"d":"AA",` + good[1:], `{"alg":"Ed25519",` + good[1:], `{"alg":"none",` + good[1:], `{"kty":"EC",` + good[1:],
		strings.Replace(good, "P-256", "P-384", 1), strings.Replace(good, "kty", "KTY", 1), strings.Replace(good, `"}`, `="}`, 1),
		ec(point[1:32], point[32:]), ec(point[1:33], point[1:33]), ec(make([]byte, 32), make([]byte, 32)),
		rsaOf(128, 1, "AQAB"), rsaOf(1025, 1, "AQAB"), rsaOf(256, 1, "AQ"), rsaOf(256, 1, "AQAA"), rsaOf(256, 1, "AQAAAAE"),
		rsaOf(256, 1, "_____w"), rsaOf(256, 2, "AQAB"),
	} {
		key, err := keys.ParseJWK([]byte(text))
		assert.Error(t, err, "%.40s…%s", text, text[max(0, len(text)-20):])
		assert.Zero(t, key)
	}
}

func TestTheKeyDecidesTheAlgorithm(t *testing.T) {
	unbound := must(keys.FromCrypto(must(rsa.GenerateKey(rand.Reader, 2048)).Public()))
	assert.False(t, unbound.Verify(nil, make([]byte, 256)))
	for key, fitting := range map[keys.PublicKey][]string{
		must(keys.Generate(keys.Ed25519)).Public():                                            {"Ed25519", "EdDSA"},
		must(keys.Generate(keys.ES256)).Public():                                              {"ES256"},
		must(keys.FromCrypto(must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)).Public())): {"ES384"},
		unbound:                   {"RS256", "PS512"},
		must(unbound.As("PS512")): {"PS512"},
		{}:                        nil,
	} {
		for _, alg := range []string{"", "none", "HS256", "RSA", "es256", "Ed25519", "EdDSA", "ES256", "ES384", "RS256", "PS512"} {
			bound, err := key.As(alg)
			if !slices.Contains(fitting, alg) {
				require.ErrorIs(t, err, keys.ErrAlgorithm)
				continue
			}
			var decoded keys.PublicKey
			require.NoError(t, json.Unmarshal(must(json.Marshal(bound)), &decoded))
			assert.Equal(t, bound, decoded)
			assert.Equal(t, key.Thumbprint(), bound.Thumbprint())
		}
	}
}

func TestInvalidStandardKeysAreRefused(t *testing.T) {
	for _, key := range []crypto.PublicKey{
		nil, "text", &rsa.PublicKey{}, &ecdsa.PublicKey{}, (*rsa.PublicKey)(nil), (*ecdsa.PublicKey)(nil),
		must(ecdsa.GenerateKey(elliptic.P224(), rand.Reader)).Public(),
	} {
		_, err := keys.FromCrypto(key)
		require.Error(t, err, "%T", key)
	}
}

func FuzzParseJWK(f *testing.F) {
	for _, alg := range signing {
		f.Add(must(must(keys.Generate(alg)).Public().MarshalJSON()))
	}
	f.Add(fmt.Appendf(nil, `{"kty":"RSA","alg":"RS256","n":%q,"e":"AQAB"}`, b64.Encode(bytes.Repeat([]byte{0xff}, 256))))
	f.Fuzz(func(t *testing.T, data []byte) {
		key, err := keys.ParseJWK(data)
		require.False(t, key.Verify(data, data))
		if err == nil {
			require.Equal(t, key, must(keys.ParseJWK(must(key.MarshalJSON()))))
		}
	})
}

func TestLargeRSAExponentCannotCrashAVerifier(t *testing.T) {
	key, err := keys.ParseJWK(fmt.Appendf(nil, `{"kty":"RSA","alg":"RS256","n":%q,"e":"_____w"}`, b64.Encode(bytes.Repeat([]byte{0xff}, 256))))
	assert.NotPanics(t, func() { key.Verify(nil, make([]byte, 256)) })
	require.Error(t, err)
}
