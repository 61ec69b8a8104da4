package redisstore

import (
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/testenv/redis"
)

// offline seals and opens, and has no server.
func offline(t testing.TB, secret string) *Redis {
	s, err := newSealer([]byte(secret), false)
	require.NoError(t, err)
	return &Redis{sealer: s}
}

func FuzzRow(f *testing.F) {
	f.Add("alice", int64(1), []byte("{}"), uint(0))
	f.Add("a\n\"b\xff", int64(1_800_000_000_000_000), []byte("\n\n"), uint(18))
	r, other := NewRows(offline(f, "secret"), nil), NewRows(offline(f, "another"), nil)
	f.Fuzz(func(t *testing.T, key string, version int64, data []byte, at uint) {
		row := store.Row{Table: "peers", Key: key, Version: max(version, 0), Data: append([]byte{}, data...)}
		field, value := r.encode(row)
		got, ok := r.decode(field, value)
		require.True(t, ok)
		require.Equal(t, row, got)

		at %= uint(len(value))
		altered := []byte(value)
		altered[at] ^= 1
		elsewhere, _ := r.encode(store.Row{Table: "peers", Key: key + "x"})
		theirField, theirValue := other.encode(row)
		for name, forged := range map[string][2]string{
			"altered": {field, string(altered)}, "cut": {field, value[:at]}, "moved": {elsewhere, value},
			"another's": {theirField, theirValue}, "made up": {key, string(data)},
		} {
			_, ok := r.decode(forged[0], forged[1])
			require.False(t, ok, name)
		}
	})
}

type note struct {
	store.Lasting
	ID, Text string
}

func (n note) Key() string { return n.ID }

// A follower is one replica's table of notes.
type follower struct {
	*store.Table[note]
	rows *Rows
	db   *store.DB
}

func follow(t *testing.T, server *redis.Server, secret string, clock time.Duration) follower {
	f := follower{rows: NewRows(connect(t, server.Address, secret), func(int) {})}
	var err error
	f.db, err = store.Open(filepath.Join(t.TempDir(), "state.db"), func() time.Time { return time.Now().Add(clock) }, f.rows)
	require.NoError(t, err)
	t.Cleanup(func() { f.db.Close() })
	f.Table, err = store.OpenTable[note](f.db, "notes", nil)
	require.NoError(t, err)
	require.NoError(t, f.db.Sync())
	return f
}

func (f follower) reads(t *testing.T, id string) string {
	require.NoError(t, f.db.Sync())
	n, _ := f.Get(id)
	return n.Text
}

func TestTheLastWriteStandsWhateverTheClocks(t *testing.T) {
	server := redis.Start(t)
	fast, slow := follow(t, server, "secret", time.Hour), follow(t, server, "secret", 0)
	require.NoError(t, fast.Put(note{ID: "n", Text: "first"}))
	require.NoError(t, slow.Put(note{ID: "n", Text: "second"}))
	assert.Equal(t, "second", fast.reads(t, "n"))
	assert.Empty(t, follow(t, server, "another identity", 0).reads(t, "n"))
	assert.Equal(t, "second", follow(t, server, "secret", 0).reads(t, "n"))
}

func TestOneReplicaWinsARow(t *testing.T) {
	server := redis.Start(t)
	var winners atomic.Int64
	var racers sync.WaitGroup
	for i, f := range []follower{follow(t, server, "secret", 0), follow(t, server, "secret", 0), follow(t, server, "secret", 0)} {
		racers.Go(func() {
			for id := range 10 {
				won, err := f.Update(note{ID: strconv.Itoa(id), Text: strconv.Itoa(i)}, func(_ note, taken bool) bool { return !taken })
				if assert.NoError(t, err) && won {
					winners.Add(1)
				}
			}
		})
	}
	racers.Wait()
	assert.EqualValues(t, 10, winners.Load())
}

func TestLostRowsArePutBack(t *testing.T) {
	server := redis.Start(t)
	a, away := follow(t, server, "secret", 0), follow(t, server, "secret", 0)
	notes := make([]note, 2*pageSize+1)
	for i := range notes {
		notes[i] = note{ID: strconv.Itoa(i), Text: "old"}
	}
	require.NoError(t, a.Put(notes...))
	require.Equal(t, "old", away.reads(t, "0"))
	require.NoError(t, a.Put(note{ID: "0", Text: "new"}))

	keys := a.rows.keys
	for _, loss := range [][]any{{"FLUSHALL"}, {"DEL", keys[0]}, {"DEL", keys[1]}, {"DEL", keys[0], keys[1], keys[2]}, {"SET", keys[3], "0"}} {
		server.Do(loss...)
		for range 2 {
			require.NoError(t, away.db.Sync(), loss)
			require.NoError(t, a.db.Sync(), loss)
		}
		joined := follow(t, server, "secret", 0)
		require.Equal(t, "new", joined.reads(t, "0"), loss)
		require.Equal(t, len(notes), joined.Len(), loss)
	}
}

func TestAnOldRowUndoesNothing(t *testing.T) {
	server := redis.Start(t)
	a := follow(t, server, "secret", 0)
	require.NoError(t, a.Put(note{ID: "n", Text: "trusted"}))
	keys := a.rows.keys
	old := server.Do("HGETALL", keys[0]).([]any)
	require.NoError(t, a.Put(note{ID: "n", Text: "removed"}))
	server.Do("HSET", keys[0], old[0], old[1])
	server.Do("ZADD", keys[1], server.Do("INCR", keys[2]), old[0])
	assert.Equal(t, "removed", a.reads(t, "n"))
}

func TestAMissIsNoAnswerWithoutRedis(t *testing.T) {
	server := redis.Start(t)
	a := follow(t, server, "secret", 0)
	server.Stop()
	_, _, err := a.Find("n")
	require.ErrorIs(t, err, fault.StoreUnavailable)
	require.ErrorIs(t, a.Put(note{ID: "n"}), fault.StoreUnavailable)
	assert.Zero(t, a.Len())
}

func TestOnlyAReplicaPutsAValue(t *testing.T) {
	server := redis.Start(t)
	r := connect(t, server.Address, "secret")
	require.NoError(t, NewValues(r).Put("alice", []byte("proved"), time.Minute))
	sealed := server.Do("GET", NewValues(r).key("alice")).(string)
	assert.False(t, strings.Contains(sealed, "proved"))
	server.Do("SET", NewValues(r).key("mallory"), sealed)
	for name, want := range map[string]string{"alice": "proved", "mallory": "", "nobody": ""} {
		got, err := NewValues(connect(t, server.Address, "secret")).Get(name)
		require.NoError(t, err)
		assert.Equal(t, want, string(got), name)
	}
}
