package jwks

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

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
