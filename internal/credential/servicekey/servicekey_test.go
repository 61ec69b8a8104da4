package servicekey

import (
	"crypto/hkdf"
	"crypto/sha256"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
)

// Services have registered these keys, so a release that changed one would lock its users out.
func TestStableKeysNeverChange(t *testing.T) {
	seed := sha256.Sum256(nil)
	companion, err := keys.FromSeed(keys.Ed25519, seed[:])
	require.NoError(t, err)
	var current keystore.Current
	current.Store(keystore.NewKeys(&keystore.Identity{Companion: companion}, time.Now))
	set, err := New(&current, origin.Origin{}, time.Now)
	require.NoError(t, err)
	for _, profile := range []string{"hwk", "jwks_uri", "aauth", "neotoma", "web-bot-auth", "tenant"} {
		want, err := hkdf.Key(sha256.New, seed[:], []byte("parley http signatures: "+profile), "parley derived key v1", 32)
		require.NoError(t, err)
		assert.Equal(t, want, set.Signer(profile).Seed(), profile)
	}
}
