package jwks

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

func TestKeySetBoundsItsWork(t *testing.T) {
	signer, err := keys.Generate(keys.ES256)
	require.NoError(t, err)
	other, err := keys.Generate(keys.ES256)
	require.NoError(t, err)
	verifies := func(set KeySet, kid string) bool {
		text, err := jws.Sign(signer, jws.Header{Alg: "ES256", Kid: kid}, struct{}{})
		require.NoError(t, err)
		token, err := jws.Parse(text)
		require.NoError(t, err)
		return set.Verifies(token)
	}
	set := append(slices.Repeat(KeySet{{"other", other.Public()}}, maxTried), Key{"ours", signer.Public()})
	assert.True(t, verifies(set, "ours"))
	assert.False(t, verifies(set, "other"))
	assert.False(t, verifies(set, ""))
	assert.True(t, verifies(set[1:], ""))

	set, err = ParseKeySet(fmt.Appendf(nil, `{"keys":[%s{}]}`, strings.Repeat(string(other.Public().JWK())+",", 2*maxKeys)))
	require.NoError(t, err)
	assert.Len(t, set, maxKeys)
}

// FuzzKey checks that jwx, behind our checks, reads a key exactly as keys.ParseJWK does.
func FuzzKey(f *testing.F) {
	signer, err := keys.Generate(keys.ES256)
	require.NoError(f, err)
	const ed25519 = `"crv":"Ed25519","kty":"OKP","x":"O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik`
	rsa := `"kty":"RSA","n":"` + strings.Repeat("____", 86) + `","e":`
	for _, key := range []string{
		ed25519 + `"`, ed25519 + `="`, strings.Replace(ed25519, "Ed", "X", 1) + `"`, `"crv":"Ed25519","kty":"OKP","x":"AQ` + strings.Repeat("A", 41) + `"`,
		strings.Trim(string(signer.Public().JWK()), "{}"), rsa + `"AQAB"`, rsa + `"AAEAAQ"`, rsa + `"AAABAAE"`, `"kty":"oct"`,
	} {
		for _, more := range []string{
			``, `,"alg":"EdDSA"`, `,"alg":"PS256"`, `,"alg":""`, `,"d":null`, `,"k":"AA"`, `,"kty":"EC"`,
			`,"x5c":7`, `,"key_ops":["dance"]`, `,"y":"="`, `,"crv":"other"`, `,"D":"AA"`,
		} {
			f.Add("{" + key + more + "}")
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		var about struct {
			ID  string `json:"kid"`
			Use string `json:"use"`
		}
		want, err := keys.ParseJWK([]byte(text))
		usable := err == nil && strictjson.Unmarshal([]byte(text), &about) == nil && (about.Use == "" || about.Use == "sig")
		got, ok := parseKey([]byte(text))
		require.Equal(t, usable, ok)
		if ok {
			require.Equal(t, Key{about.ID, want}, got)
		}
	})
}

func FuzzKeySet(f *testing.F) {
	f.Add(`{"keys":[{"kid":"a","use":"sig","crv":"Ed25519","kty":"OKP","x":"O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik"},null,{"kty":"RSA","n":"AQ","e":"AQAB"}]}`)
	f.Add(`{"error":"busy"}`)
	f.Fuzz(func(t *testing.T, text string) {
		set, err := ParseKeySet([]byte(text))
		assert.Equal(t, err == nil, len(set) > 0)
		for _, alg := range []string{"none", "HS256", "EdDSA", "ES256", "RS256"} {
			assert.False(t, set.Verifies(&jws.Token{Header: jws.Header{Alg: alg}, Signature: make([]byte, 64)}))
		}
	})
}
