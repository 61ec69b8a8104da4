package owners

import (
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/state/store"
)

var alice, bob = policy.Owner{ID: "alice", Pool: "alice"}, policy.Owner{ID: "bob", Pool: "bob"}

func newTable(t *testing.T) (*Table, *time.Time) {
	now := time.Unix(1_800_000_000, 0)
	clock := func() time.Time { return now }
	db, err := store.Open(filepath.Join(t.TempDir(), "state.db"), clock, nil)
	require.NoError(t, err)
	t.Cleanup(func() { db.Close() })
	table, err := Open(db, clock)
	require.NoError(t, err)
	return table, &now
}

func claims(t *testing.T, table *Table, owner policy.Owner, kind policy.Kind, id string) bool {
	ok, err := table.Claim(owner, kind, id, Terms{})
	assert.NoError(t, err)
	return ok
}

func owns(t *testing.T, table *Table, owner policy.Owner, kind policy.Kind, id string) bool {
	ok, err := table.Owns(owner, kind, id)
	require.NoError(t, err)
	return ok
}

func TestAnIDHasOneOwner(t *testing.T) {
	table, _ := newTable(t)
	require.False(t, owns(t, table, policy.Owner{}, policy.Task, "1"), "an unknown id is not the anonymous caller's")
	require.True(t, claims(t, table, alice, policy.Task, "1"))
	require.True(t, claims(t, table, alice, policy.Task, "1"))
	require.False(t, claims(t, table, bob, policy.Task, "1"))
	require.False(t, owns(t, table, bob, policy.Task, "1"))
	require.True(t, claims(t, table, bob, policy.Context, "1"))

	var winners atomic.Int64
	var racers sync.WaitGroup
	for i := range 8 {
		racers.Go(func() {
			if claims(t, table, policy.Owner{ID: strconv.Itoa(i)}, policy.Context, "contested") {
				winners.Add(1)
			}
		})
	}
	racers.Wait()
	require.EqualValues(t, 1, winners.Load())
}

func TestUseKeepsAnID(t *testing.T) {
	table, now := newTable(t)
	claims(t, table, alice, policy.Task, "used")
	claims(t, table, alice, policy.Task, "idle")
	for range 3 {
		*now = now.Add(life * 2 / 3)
		require.NoError(t, table.Sweep())
		require.True(t, owns(t, table, alice, policy.Task, "used"))
	}
	require.False(t, owns(t, table, alice, policy.Task, "idle"))
}

func TestAFullPoolForgetsOnlyItsOwnOldest(t *testing.T) {
	table, now := newTable(t)
	table.maxPool = 10
	claims(t, table, alice, policy.Task, "oldest of all")
	stranger := func(i int) policy.Owner { return policy.Owner{ID: "stranger " + strconv.Itoa(i)} }
	for i := range 11 {
		*now = now.Add(time.Second)
		claims(t, table, stranger(i), policy.Task, strconv.Itoa(i))
	}
	for i := range 11 {
		require.Equal(t, i > 0, owns(t, table, stranger(i), policy.Task, strconv.Itoa(i)), i)
	}
	require.True(t, owns(t, table, alice, policy.Task, "oldest of all"))
}

// unreachable is a Redis that is down.
type unreachable struct{ store.Remote }

func (unreachable) Changes(store.Position) (store.Changes, error) {
	return store.Changes{}, fault.StoreUnavailable
}

func TestAnOutageDoesNotPassForAnUnknownID(t *testing.T) {
	db, err := store.Open(filepath.Join(t.TempDir(), "state.db"), time.Now, unreachable{})
	require.NoError(t, err)
	defer db.Close()
	table, err := Open(db, time.Now)
	require.NoError(t, err)
	_, err = table.Owns(alice, policy.Session, "begun on another replica")
	require.ErrorIs(t, err, fault.StoreUnavailable)
}

func TestAReservedIDIsKeptOnlyIfACallIsDelivered(t *testing.T) {
	table, _ := newTable(t)
	reserve := func(owner policy.Owner, id string, want bool) func(delivered bool) {
		ok, settle, err := table.Reserve(owner, policy.Context, id, Terms{})
		require.NoError(t, err)
		require.Equal(t, want, ok)
		return settle
	}
	reserve(alice, "undelivered", true)(false)
	assert.True(t, claims(t, table, bob, policy.Context, "undelivered"))

	first, second, refused := reserve(alice, "raced", true), reserve(alice, "raced", true), reserve(bob, "raced", false)
	first(false)
	assert.True(t, owns(t, table, alice, policy.Context, "raced"), "while another call is under way")
	second(true)
	refused(false)
	reserve(alice, "raced", true)(false)
	assert.True(t, owns(t, table, alice, policy.Context, "raced"))
	assert.Empty(t, table.reserved)
}
