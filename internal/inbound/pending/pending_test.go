package pending

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/keys"
)

func TestAPeerLosesOnlyItsOwnOldestEntry(t *testing.T) {
	key, err := keys.Generate(keys.Ed25519)
	require.NoError(t, err)
	alice, bob, now := key.Public(), keys.PublicKey{}, time.Now()
	table := NewLocal[int](2, func() time.Time { return now })
	has := func(peer keys.PublicKey, want int) bool {
		_, ok := table.Find(peer, func(n int) bool { return n == want })
		return ok
	}
	table.Add(bob, 0)
	for n := range 3 {
		table.Add(alice, n)
	}
	assert.Equal(t, []bool{false, true, true, true}, []bool{has(alice, 0), has(alice, 1), has(alice, 2), has(bob, 0)})
	assert.True(t, table.Remove(alice, 1))
	assert.False(t, table.Remove(alice, 1))
	now = now.Add(life)
	assert.False(t, has(alice, 2))
}
