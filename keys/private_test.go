package keys_test

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"strings"
	"testing"

	"github.com/lestrrat-go/jwx/v3/jwk"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/keys"
)

func pemOf(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func pkcs8Of(key any) string { return pemOf("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(key))) }

func jwkOf(key any) string { return string(must(json.Marshal(must(jwk.Import(key))))) }

func TestParsePrivate(t *testing.T) {
	seed := append([]byte{0}, bytes.Repeat([]byte{7}, 31)...)
	ed, ec := ed25519.NewKeyFromSeed(seed), must(ecdsa.ParseRawPrivateKey(elliptic.P256(), seed))
	sec1 := pemOf("EC PRIVATE KEY", must(x509.MarshalECPrivateKey(ec)))
	for text, want := range map[string]crypto.Signer{
		pkcs8Of(ed): ed, jwkOf(ed): ed,
		pkcs8Of(ec): ec, jwkOf(ec): ec, sec1: ec,
		pemOf("EC PARAMETERS", []byte{1}) + sec1: ec,
	} {
		for _, saved := range []string{text, "\n " + strings.ReplaceAll(text, "\n", "\r\n"), "\ufeff" + text} {
			key, err := keys.ParsePrivate([]byte(saved))
			require.NoError(t, err, saved)
			assert.Equal(t, must(keys.FromCrypto(want.Public())), key.Public())
			assert.Equal(t, seed, key.Seed())
		}
	}
}

func TestParsePrivateVectors(t *testing.T) {
	var file struct {
		Keys map[string]struct {
			JWK json.RawMessage
			PEM string `json:"private_pem"`
		}
	}
	require.NoError(t, json.Unmarshal(testenv.Vector(t, "httpsig/rfc9421-appendix-b.json"), &file))
	for _, name := range []string{"test-key-ed25519", "test-key-ecc-p256"} {
		assert.Equal(t, must(keys.ParsePrivate(file.Keys[name].JWK)).Public(), must(keys.ParsePrivate([]byte(file.Keys[name].PEM))).Public())
	}
	for _, name := range []string{"test-key-rsa", "test-key-rsa-pss"} {
		_, err := keys.ParsePrivate(file.Keys[name].JWK)
		require.ErrorIs(t, err, keys.ErrAlgorithm)
		_, err = keys.ParsePrivate([]byte(file.Keys[name].PEM))
		require.Error(t, err)
	}
}

func TestParsePrivateRefuses(t *testing.T) {
	secret := b64.Encode(bytes.Repeat([]byte{7}, 32))
	mismatched := func(alg keys.Algorithm) string {
		return `{"d":"` + secret + `",` + string(must(keys.Generate(alg)).Public().JWK()[1:])
	}
	p384 := must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))
	for text, reason := range map[string]string{
		"":                                   "no Ed25519 or P-256",
		secret:                               "no Ed25519 or P-256",
		`{"d":"` + secret:                    "not a valid JWK",
		mismatched(keys.Ed25519):             "",
		mismatched(keys.ES256):               "",
		pkcs8Of(p384):                        "P-384",
		jwkOf(p384.Public()):                 "public key",
		`{"kty":"oct","k":"` + secret + `"}`: "unsupported",
		pemOf("PUBLIC KEY", nil):             "public key",
		pemOf("ENCRYPTED PRIVATE KEY", nil):  "encrypted",
		pemOf("OPENSSH PRIVATE KEY", nil):    "OpenSSH",
		pemOf("PRIVATE KEY", []byte{1}):      "",
		pemOf("EC PRIVATE KEY", []byte{1}):   "",
	} {
		_, err := keys.ParsePrivate([]byte(text))
		require.ErrorContains(t, err, reason, text)
		assert.NotContains(t, err.Error(), secret)
	}
	for _, seed := range [][]byte{nil, make([]byte, 32), bytes.Repeat([]byte{0xff}, 32)} {
		_, err := keys.FromSeed(keys.ES256, seed)
		require.Error(t, err)
	}
	_, err := keys.Generate("RS256")
	require.ErrorIs(t, err, keys.ErrAlgorithm)
}

func TestPrintingShowsNoSecret(t *testing.T) {
	for _, alg := range signing {
		key := must(keys.Generate(alg))
		printed := fmt.Sprintf("%v %+[1]v %#[1]v %[1]x %v %#[2]v %[2]x", key, any(*key))
		assert.Contains(t, printed, key.Public().Thumbprint())
		for _, secret := range []string{hex.EncodeToString(key.Seed()), b64.Encode(key.Seed()), strings.Trim(fmt.Sprintf("%d", key.Seed()), "[]")} {
			assert.NotContains(t, printed, secret)
		}
	}
}

func FuzzParsePrivate(f *testing.F) {
	for _, key := range []any{ed25519.NewKeyFromSeed(make([]byte, 32)), must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))} {
		f.Add([]byte(pkcs8Of(key)))
		f.Add([]byte(jwkOf(key)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if key, err := keys.ParsePrivate(data); err == nil {
			require.True(t, key.Public().Verify(data, must(key.Sign(data))))
		}
	})
}
