package redisreplay

import (
	"crypto/rand"
	"errors"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/state/redisstore"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/testenv/redis"
)

var start = time.Unix(1_800_000_000, 500e6)

// A replica is a Store with all that it stands on.
type replica struct {
	*Store
	db *store.DB
}

// open reads the home at dir, whose file must not be open.
func open(t *testing.T, server *redis.Server, dir string, clock *time.Time) replica {
	now := func() time.Time { return *clock }
	remote, err := redisstore.Open(redisstore.Options{Server: redisstore.Server{Address: server.Address, Password: redis.Password}, Secret: []byte("secret"), Now: now})
	require.NoError(t, err)
	t.Cleanup(func() { remote.Close() })
	db, err := store.Open(filepath.Join(dir, "state.db"), now, redisstore.NewRows(remote, func(int) {}))
	require.NoError(t, err)
	t.Cleanup(func() { db.Close() })
	strangers, err := replay.Open(t.TempDir(), now)
	require.NoError(t, err)
	t.Cleanup(func() { strangers.Close() })
	s, err := Open(Options{Redis: remote, DB: db, Strangers: strangers, Now: now, MaxSkew: config.MaxClockSkew, Skew: func() time.Duration { return time.Minute }})
	require.NoError(t, err)
	require.NoError(t, db.Sync())
	return replica{s, db}
}

// entry was made this many seconds after the start.
func entry(nonce string, made int64) replay.Entry {
	return replay.Entry{Tenant: "acme", Owner: "k1", Value: nonce, Trusted: true, Made: time.Unix(start.Unix()+made, 0), Until: time.Unix(start.Unix()+100, 0)}
}

func TestAClaimIsOneWrite(t *testing.T) {
	server := redis.Start(t)
	a, b := open(t, server, t.TempDir(), &start), open(t, server, t.TempDir(), &start)
	require.NoError(t, a.Claim(entry("the epoch's first", 0)))
	server.Do("CONFIG", "RESETSTAT")
	e := entry("a:b%3A", -300)
	require.NoError(t, a.Claim(e))
	calls := regexp.MustCompile(`cmdstat_(\w+):calls=\d+`).FindAllString(server.Do("INFO", "commandstats").(string), -1)
	assert.ElementsMatch(t, []string{"cmdstat_set:calls=1", "cmdstat_get:calls=1", "cmdstat_hello:calls=1"}, calls, "hello is the test's own")
	assert.InDelta(t, 150, server.Do("TTL", "replay:acme:k1:a%3Ab%253A"), 10)

	require.ErrorIs(t, b.Claim(e), fault.ReplayDetected)
	a.Release(e)
	require.NoError(t, b.Claim(e))
	require.ErrorIs(t, a.Claim(replay.Entry{Value: "late", Trusted: true, Made: start, Until: start.Add(-time.Second)}), fault.ReplayDetected)
}

func TestKeysOfDifferentEntriesDiffer(t *testing.T) {
	parts, seen := []string{"", "a", ":", "a:", ":a", "%", "%3A", "%25"}, map[string]bool{}
	for _, tenant := range parts {
		for _, owner := range parts {
			for _, value := range parts {
				seen[keyOf(replay.Entry{Tenant: tenant, Owner: owner, Value: value})] = true
			}
		}
	}
	assert.Len(t, seen, 8*8*8)
}

func TestAnEmptiedRedisAcceptsNothingTwice(t *testing.T) {
	server, now, dir := redis.Start(t), start, t.TempDir()
	a, b := open(t, server, dir, &now), open(t, server, t.TempDir(), &now)
	require.NoError(t, a.Claim(entry("old", -5)), "a Redis that is new has lost nothing")
	require.NoError(t, b.db.Sync())
	require.NoError(t, a.Claim(entry("ahead", 20)))
	server.Do("FLUSHALL")
	now = now.Add(time.Second)
	require.ErrorIs(t, b.Claim(entry("ahead", 20)), fault.StoreUnavailable, "b has not heard of it yet")

	require.NoError(t, errors.Join(a.db.Sync(), b.db.Sync()))
	now = now.Add(pauseAfterLoss)
	for _, r := range []replica{a, b} {
		require.ErrorIs(t, r.Claim(entry("old", -5)), fault.ReplayDetected)
		require.ErrorIs(t, r.Claim(entry(rand.Text(), 20)), fault.ReplayDetected)
		require.NoError(t, r.Claim(entry(rand.Text(), 21)))
	}

	now = now.Add(30 * time.Second)
	require.NoError(t, a.Claim(entry("new", 31)))
	server.Do("FLUSHALL")
	require.NoError(t, a.db.Close())
	a = open(t, server, dir, &now)
	now = now.Add(pauseAfterLoss)
	require.ErrorIs(t, a.Claim(entry("new", 31)), fault.ReplayDetected, "after our own restart")
}

func TestOnlyStrangersWaitForAStrangersClock(t *testing.T) {
	server, now := redis.Start(t), start
	a := open(t, server, t.TempDir(), &now)
	strangers := func(nonce string, made int64) replay.Entry {
		e := entry(nonce, made)
		e.Trusted = false
		return e
	}
	require.NoError(t, a.Claim(strangers("ahead", 50)))
	server.Do("FLUSHALL")
	now = now.Add(time.Second)
	require.NoError(t, a.db.Sync())
	now = now.Add(pauseAfterLoss)
	require.NoError(t, a.Claim(entry("a peer's", 2)))
	require.ErrorIs(t, a.Claim(strangers("another", 50)), fault.ReplayDetected)
}

func TestARecordOutlastsARaisedClockSkew(t *testing.T) {
	server := redis.Start(t)
	e := entry("n", 0)
	e.Elastic = true
	require.NoError(t, open(t, server, t.TempDir(), &start).Claim(e))
	assert.InDelta(t, config.MaxClockSkew.Seconds(), server.Do("TTL", keyOf(e)), 10)
}
