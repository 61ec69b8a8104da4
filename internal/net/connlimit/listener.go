package connlimit

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
)

// Listener wraps l so that t counts its connections. The server must also use [ConnContext].
func (t *Tracker) Listener(l net.Listener) net.Listener { return listener{l, t} }

// ConnContext is for the field of that name in an [net/http.Server].
func ConnContext(ctx context.Context, c net.Conn) context.Context {
	if secure, ok := c.(*tls.Conn); ok {
		c = secure.NetConn()
	}
	if limited, ok := c.(*conn); ok {
		return limited.tracked.Context(ctx)
	}
	return ctx
}

type listener struct {
	net.Listener
	tracker *Tracker
}

func (l listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &conn{c, l.tracker.Track(c.RemoteAddr().String(), func(string) { c.Close() })}, nil
}

type conn struct {
	net.Conn
	tracked *Conn
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.tracked.received(int64(n))
	}
	return n, err
}

func (c *conn) Close() error {
	c.tracked.Release()
	return c.Conn.Close()
}

// CloseWrite lets net/http deliver a refusal to a caller that is still sending.
func (c *conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
