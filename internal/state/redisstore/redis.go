// Package redisstore is the Redis store that the replicas of one identity share. Start with [Open]. [Rows]
// holds the shared tables, [Values] holds short-lived values, and [Redis.Mark] records against replay.
//
// Rows and values are encrypted under a key that only the replicas can derive. Whoever can write to Redis can
// delete a record or restore an old one, but can neither read nor forge one.
package redisstore

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/parley-agents/parley/internal/base/fault"
)

const (
	// timeout bounds each operation, with any wait for a connection.
	timeout        = time.Second
	maxConnections = 32
)

// The library would print each failed dial, which the status reports once.
var silenceLibrary = sync.OnceFunc(logging.Disable)

// Options say which Redis to use, and as whom. Only Roots may be left out.
type Options struct {
	Server Server
	Roots  *x509.CertPool
	// Secret is the same on all replicas of an identity, and known to nobody else.
	Secret []byte
	Now    func() time.Time
}

// A Redis is a pool of connections to one server. It is safe for concurrent use.
type Redis struct {
	opts   Options
	client redis.UniversalClient
	*sealer
	// failed is set from a failure until the epoch has been checked.
	failed atomic.Bool
}

// Open does not connect, so it succeeds while Redis is down.
func Open(o Options) (*Redis, error) {
	silenceLibrary()
	sealer, err := newSealer(o.Secret, o.Server.Cluster)
	if err != nil {
		return nil, err
	}
	server := o.Server
	settings := &redis.UniversalOptions{
		Addrs: strings.Split(server.Address, ","), Username: server.Username, Password: server.Password, DB: server.Database,
		MasterName: server.Master, SentinelUsername: server.Username, SentinelPassword: server.Password, IsClusterMode: server.Cluster,
		Protocol: 2, DisableIdentity: true, MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
		PoolSize: maxConnections, DialTimeout: timeout, DialerRetries: 1, DialerRetryTimeout: time.Millisecond, ContextTimeoutEnabled: true,
		MaxRetries: -1, // a repeated mark would find the first one, and report a replay
		OnConnect:  checkEpochOnConnect(sealer.epochKeys(), o.Now),
	}
	if server.TLS {
		settings.TLSConfig = &tls.Config{RootCAs: o.Roots, MinVersion: tls.VersionTLS12} // the dialer names each host
	}
	return &Redis{opts: o, client: redis.NewUniversalClient(settings), sealer: sealer}, nil
}

// Close drops the connections. Later operations fail.
func (r *Redis) Close() error { return r.client.Close() }

// String names the server, without credentials.
func (r *Redis) String() string { return r.opts.Server.String() }

// do runs one round trip with a timeout, and turns its failure into an error for the operator.
func (r *Redis) do(trip func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	err := trip(ctx)
	if err == nil {
		return nil
	}
	r.failed.Store(true)
	if cluster, ok := r.client.(*redis.ClusterClient); ok {
		cluster.ReloadState(ctx) // or a failover would go unnoticed for long
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err // without our own port, so that one outage has one wording
	}
	reason := err.Error()
	if password := r.opts.Server.Password; password != "" {
		reason = strings.ReplaceAll(reason, password, "…") // Redis quotes a command that it does not know
	}
	return fault.StoreUnavailable.Errorf("%s: %s", r, reason).
		WithRemedy("Check that Redis runs and has room, and the address and password in `store`. parley reconnects by itself.")
}

// An epoch is a period in which Redis has lost no data. It is named by the time, in Unix microseconds, at
// which a replica found that there was no epoch. Its key never expires, so a new value means that records may be gone.
func (s *sealer) epochKeys() []string {
	return []string{s.slot + "parley:v1:epoch", s.slot + "parley:v1:server"}
}

// beginEpoch returns the epoch. It begins one if there is none, if keys were
// evicted, or if the data has passed to another process: a snapshot, or a promoted
// standby, lacks the last writes. It always writes, since a full or read-only
// Redis answers reads.
var beginEpoch = redis.NewScript(`
local function info(section, pattern)
	local text = redis.pcall('INFO', section)
	return type(text) == 'string' and string.match(text, pattern) or ''
end
local server = info('server', 'run_id:(%x+)') .. ' ' .. info('stats', 'evicted_keys:(%d+)')
local before = redis.call('GETSET', KEYS[2], server)
local epoch = redis.call('GET', KEYS[1])
if before ~= server or not string.match(epoch or '', '^[1-9]%d*$') then
	epoch = ARGV[1]
	redis.call('SET', KEYS[1], epoch)
end
return epoch`)

// checkEpochOnConnect checks the epoch on each new connection, which may lead to another Redis process. A
// server that refuses the script, such as a Sentinel or a node without our slot, would refuse a mark too.
func checkEpochOnConnect(keys []string, now func() time.Time) func(context.Context, *redis.Conn) error {
	return func(ctx context.Context, conn *redis.Conn) error {
		err := beginEpoch.Eval(ctx, conn, keys, now().UnixMicro()).Err()
		if _, refused := errors.AsType[redis.Error](err); refused {
			return nil
		}
		return err
	}
}

// Epoch returns the present epoch, or the reason why a write would fail.
func (r *Redis) Epoch() (epoch int64, err error) {
	err = r.do(func(ctx context.Context) (err error) {
		epoch, err = beginEpoch.Run(ctx, r.client, r.epochKeys(), r.opts.Now().UnixMicro()).Int64()
		return err
	})
	if err == nil {
		r.failed.Store(false)
	}
	return epoch, err
}
