package service

import (
	"context"
	"errors"
	"net/http"
	"net/url"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/outbound/sign"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/transport"
)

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
