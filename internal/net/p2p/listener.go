package p2p

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/multiformats/go-multistream"
)

const (
	httpProtocol = "/http/1.1"
	// lingerTime lets the last reply leave. QUIC runs in our process, so nothing sends it after we exit.
	lingerTime = 250 * time.Millisecond
)

// A listener passes the streams of incoming calls to an HTTP server.
type listener struct {
	sessions  *sessionTable
	streams   chan net.Conn
	closed    chan struct{}
	closing   sync.Once
	lastWrite atomic.Int64
}

func newListener(sessions *sessionTable) *listener {
	return &listener{sessions: sessions, streams: make(chan net.Conn), closed: make(chan struct{})}
}

func (l *listener) serve(s network.Stream) {
	c := &incoming{conn: conn{s.(*stream)}, listener: l}
	if !c.session.incoming.Swap(true) {
		l.sessions.classify(c.session)
	}
	select {
	case l.streams <- c:
	case <-l.closed:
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
		time.Sleep(lingerTime - time.Duration(uptime()-last))
	}
}

type address string

func (address) Network() string  { return "libp2p" }
func (a address) String() string { return string(a) }

// conn makes a stream a [net.Conn].
type conn struct{ *stream }

func (conn) LocalAddr() net.Addr { return address("libp2p") }

// RemoteAddr is the key for rate limits. It is the IP address, because anyone can make more host keys. All
// callers behind a relay share an address, so there it is the root key that the relay admitted.
func (c conn) RemoteAddr() net.Addr {
	if theirs := c.session.theirs.Load(); c.session.relayed && theirs != nil {
		return address("relayed " + theirs.cert.Root.String())
	}
	if remote, err := manet.ToNetAddr(c.session.RemoteMultiaddr()[:2]); err == nil {
		return remote
	}
	return address("libp2p")
}

// incoming is a caller's stream. Over TCP, a caller's close says only that it has finished sending. Writes
// get a deadline from then on, or a reply that nobody reads would block for ever.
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
	defer func() { c.listener.lastWrite.Store(uptime()) }()
	return c.conn.Write(p)
}

// A stream records when its session was last heard from, and frees its place in the stream limit when it ends.
type stream struct {
	network.Stream
	session *session
	release func()
}

func (s *stream) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	if n > 0 {
		s.session.lastHeard.Store(uptime())
	}
	return n, err
}

func (s *stream) Close() error {
	s.release()
	return s.Stream.Close()
}

func (s *stream) Reset() error { return s.ResetWithError(network.StreamNoError) }

func (s *stream) ResetWithError(code network.StreamErrorCode) error {
	s.release()
	return s.Stream.ResetWithError(code)
}

// open opens a stream and negotiates its protocol.
func (s *session) open(ctx context.Context, protocols ...protocol.ID) (*stream, error) {
	raw, err := s.NewStream(ctx)
	if err != nil {
		return nil, err
	}
	opened := &stream{raw, s, func() {}}
	keep := context.AfterFunc(ctx, func() { _ = raw.Reset() })
	_, err = multistream.SelectOneOf(protocols, opened)
	if !keep() {
		err = ctx.Err()
	}
	if err != nil {
		_ = raw.Reset()
		return nil, err
	}
	return opened, nil
}

// isFull reports whether a stream was refused for a limit.
func isFull(err error) bool {
	refusal, ok := errors.AsType[*network.StreamError](err)
	return ok && refusal.ErrorCode == network.StreamResourceLimitExceeded
}
