package aip

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

var ringEpoch = time.Date(2030, 1, 1, 0, 0, 0, 5e8, time.UTC)

func newRing(t *testing.T) *keyring {
	dir := home.Dir(filepath.Join(t.TempDir(), "home"))
	root, err := keys.Generate(keys.Ed25519)
	require.NoError(t, err)
	aid, err := identity.NewAID(root.Public())
	require.NoError(t, err)
	id, err := keystore.In(dir).CreateIdentity("alice", aid, root)
	require.NoError(t, err)
	id.AIP, err = identity.ParseAIP("aip:web:example.com/alice")
	require.NoError(t, err)
	r, err := openKeyring(dir, id)
	require.NoError(t, err)
	return r
}

// stateAt names the keys that are valid, with a star on the one that signs.
func (r *keyring) stateAt(after time.Duration) (names []string) {
	for _, k := range r.list(ringEpoch.Add(after)) {
		if k.Signing {
			k.ID += "*"
		}
		if k.ValidAt(ringEpoch.Add(after)) {
			names = append(names, k.ID)
		}
	}
	return names
}

func (r *keyring) documentAt(now time.Time) ([]byte, error) {
	d := manifest.IdentityDocument{ID: r.id.AIP, Expires: now.Add(documentLife)}
	for _, k := range r.list(now) {
		d.Keys = append(d.Keys, k.DocumentKey)
	}
	return manifest.SignIdentityDocument(d, r.signer(now))
}

func TestRotation(t *testing.T) {
	r := newRing(t)
	require.ErrorIs(t, r.remove("key-1"), fault.RequestInvalid)
	require.NoError(t, r.rotate(ringEpoch, 10*time.Minute, time.Hour))
	r, err := openKeyring(r.dir, r.id)
	require.NoError(t, err)
	assert.Equal(t, []string{"key-1*", "key-2"}, r.stateAt(9*time.Minute))
	assert.Equal(t, []string{"key-1", "key-2*"}, r.stateAt(10*time.Minute))
	assert.Equal(t, []string{"key-2*"}, r.stateAt(71*time.Minute))

	require.NoError(t, r.remove("key-1"))
	assert.Equal(t, []string{"key-2*"}, r.stateAt(0), "its successor signs early")
	require.ErrorIs(t, r.remove("key-1"), fault.NotFound)

	_, err = openKeyring(r.dir, newRing(t).id)
	require.ErrorIs(t, err, fault.StateDamaged)
	r.id.AIP, _ = identity.NewAIP(r.id.Companion.Public())
	require.ErrorIs(t, r.rotate(ringEpoch, 0, 0), fault.RequestInvalid)
}

func TestARotationOvertakesAPendingOne(t *testing.T) {
	r := newRing(t)
	require.NoError(t, r.rotate(ringEpoch, 0, 24*time.Hour))
	require.NoError(t, r.rotate(ringEpoch, time.Hour, 24*time.Hour))
	require.NoError(t, r.rotate(ringEpoch, 0, 0))
	assert.Equal(t, []string{"key-1", "key-4*"}, r.stateAt(time.Second), "only an overlap that had begun goes on")
}

func TestNoValidKeyFallsOutOfTheDocument(t *testing.T) {
	r := newRing(t)
	for range maxListed - 1 {
		require.NoError(t, r.rotate(ringEpoch, 0, time.Hour))
	}
	require.ErrorIs(t, r.rotate(ringEpoch, 0, time.Hour), fault.RequestInvalid)
	require.NoError(t, r.remove("key-5"))
	require.NoError(t, r.rotate(ringEpoch, 0, time.Hour))
	assert.Contains(t, r.stateAt(0), "key-1")
	require.NoError(t, r.rotate(ringEpoch.Add(2*time.Hour), 0, time.Hour))
	assert.Len(t, r.list(ringEpoch.Add(2*time.Hour)), maxListed)
}

func TestTheDocumentAlwaysVerifies(t *testing.T) {
	r := newRing(t)
	first := slices.Clone(r.keys)
	rapid.Check(t, func(t *rapid.T) {
		r.keys = slices.Clone(first)
		now, span := ringEpoch, rapid.SampledFrom([]time.Duration{0, time.Second, time.Hour})
		for range 3 {
			if rapid.Bool().Draw(t, "rotate") {
				require.NoError(t, r.rotate(now, span.Draw(t, "after"), span.Draw(t, "overlap")))
			} else {
				_ = r.remove(fmt.Sprint("key-", rapid.IntRange(1, 2).Draw(t, "key")))
			}
			now = now.Add(span.Draw(t, "wait") * 3 / 4)
			data, err := r.documentAt(now)
			require.NoError(t, err)
			_, err = manifest.VerifyIdentityDocument(data, now)
			require.NoError(t, err)
		}
	})
}
