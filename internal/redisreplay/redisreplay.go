// Package redisreplay keeps records against replay in Redis, where replicas share them.
package redisreplay

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/replay"
)

const (
	// timeout bounds each operation, with any wait for a connection.
	timeout        = time.Second
	maxConnections = 32
)

// The library would print each failed dial, which the status reports once.
var silenceLibrary = sync.OnceFunc(logging.Disable)

// Options say which store to open. Only Roots may be left out.
type Options struct {
	Server config.Store
	Roots  *x509.CertPool
	// StateFile is where we note that Redis was used, to tell an emptied one from a new one.
	StateFile string
	Now       func() time.Time
	// Skew is how far the clock of another replica may be behind ours.
	Skew func() time.Duration
}

// A Store is safe for concurrent use.
type Store struct {
	opts    Options
	client  *redis.Client
	history *history
}

// Open does not connect, so it succeeds while Redis is down.
func Open(o Options) (*Store, error) {
	silenceLibrary()
	history, err := readHistory(o.StateFile)
	if err != nil {
		return nil, err
	}
	settings := &redis.Options{
		Addr: o.Server.Address, Username: o.Server.Username, Password: o.Server.Password, DB: o.Server.Database,
		Protocol: 2, DisableIdentity: true, MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
		PoolSize: maxConnections, DialTimeout: timeout, DialerRetries: 1, DialerRetryTimeout: time.Millisecond, ContextTimeoutEnabled: true,
		MaxRetries: -1, // a claim that is sent twice would find itself
	}
	if o.Server.TLS {
		host, _, _ := net.SplitHostPort(o.Server.Address)
		settings.TLSConfig = &tls.Config{ServerName: host, RootCAs: o.Roots, MinVersion: tls.VersionTLS12}
	}
	return &Store{o, redis.NewClient(settings), history}, nil
}

// Close drops the connections. Later claims fail.
func (s *Store) Close() error { return s.client.Close() }

var escape = strings.NewReplacer("%", "%25", ":", "%3A").Replace

// keyOf is the tenant profile's format. An entry without a tenant leaves that part empty.
func keyOf(e replay.Entry) string {
	return "replay:" + escape(e.Tenant) + ":" + escape(e.Owner) + ":" + escape(e.Value)
}

// Claim records e in one round trip, unless it was or may have been claimed
// before (fault.ReplayDetected) or Redis does not say (fault.StoreUnavailable).
func (s *Store) Claim(e replay.Entry) error {
	now := s.opts.Now()
	if e.Until.Unix() < now.Unix() {
		return fault.ReplayDetected.Errorf("the message is too old to be told from a replay")
	}
	ttl := max(e.Until.Add(s.opts.Skew()).Sub(now)+time.Second-1, time.Second).Truncate(time.Second)
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	// The epoch is read last, so that it shows an emptying that let the claim through.
	pipe := s.client.Pipeline()
	claim, epoch := pipe.SetNX(ctx, keyOf(e), 1, ttl), pipe.Get(ctx, epochKey)
	if _, err := pipe.Exec(ctx); err != nil && !errors.Is(err, redis.Nil) {
		return s.unavailable(err)
	}
	if !claim.Val() {
		return fault.ReplayDetected.Errorf("the message was seen before")
	}
	if err := s.observe(ctx, epoch); err != nil {
		return err
	}
	return s.history.admit(e.Made, now)
}

// Release undoes the caller's own successful Claim of e, on which nothing was done.
func (s *Store) Release(e replay.Entry) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	s.client.Del(ctx, keyOf(e)) // on failure the claim stands, which is safe
}

// Check reports why a claim would fail now. It writes, since a Redis that is
// full or read-only still answers reads.
func (s *Store) Check(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return s.observe(ctx, s.beginEpoch(ctx))
}

func (s *Store) unavailable(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err // without our own port, so that one outage has one wording
	}
	reason := err.Error()
	if password := s.opts.Server.Password; password != "" {
		reason = strings.ReplaceAll(reason, password, "…") // Redis quotes a command that it does not know
	}
	return fault.StoreUnavailable.Errorf("%s: %s", s.opts.Server, reason).
		WithRemedy("Check that Redis runs and has room, and the address and password in `store`. parley reconnects by itself.")
}
