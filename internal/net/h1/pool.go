// Package h1 sends HTTP/1.1 requests to one server, on the caller's goroutine. Start with [Pool].
//
// It replaces only net/http's Transport, which passes each message through two more goroutines. net/http
// still parses every reply.
package h1

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/net/proxy"
)

// maxIdle bounds the connections that a Pool keeps.
const maxIdle = 128

// Options configure a [Pool].
type Options struct {
	// IdleLife must be shorter than the server's idle timeout, so that no request meets a closing connection.
	IdleLife time.Duration
	// Repeat sends a GET or HEAD once more, on a new connection, if a reused one breaks before any reply.
	// Leave it off for requests that are signed for one use.
	Repeat bool
}

// A Pool is an [http.RoundTripper] that is safe for concurrent use.
type Pool struct {
	dial func(context.Context) (net.Conn, error)
	opts Options

	mu sync.Mutex
	// idle has the oldest first.
	idle   []*conn
	expiry *time.Timer // nil unless it is running
}

// NewPool returns a pool that sends every request over a connection from dial, whatever its URL says.
func NewPool(dial func(context.Context) (net.Conn, error), opts Options) *Pool {
	return &Pool{dial: dial, opts: opts}
}

// RoundTrip sends req, whose body must have a length and a GetBody. It returns
// the error of the dial function only if nothing was sent.
func (p *Pool) RoundTrip(req *http.Request) (*http.Response, error) {
	ctx := req.Context()
	if err := cmp.Or(check(req), ctx.Err()); err != nil {
		return nil, err
	}
	var lost error // of an attempt that may have been delivered
	if c := p.take(); c != nil {
		resp, err := c.exchange(req)
		if err == nil || c.answered || ctx.Err() != nil || !p.opts.Repeat || !proxy.Repeatable(req.Method) {
			return resp, err
		}
		lost = err
		req = req.WithContext(ctx)
		if req.GetBody != nil {
			if req.Body, err = req.GetBody(); err != nil {
				return nil, err
			}
		}
	}
	dialled, err := p.dial(ctx)
	if err != nil {
		return nil, cmp.Or(lost, err)
	}
	return newConn(p, dialled).exchange(req)
}

// take returns the connection that was used last, or nil.
func (p *Pool) take() *conn {
	for {
		p.mu.Lock()
		last := len(p.idle) - 1
		if last < 0 {
			p.mu.Unlock()
			return nil
		}
		c := p.idle[last]
		p.idle = slices.Delete(p.idle, last, last+1)
		p.mu.Unlock()
		if c.silent() {
			return c
		}
		c.close()
	}
}

func (p *Pool) keep(c *conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.idle) == maxIdle {
		c.close()
		return
	}
	c.idleSince = time.Now()
	p.idle = append(p.idle, c)
	if p.expiry == nil {
		p.expiry = time.AfterFunc(p.opts.IdleLife, p.expire)
	}
}

func (p *Pool) expire() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.idle) > 0 {
		if left := p.opts.IdleLife - time.Since(p.idle[0].idleSince); left > 0 {
			p.expiry.Reset(left)
			return
		}
		p.idle[0].close()
		p.idle = slices.Delete(p.idle, 0, 1)
	}
	p.expiry = nil
}

// CloseIdleConnections closes those that carry no request.
func (p *Pool) CloseIdleConnections() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.idle {
		c.close()
	}
	p.idle = nil
}
