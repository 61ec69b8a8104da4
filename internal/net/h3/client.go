package h3

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptrace"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go/http3"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/transport"
)

// probeAfter is how long a reply may take before its connection is pinged.
const probeAfter = time.Second

var errSilent = errors.New("the HTTP/3 connection has gone silent")

// A Client keeps a connection to one endpoint. While it has none, it holds no
// socket, goroutine or timer.
type Client struct {
	endpoint origin.Origin
	trust    transport.Trust
	// connecting is a lock that a context can stop waiting for.
	connecting chan struct{}
	current    atomic.Pointer[conn]
}

// NewClient returns a client that verifies its server as trust says.
func NewClient(endpoint origin.Origin, trust transport.Trust) *Client {
	return &Client{endpoint: endpoint, trust: trust, connecting: make(chan struct{}, 1)}
}

// Origin returns the client's endpoint.
func (c *Client) Origin() origin.Origin { return c.endpoint }

// Connect checks that the connection still works or makes a new one, and returns its round-trip time.
func (c *Client) Connect(ctx context.Context) (time.Duration, error) {
	select {
	case c.connecting <- struct{}{}:
		defer func() { <-c.connecting }()
	case <-ctx.Done():
		return 0, c.unreachable(ctx.Err())
	}
	conn := c.current.Load()
	if conn == nil || !conn.usable() || !conn.ping(ctx) {
		c.CloseIdleConnections()
		var err error
		if conn, err = dial(ctx, c.endpoint.Address(), c.trust.TLSConfig(c.endpoint.Hostname())); err != nil {
			if refusal, ok := errors.AsType[*fault.Error](err); ok {
				return 0, refusal
			}
			return 0, c.unreachable(err)
		}
		c.current.Store(conn)
	}
	return conn.quic.ConnectionStats().SmoothedRTT, nil
}

func (c *Client) unreachable(err error) error {
	return fault.Unreachable.Errorf("HTTP/3 with %s: %w", c.endpoint.Authority, err)
}

// RoundTrip uses the connection that Connect left. Its error has the code
// unreachable only if the server has not taken up the request.
func (c *Client) RoundTrip(req *http.Request) (*http.Response, error) {
	conn := c.current.Load()
	if conn == nil || !conn.acquire() {
		return nil, c.unreachable(errors.New("the connection is closed or full"))
	}
	ctx, cancel := context.WithCancelCause(req.Context())
	finish := sync.OnceFunc(func() {
		cancel(nil)
		conn.release()
	})
	begun := false
	attempt := req.WithContext(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{WroteHeaderField: func(string, []string) { begun = true }}))
	if attempt.Body == http.NoBody {
		attempt.Body = nil
	}
	answered := watch(ctx, conn, req, cancel)
	resp, err := conn.http.RoundTrip(attempt)
	answered()
	if err == nil {
		if req.Method != http.MethodHead && resp.StatusCode != http.StatusNotModified {
			resp.Body = &exactBody{resp.Body, resp.ContentLength}
		}
		resp.Body = &reply{resp.Body, finish}
		return resp, nil
	}
	defer finish()
	if req.Context().Err() != nil {
		return nil, err
	}
	conn.retire()
	if !begun || errors.Is(err, &http3.Error{Remote: true, ErrorCode: http3.ErrCodeRequestRejected}) {
		return nil, c.unreachable(err)
	} else if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	return nil, err
}

// watch cancels a repeatable request if its connection goes silent, so that it can be sent over another path.
// Any other request can only wait.
func watch(ctx context.Context, conn *conn, req *http.Request, giveUp context.CancelCauseFunc) (answered func()) {
	if !proxy.Repeatable(req.Method) {
		return func() {}
	}
	var done atomic.Bool
	timer := time.AfterFunc(probeAfter, func() {
		// A server that is shutting down fails the ping at once, but will still reply.
		start := time.Now()
		if !conn.ping(ctx) && time.Since(start) >= pingTimeout && !done.Load() {
			giveUp(errSilent)
		}
	})
	return func() {
		done.Store(true)
		timer.Stop()
	}
}

// CloseIdleConnections closes the connection, after its requests if it has any.
func (c *Client) CloseIdleConnections() {
	if conn := c.current.Swap(nil); conn != nil {
		conn.retire()
	}
}
