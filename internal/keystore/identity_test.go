package keystore_test

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/statefile"
	"github.com/parley-agents/parley/keys"
)

func newHome(t *testing.T, alg keys.Algorithm) (home.Dir, *keystore.Identity) {
	t.Helper()
	dir := home.Dir(filepath.Join(t.TempDir(), "home"))
	key, err := keys.Generate(alg)
	require.NoError(t, err)
	aid, err := identity.NewAID(key.Public())
	require.NoError(t, err)
	id, err := keystore.In(dir).CreateIdentity("alice", aid, key)
	require.NoError(t, err)
	return dir, id
}

func TestIdentityIsPrivateAndReadBack(t *testing.T) {
	for _, alg := range []keys.Algorithm{keys.Ed25519, keys.ES256} {
		dir, made := newHome(t, alg)
		read, err := keystore.In(dir).Identity()
		require.NoError(t, err)
		assert.Equal(t, made.AID.Key(), read.Root.Public())
		assert.Equal(t, made.AIP, read.AIP)
		assert.Equal(t, keys.Ed25519, read.Companion.Public().Algorithm())
		require.NoError(t, statefile.CheckMode(string(dir), 0o077))

		require.NoError(t, os.Chmod(dir.Path("identity.json"), 0o640))
		_, err = keystore.In(dir).Identity()
		require.ErrorIs(t, err, fault.StateExposed)
	}
}

func TestDamageNeverMakesAnotherIdentity(t *testing.T) {
	dir, made := newHome(t, keys.ES256)
	file := dir.Path("identity.json")
	whole, err := os.ReadFile(file)
	require.NoError(t, err)
	seed := regexp.MustCompile(`"seed": "(.{16})`).FindStringSubmatch(string(whole))[1]
	for i := range whole {
		damaged := bytes.Clone(whole)
		damaged[i] ^= 2
		require.NoError(t, os.WriteFile(file, damaged, 0o600))
		if read, err := keystore.In(dir).Identity(); err != nil {
			assert.Contains(t, []fault.Code{fault.StateDamaged, fault.StateTooNew}, fault.CodeOf(err))
			assert.NotContains(t, err.Error(), seed)
		} else {
			assert.Equal(t, made.Root.Public(), read.Root.Public())
			assert.Equal(t, made.Companion.Public(), read.Companion.Public())
		}
	}
}

func TestAUsedHomeIsNotTakenForANewOne(t *testing.T) {
	dir := home.Dir(t.TempDir())
	_, err := keystore.In(dir).Identity()
	require.ErrorIs(t, err, fault.NoIdentity)
	require.NoError(t, os.WriteFile(dir.StoreFile(), nil, 0o600))
	_, err = keystore.In(dir).Identity()
	require.ErrorIs(t, err, fault.StateDamaged)
}
