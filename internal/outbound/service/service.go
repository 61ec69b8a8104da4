// Package service signs and sends calls to servers that are not peers, in the
// profile that each of them verifies.
//
// Start with [Client.Find] and [Service.Send].
package service

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/servicekey"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/outbound/sign"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/transport"
)

// IsHost reports whether a host on the socket names an outside service, and not a peer.
func IsHost(host string) bool { return strings.ContainsAny(host, ".:") }

// Options are what a Client needs.
type Options struct {
	// Life ends the requests that no caller owns.
	Life        context.Context
	Keys        *keystore.Current
	ServiceKeys *servicekey.Set
	Trust       *trust.Current
	Signer      *sign.Signer
	Log         audit.Recorder
	Now         func() time.Time
}

// A Client is safe for concurrent use.
type Client struct {
	Options

	mu          sync.Mutex
	connections *pool
	providers   map[config.Endpoint]*provider
}

// NewClient returns a client that has no connection yet.
func NewClient(opts Options) *Client {
	return &Client{Options: opts, providers: map[config.Endpoint]*provider{}}
}

// Close drops the idle connections.
func (c *Client) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.connections != nil {
		c.connections.CloseIdleConnections()
	}
}

// A Service is one server, under one version of the settings.
type Service struct {
	client *Client
	cfg    *config.Config
	entry  config.Service
}

// Find returns the service at a host. scheme is the one that the agent asked for, or "".
func (c *Client) Find(cfg *config.Config, host, scheme string) (*Service, error) {
	entry, err := findService(cfg, host, scheme)
	return &Service{c, cfg, entry}, err
}

// findService returns the entry for a host. It is reached by https, unless the
// operator listed it otherwise, or the client asks for plain HTTP to a loopback address.
func findService(cfg *config.Config, host, scheme string) (config.Service, error) {
	for _, listed := range cfg.Services {
		if o, err := origin.New(listed.URL.Scheme, host); err == nil && o == listed.URL && (scheme == "" || scheme == o.Scheme) {
			return listed, nil
		}
	}
	o, err := origin.New(cmp.Or(scheme, "https"), host)
	if err != nil {
		return config.Service{}, fault.RequestInvalid.Errorf("%w", err)
	}
	if o.Scheme == "http" && !o.IsLoopback() {
		return config.Service{}, fault.PlainHTTPRefused.Errorf("%s is not a loopback address", o)
	}
	return config.Service{URL: o}, nil
}

// Send signs a call and sends it.
func (s *Service) Send(ctx context.Context, call *sign.Call) (*http.Response, error) {
	return s.client.pool(s.cfg).send(ctx, call, s.entry.URL, func(header http.Header) error { return s.sign(ctx, call, header) })
}

func (s *Service) sign(ctx context.Context, call *sign.Call, header http.Header) error {
	if !s.entry.AIP.IsZero() {
		if err := s.client.Signer.CheckReceiver(ctx, s.entry.AIP); err != nil {
			return err
		}
	}
	sign.AuthorizeAIP(call.Token, header)
	p, err := s.profile(ctx, call.Token, header)
	if err != nil {
		return err
	}
	if !s.entry.Attest {
		return s.signInDialect(p, call, header)
	}
	// The agent decides how many of these there are, so they are queued and cannot hold up a handshake.
	_, err = s.client.Keys.Load().SignQueued(s.entry.URL.String(), func(keys.Signer) (string, error) {
		return "", s.signInDialect(p, call, header)
	})
	return err
}

// Owns reports whether the service answers at an origin.
func (s *Service) Owns(o origin.Origin) bool { return o == s.entry.URL }

// Check never fails, because no change of trust ends a call to a service.
func (*Service) Check(*trust.Snapshot) error { return nil }

// Sign returns the fields to add to a request that the agent sends itself. It
// signs only what the socket would send: a request to a service.
func (c *Client) Sign(ctx context.Context, method, rawURL string, header http.Header, body []byte) (http.Header, error) {
	asked, target, err := origin.Split(rawURL)
	if err != nil {
		return nil, fault.RequestInvalid.Errorf("url: %w", err)
	}
	if !httpguts.ValidHeaderFieldName(method) || target != sign.EscapeTarget(target) {
		return nil, fault.RequestInvalid.Errorf("give an HTTP method, and the URL in ASCII as it will be sent")
	}
	if !IsHost(asked.Authority) {
		return nil, fault.RequestInvalid.Errorf("%.64q is not an outside service", asked.Authority).WithRemedy("Call a peer through the socket, by its name.")
	}
	to, err := c.Find(c.Trust.Load().Config, asked.Authority, asked.Scheme)
	if err != nil {
		return nil, err
	}
	call, err := sign.NewCall(method, target, header)
	if err != nil {
		return nil, err
	}
	delete(call.Header, "Content-Digest")
	given, signed := call.Header.Clone(), call.Header
	call.SetBody(spool.Of(body), sha256.Sum256(body))
	if err := to.sign(ctx, call, signed); err != nil {
		return nil, err
	}
	maps.DeleteFunc(signed, func(name string, values []string) bool { return slices.Equal(values, given[name]) })
	return signed, nil
}

// A pool has the connections to servers that are not peers.
type pool struct {
	cfg *config.Config
	*http.Transport
}

func (c *Client) pool(cfg *config.Config) *pool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.connections == nil || c.connections.cfg != cfg {
		if c.connections != nil {
			c.connections.CloseIdleConnections()
		}
		c.connections = &pool{cfg, transport.NewRoundTripper(transport.Trust{Roots: cfg.Roots, Now: c.Now})}
		c.connections.Proxy = refuseRepeat
	}
	return c.connections
}

type triedKey struct{}

var errRepeat = errors.New("the request needs a new signature")

// refuseRepeat keeps net/http from sending one signature twice, as it would when
// a kept connection breaks. Proxy is the one hook that can stop an attempt.
func refuseRepeat(req *http.Request) (_ *url.URL, err error) {
	tried := req.Context().Value(triedKey{}).(*bool)
	if *tried {
		err = errRepeat
	}
	*tried = true
	return nil, err
}

// send repeats a call where net/http would, but only once, and signs each attempt anew.
func (p *pool) send(ctx context.Context, call *sign.Call, to origin.Origin, signAttempt func(http.Header) error) (resp *http.Response, _ error) {
	for repeated := false; ; repeated = true {
		req := call.Request(context.WithValue(ctx, triedKey{}, new(bool)), to)
		err := signAttempt(req.Header)
		if err == nil {
			resp, err = proxy.RoundTrip(p, req)
		}
		switch {
		case errors.Is(err, errRepeat) && !repeated:
			p.CloseIdleConnections() // the others have probably broken too
		case err != nil && repeated: // the earlier attempt may have been delivered
			return nil, fault.ConnectionLost.Errorf("the connection broke, and the next attempt failed: %w", err)
		default:
			return resp, err
		}
	}
}
