// Package redisstore is the Redis through which the replicas of one identity agree.
//
// What they put there is sealed under a key that only they can derive. Whoever
// can write to Redis can therefore lose a record, or bring back an old one, but
// can neither read nor make one.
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
	"github.com/parley-agents/parley/internal/config"
)

const (
	// timeout bounds each operation, with any wait for a connection.
	timeout        = time.Second
	maxConnections = 32
)

// The library would print each failed dial, which the status reports once.
var silenceLibrary = sync.OnceFunc(logging.Disable)

// Options say which Redis to use, and as whom. Only Roots and Forged may be left out.
type Options struct {
	Server config.Store
	Roots  *x509.CertPool
	// Secret is the same on all replicas of an identity, and known to nobody else.
	Secret []byte
	Now    func() time.Time
	// Forged hears how many rows were deleted because no replica had sealed them.
	Forged func(rows int)
}

// A Redis is safe for concurrent use.
type Redis struct {
	opts   Options
	client redis.UniversalClient
	*sealer
	// slot goes before every key. In a Cluster it keeps an identity on one node,
	// so that one epoch speaks for all its records.
	slot string
	// failed is set from a failure until the epoch has been checked.
	failed atomic.Bool
}

// Open does not connect, so it succeeds while Redis is down.
func Open(o Options) (*Redis, error) {
	silenceLibrary()
	sealer, err := newSealer(o.Secret)
	if err != nil {
		return nil, err
	}
	r, server := &Redis{opts: o, sealer: sealer}, o.Server
	settings := &redis.UniversalOptions{
		Addrs: strings.Split(server.Address, ","), Username: server.Username, Password: server.Password, DB: server.Database,
		MasterName: server.Master, SentinelUsername: server.Username, SentinelPassword: server.Password, IsClusterMode: server.Cluster,
		Protocol: 2, DisableIdentity: true, MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
		PoolSize: maxConnections, DialTimeout: timeout, DialerRetries: 1, DialerRetryTimeout: time.Millisecond, ContextTimeoutEnabled: true,
		MaxRetries: -1, // a claim that is sent twice would find itself
		OnConnect:  r.greet,
	}
	if server.TLS {
		settings.TLSConfig = &tls.Config{RootCAs: o.Roots, MinVersion: tls.VersionTLS12} // the dialer names each host
	}
	if server.Cluster {
		r.slot = "{" + r.space + "}"
	}
	r.client = redis.NewUniversalClient(settings)
	return r, nil
}

// Close drops the connections. Later operations fail.
func (r *Redis) Close() error { return r.client.Close() }

// String names the server, without credentials.
func (r *Redis) String() string { return r.opts.Server.String() }

// ownKey returns a key that belongs to this identity alone.
func (r *Redis) ownKey(name string) string { return r.slot + "parley:v1:" + r.space + ":" + name }

// do bounds one round trip, and puts its failure in the operator's terms.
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
