package connlimit

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
)

// Guard returns a listener whose connections enter by d. Its server needs [ConnContext].
func (d *Door) Guard(l net.Listener) net.Listener { return listener{l, d} }

// ConnContext is for the field of that name in an [net/http.Server].
func ConnContext(ctx context.Context, c net.Conn) context.Context {
	if secure, ok := c.(*tls.Conn); ok {
		c = secure.NetConn()
	}
	if guarded, ok := c.(*conn); ok {
		return guarded.visitor.Context(ctx)
	}
	return ctx
}

type listener struct {
	net.Listener
	door *Door
}

func (l listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &conn{c, l.door.Enter(c.RemoteAddr().String(), func(string) { c.Close() })}, nil
}

type conn struct {
	net.Conn
	visitor *Visitor
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.visitor.received(int64(n))
	}
	return n, err
}

func (c *conn) Close() error {
	c.visitor.Leave()
	return c.Conn.Close()
}

// CloseWrite lets net/http get a refusal through to a caller that is still sending.
func (c *conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
