package e2e

import (
	"net/http"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/state/redisreplay"
	"github.com/parley-agents/parley/internal/state/redisstore"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/testenv/redis"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// BenchmarkTenant reports what a tenant's call costs, as a multiple of what it
// cannot do without: one signature check and, with Redis, one bare SET.
func BenchmarkTenant(b *testing.B) {
	b.Run("embedded", func(b *testing.B) { benchmarkTenant(b, "embedded", func(string) {}) })
	b.Run("redis", func(b *testing.B) {
		server := redis.Start(b)
		client := goredis.NewClient(&goredis.Options{Addr: server.Address, Password: redis.Password, Protocol: 2})
		defer client.Close()
		benchmarkTenant(b, server.URL(), func(key string) { must(client.SetNX(b.Context(), key, 1, time.Minute).Result()) })
	})
}

func benchmarkTenant(b *testing.B, where string, roundTrip func(key string)) {
	m := newMall(b, "store: "+where)
	m.stop()
	gate := gateOf(b, m.node, must(origin.Parse(m.Endpoints[0])), func(db *store.DB, local *replay.Store) replay.Claimer {
		server := must(m.opts.LoadConfig()).Store
		if server.Address == "" {
			return local
		}
		remote := must(redisstore.Open(redisstore.Options{Server: server, Secret: []byte("secret"), Now: time.Now}))
		b.Cleanup(func() { remote.Close() })
		return must(redisreplay.Open(redisreplay.Options{Redis: remote, DB: db, Strangers: local, Now: time.Now, MaxSkew: config.MaxClockSkew, Skew: func() time.Duration { return 0 }}))
	})
	sample := m.order()
	base := must(must(httpsig.Parse(sample.Header))[0].Base(&sample.Request))
	signature, verifier := must(m.acme.Sign(base)), m.acme.Public().Verifier()

	var admitting, least time.Duration
	for b.Loop() {
		o := m.order()
		start := time.Now()
		_, err := gate.Verify(b.Context(), &prove.Request{Method: o.Method, Target: o.Target, Host: o.Authority, Header: o.Header, Body: http.NoBody})
		admitted := time.Now()
		valid := verifier.Verify(base, signature)
		roundTrip(o.Nonce)
		admitting, least = admitting+admitted.Sub(start), least+time.Since(admitted)
		require.NoError(b, err)
		require.True(b, valid)
	}
	b.ReportMetric(float64(admitting.Nanoseconds())/float64(b.N), "ns/op")
	b.ReportMetric(float64(admitting)/float64(least), "x-least")
}
