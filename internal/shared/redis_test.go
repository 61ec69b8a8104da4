package shared

import (
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/testenv/redis"
)

func connect(t testing.TB, address, secret string) *Redis {
	r, err := Open(Options{Server: config.Store{Address: address, Password: redis.Password}, Secret: []byte(secret), Now: time.Now})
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
