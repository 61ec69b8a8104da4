package redisstore

import (
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv/redis"
)

func connect(t testing.TB, address, secret string) *Redis {
	r, err := Open(Options{Server: Server{Address: address, Password: redis.Password}, Secret: []byte(secret), Now: time.Now})
	require.NoError(t, err)
	t.Cleanup(func() { r.Close() })
	return r
}

func TestFailsClosed(t *testing.T) {
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { silent.Close() })
	for name, address := range map[string]func(*testing.T) string{
		"silent":         func(*testing.T) string { return silent.Addr().String() },
		"full":           func(t *testing.T) string { return redis.Start(t, "--maxmemory", "1").Address },
		"takes no write": func(t *testing.T) string { return redis.Start(t, "--min-replicas-to-write", "1").Address },
		"wrong password": func(t *testing.T) string { return redis.Start(t, "--requirepass", "other").Address },
		"knows no AUTH": func(t *testing.T) string {
			return redis.Start(t, "--rename-command", "AUTH", "", "--rename-command", "HELLO", "").Address
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := connect(t, address(t), "secret")
			_, _, errMark := r.Mark("key", time.Minute)
			_, errEpoch := r.Epoch()
			for _, err := range []error{errMark, errEpoch} {
				require.ErrorIs(t, err, fault.StoreUnavailable)
				assert.NotContains(t, err.Error(), redis.Password)
			}
		})
	}
}

func TestAPromotedStandbyBeginsAnEpoch(t *testing.T) {
	primary := redis.Start(t)
	_, before, err := connect(t, primary.Address, "secret").Mark("copied", time.Minute)
	require.NoError(t, err)
	standby := redis.Start(t, "--replicaof", "127.0.0.1", primary.Port())
	require.Eventually(t, func() bool { return standby.Do("EXISTS", "copied") == int64(1) }, 30*time.Second, 10*time.Millisecond)

	r := connect(t, standby.Address, "secret")
	_, _, err = r.Mark("key", time.Minute)
	require.ErrorIs(t, err, fault.StoreUnavailable)
	standby.Do("REPLICAOF", "NO", "ONE")
	_, after, err := r.Mark("key", time.Minute) // on the same connection
	require.NoError(t, err)
	assert.NotEqual(t, before, after)
}

func TestAnEvictionBeginsAnEpoch(t *testing.T) {
	server := redis.Start(t, "--maxmemory-policy", "volatile-lru")
	r := connect(t, server.Address, "secret")
	_, before, err := r.Mark("key", time.Minute)
	require.NoError(t, err)
	server.Do("CONFIG", "SET", "maxmemory", 1)
	require.Eventually(t, func() bool { return server.Do("EXISTS", "key") == int64(0) }, 30*time.Second, 10*time.Millisecond)
	server.Do("CONFIG", "SET", "maxmemory", 0)
	after, err := r.Epoch()
	require.NoError(t, err)
	assert.NotEqual(t, before, after)
}
