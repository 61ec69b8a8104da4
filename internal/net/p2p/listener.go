package p2p

import (
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	httpProtocol = "/http/1.1"
	// lingerTime lets the last reply leave. QUIC has no kernel to send it after we exit.
	lingerTime = 250 * time.Millisecond
)

type listener struct {
	streams   chan net.Conn
	closed    chan struct{}
	closing   sync.Once
	lastWrite atomic.Int64
}

func (h *Host) serveHTTP(s network.Stream) {
	c := &incoming{conn: conn{s.(*stream)}, listener: h.listener}
	if !c.session.called.Swap(true) {
		h.judge(c.session)
	}
	select {
	case h.listener.streams <- c:
	case <-h.listener.closed:
		_ = s.Reset()
	}
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.streams:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return nil
}

func (*listener) Addr() net.Addr { return address("libp2p") }

func (l *listener) linger() {
	if last := l.lastWrite.Load(); last != 0 {
		time.Sleep(time.Duration(last) + lingerTime - time.Since(epoch))
	}
}

type address string

func (address) Network() string  { return "libp2p" }
func (a address) String() string { return string(a) }

// conn makes a stream a [net.Conn].
type conn struct{ *stream }

func (conn) LocalAddr() net.Addr { return address("libp2p") }

// RemoteAddr is what rate limits count by. Host keys cost nothing, so it is the
// IP address; behind a relay, which all share, it is the root key that the relay admitted.
func (c conn) RemoteAddr() net.Addr {
	if theirs := c.session.theirs.Load(); c.session.relayed && theirs != nil {
		return address("relayed " + theirs.voucher.Root.String())
	}
	if remote, err := manet.ToNetAddr(c.session.RemoteMultiaddr()[:2]); err == nil {
		return remote
	}
	return address("libp2p")
}

// incoming is a caller's stream. Over TCP, a caller that closes it says only
// that it has done sending, and a reply would wait on it for ever.
type incoming struct {
	conn
	listener *listener
	finished atomic.Bool
}

func (c *incoming) Read(p []byte) (int, error) {
	n, err := c.conn.Read(p)
	if errors.Is(err, io.EOF) {
		c.finished.Store(true)
		_ = c.SetWriteDeadline(time.Now().Add(stallTimeout))
	}
	return n, err
}

func (c *incoming) Write(p []byte) (int, error) {
	if c.finished.Load() {
		_ = c.SetWriteDeadline(time.Now().Add(stallTimeout))
	}
	defer func() { c.listener.lastWrite.Store(int64(time.Since(epoch))) }()
	return c.conn.Write(p)
}
