package keystore_test

import (
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/keys"
)

func TestADerivedKeyNeedsBothCompanionAndSalt(t *testing.T) {
	seen := map[keys.PublicKey]bool{}
	for _, alg := range []keys.Algorithm{keys.Ed25519, keys.ES256} {
		_, id := newHome(t, alg)
		seen[id.Companion.Public()] = true
		for _, salt := range [][]byte{nil, {1}, {1}, {2}} {
			key, err := id.Derive(salt)
			require.NoError(t, err)
			assert.Equal(t, keys.Ed25519, key.Public().Algorithm())
			seen[key.Public()] = true
		}
	}
	assert.Len(t, seen, 6)
}

func TestAIPKeys(t *testing.T) {
	dir, _ := newHome(t, keys.Ed25519)
	list, err := keystore.In(dir).AIPKeys()
	require.NoError(t, err)
	assert.Nil(t, list)

	want := []keystore.AIPKey{{ID: "key-1", Removed: true, ValidUntil: time.Unix(1e9, 0).UTC()}, {ID: "key-2", Salt: []byte{1}}}
	require.NoError(t, keystore.In(dir).SetAIPKeys(want))
	list, err = keystore.In(dir).AIPKeys()
	require.NoError(t, err)
	assert.Equal(t, want, list)

	for _, content := range []string{"", "{}", `{"version":1,"keys":[]}`, `{"version":2,"keys":1}`} {
		require.NoError(t, os.WriteFile(dir.Path("aip-keys.json"), []byte(content), 0o600))
		_, err = keystore.In(dir).AIPKeys()
		assert.Error(t, err, content)
	}
}
