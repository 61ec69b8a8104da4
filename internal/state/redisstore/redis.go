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
