package redisreplay

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/replay"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/redis"
)

var start = time.Unix(1_800_000_000, 500e6)

func options(t *testing.T, address string) Options {
	return Options{
		Server: config.Store{Address: address, Password: redis.Password}, StateFile: filepath.Join(t.TempDir(), "redis.json"),
		Now: func() time.Time { return start }, Skew: func() time.Duration { return time.Minute },
	}
}

func open(t *testing.T, o Options) *Store {
	s, err := Open(o)
	require.NoError(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

// entry was made this many seconds after the start.
func entry(nonce string, made int64) replay.Entry {
	return replay.Entry{Tenant: "acme", Owner: "k1", Value: nonce, Made: time.Unix(start.Unix()+made, 0), Until: time.Unix(start.Unix()+100, 0)}
}

// trips records what is sent in each round trip.
type trips struct{ sent [][]goredis.Cmder }

func (*trips) DialHook(next goredis.DialHook) goredis.DialHook { return next }

func (r *trips) ProcessHook(next goredis.ProcessHook) goredis.ProcessHook {
	return func(ctx context.Context, cmd goredis.Cmder) error {
		r.sent = append(r.sent, []goredis.Cmder{cmd})
		return next(ctx, cmd)
	}
}

func (r *trips) ProcessPipelineHook(next goredis.ProcessPipelineHook) goredis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []goredis.Cmder) error {
		r.sent = append(r.sent, cmds)
		return next(ctx, cmds)
	}
}

func TestAClaimIsOneRoundTrip(t *testing.T) {
	server := redis.Start(t)
	s, replica, recorded := open(t, options(t, server.Address)), open(t, options(t, server.Address)), &trips{}
	require.NoError(t, s.Check(t.Context()))
	s.client.AddHook(recorded)
	e := entry("a:b%3A", -300)
	require.NoError(t, s.Claim(e))
	require.Len(t, recorded.sent, 1)
	assert.Equal(t, []any{"set", "replay:acme:k1:a%3Ab%253A", 1, "ex", int64(160), "nx"}, recorded.sent[0][0].Args())

	require.ErrorIs(t, replica.Claim(e), fault.ReplayDetected)
	s.Release(e)
	require.NoError(t, replica.Claim(e))
	require.ErrorIs(t, s.Claim(replay.Entry{Value: "late", Made: start, Until: start.Add(-time.Second)}), fault.ReplayDetected)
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
	server, now := redis.Start(t), start
	o := options(t, server.Address)
	o.Now = func() time.Time { return now }
	s := open(t, o)
	require.NoError(t, s.Claim(entry("old", -5)))
	require.NoError(t, s.Claim(entry("ahead", 20)))
	server.Do("FLUSHALL")
	now = now.Add(time.Second)
	require.ErrorIs(t, s.Claim(entry("old", -5)), fault.ReplayDetected)
	require.ErrorIs(t, s.Claim(entry("ahead", 20)), fault.ReplayDetected)
	now = now.Add(30 * time.Second)
	require.NoError(t, s.Claim(entry("new", 31)))

	server.Do("FLUSHALL")
	require.ErrorIs(t, open(t, o).Claim(entry("new", 31)), fault.ReplayDetected, "after our own restart")

	require.NoError(t, os.WriteFile(o.StateFile, []byte(`{"version":2}`), 0o600))
	_, err := Open(o)
	require.ErrorIs(t, err, fault.StateTooNew)
}

func TestFailsClosed(t *testing.T) {
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer silent.Close()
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
			s := open(t, options(t, address(t)))
			for _, err := range []error{s.Claim(entry("n", 0)), s.Check(t.Context())} {
				require.ErrorIs(t, err, fault.StoreUnavailable)
				assert.NotContains(t, err.Error(), redis.Password)
			}
		})
	}
}

func TestTLS(t *testing.T) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: time.Now().Add(time.Hour)}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.NoError(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(t, err)
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})...)
	file, o := filepath.Join(t.TempDir(), "pair.pem"), options(t, testenv.FreeAddress(t))
	require.NoError(t, os.WriteFile(file, text, 0o600))
	_, port, _ := net.SplitHostPort(o.Server.Address)
	redis.Start(t, "--tls-port", port, "--tls-cert-file", file, "--tls-key-file", file, "--tls-auth-clients", "no").Do("PING")

	o.Server.TLS, o.Roots = true, x509.NewCertPool()
	require.ErrorContains(t, open(t, o).Claim(entry("n", 0)), "certificate")
	o.Roots = x509.NewCertPool()
	o.Roots.AppendCertsFromPEM(text)
	require.NoError(t, open(t, o).Claim(entry("n", 0)))
}
