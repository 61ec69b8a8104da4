package h3

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/parley-agents/parley/internal/net/connlimit"
)

const (
	// Both timeouts are shorter than the server's, so that no request meets a closing connection.
	unusedTimeout = 5 * time.Second
	idleTimeout   = 60 * time.Second

	maxResponseHeader = 64 << 10
	responseWindow    = 4 << 20
	pingTimeout       = 2 * time.Second
	// spareStreams are kept free for pings, and for stream credit that the server has yet to return.
	spareStreams = 8
)

// A conn is a client's connection, with a socket that it alone uses.
type conn struct {
	quic *quic.Conn
	http *http3.ClientConn

	mu       sync.Mutex
	requests int
	// A retired connection takes no more requests, and closes after its last.
	retired bool
	idle    *time.Timer
}

func dial(ctx context.Context, address string, secure *tls.Config) (*conn, error) {
	silenceBufferWarning()
	socket, err := new(net.Dialer).DialContext(ctx, "udp", address)
	if err != nil {
		return nil, err
	}
	transport := &quic.Transport{Conn: connected{socket.(*net.UDPConn)}}
	release := func() {
		_ = transport.Close()
		socket.Close()
	}
	secure.NextProtos = []string{http3.NextProtoH3}
	qc, err := transport.Dial(ctx, socket.RemoteAddr(), secure, &quic.Config{
		HandshakeIdleTimeout: handshakeSilence, MaxIdleTimeout: maxSilence, KeepAlivePeriod: keepAlive,
		MaxIncomingStreams: -1, MaxIncomingUniStreams: maxUniStreams,
		// Every stream has its whole window, so that replies which nobody reads hold up no other.
		MaxStreamReceiveWindow:         responseWindow,
		InitialConnectionReceiveWindow: MaxStreams * responseWindow, MaxConnectionReceiveWindow: MaxStreams * responseWindow,
	})
	if err != nil {
		release()
		return nil, err
	}
	c := &conn{quic: qc, http: (&http3.Transport{DisableCompression: true, MaxResponseHeaderBytes: maxResponseHeader}).NewClientConn(qc)}
	c.mu.Lock()
	c.idle = time.AfterFunc(unusedTimeout, c.retire)
	c.mu.Unlock()
	context.AfterFunc(qc.Context(), func() {
		c.retire()
		release()
	})
	if err := c.awaitParley(ctx); err != nil {
		c.retire()
		return nil, err
	}
	return c, nil
}

func (c *conn) awaitParley(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-c.quic.Context().Done():
		return context.Cause(c.quic.Context())
	case <-c.http.ReceivedSettings():
	}
	if c.http.Settings().Other[settingParley] == 0 {
		return errors.New("the server is not a parley")
	}
	return nil
}

// ping reports whether the server answers now. It opens a stream and ends it
// with no request, which RFC 9114 section 4.1 has a server answer with a reset.
func (c *conn) ping(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, pingTimeout)
	defer cancel()
	stream, err := c.quic.OpenStreamSync(ctx)
	if err != nil {
		return false
	}
	defer context.AfterFunc(ctx, func() { stream.CancelRead(quic.StreamErrorCode(http3.ErrCodeRequestCanceled)) })()
	stream.Close()
	_, err = stream.Read(make([]byte, 1))
	reset, ok := errors.AsType[*quic.StreamError](err)
	return ok && reset.Remote && reset.ErrorCode == quic.StreamErrorCode(http3.ErrCodeRequestIncomplete)
}

// acquire reserves a stream. A full connection retires, so that another is made.
func (c *conn) acquire() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.retired || c.requests >= MaxStreams-spareStreams {
		c.retired = true
		return false
	}
	c.requests++
	c.idle.Stop()
	return true
}

// release frees a stream.
func (c *conn) release() {
	c.mu.Lock()
	c.requests--
	last, retired := c.requests == 0, c.retired
	if last && !retired {
		c.idle.Reset(idleTimeout)
	}
	c.mu.Unlock()
	if last && retired {
		c.retire()
	}
}

func (c *conn) usable() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !c.retired
}

func (c *conn) retire() {
	c.mu.Lock()
	c.retired = true
	unused := c.requests == 0
	c.idle.Stop()
	c.mu.Unlock()
	if unused {
		_ = c.quic.CloseWithError(codeNoError, "")
	}
}

// connected lets quic-go use a connected socket, on which the kernel reports a
// closed port at once and drops the packets of strangers.
type connected struct{ *net.UDPConn }

func (c connected) WriteTo(p []byte, _ net.Addr) (int, error) { return c.Write(p) }

func (c connected) WriteMsgUDP(p, oob []byte, _ *net.UDPAddr) (n, oobn int, err error) {
	return c.UDPConn.WriteMsgUDP(p, oob, nil)
}

// setContentLength gives a request the length that it would have over TCP. HTTP/3
// states none for a request without a body, so only a first read can tell.
func setContentLength(w http.ResponseWriter, r *http.Request, timeout time.Duration) {
	if r.ContentLength >= 0 {
		r.Body = &exactBody{r.Body, r.ContentLength}
		return
	}
	control, buffered := http.NewResponseController(w), bufio.NewReaderSize(r.Body, 0)
	_ = control.SetReadDeadline(time.Now().Add(timeout))
	switch _, err := buffered.Peek(1); err {
	case nil:
		r.Body = struct {
			io.Reader
			io.Closer
		}{buffered, r.Body}
	case io.EOF:
		r.Body, r.ContentLength = http.NoBody, 0
	default:
		panic(http.ErrAbortHandler)
	}
	_ = control.SetReadDeadline(time.Time{})
}

// exactBody is a body that fails if it ends before its stated length, as net/http's do.
type exactBody struct {
	io.ReadCloser
	left int64
}

func (e *exactBody) Read(p []byte) (int, error) {
	n, err := e.ReadCloser.Read(p)
	e.left -= int64(n)
	if err == io.EOF && e.left > 0 {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

// A reply is a response's body, which holds a stream until it is closed.
type reply struct {
	io.ReadCloser
	finish func()
}

func (r *reply) Close() error {
	defer r.finish()
	return r.ReadCloser.Close()
}

// A serverConn is a connection to the server.
type serverConn struct {
	*connlimit.Conn
	conn *quic.Conn

	mu       sync.Mutex
	requests int
	// idle runs while no request is in progress. A stream whose header never ends is not a request.
	idle *time.Timer
}

type serverConnKey struct{}

func (c *serverConn) begin() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.requests++
	c.idle.Stop()
}

func (c *serverConn) end(idle time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.requests--
	if c.requests == 0 && c.conn.Context().Err() == nil {
		c.idle.Reset(idle)
	}
}

// A connTable holds the server's open connections.
type connTable struct {
	tracker *connlimit.Tracker

	mu    sync.Mutex
	conns map[*serverConn]bool
}

// add tracks a new connection, and closes it unless a request header arrives within the timeout.
func (t *connTable) add(conn *quic.Conn, timeout time.Duration) *serverConn {
	hangUp := func(limit string) { _ = conn.CloseWithError(codeLimit, "limit: "+limit) }
	c := &serverConn{Conn: t.tracker.Track(conn.RemoteAddr().String(), hangUp), conn: conn}
	c.Poll(func() int64 { return int64(conn.ConnectionStats().BytesReceived) }) //nolint:gosec // far below 2^63
	c.idle = time.AfterFunc(timeout, func() { hangUp("no complete request header in time") })
	t.mu.Lock()
	t.conns[c] = true
	t.mu.Unlock()
	context.AfterFunc(conn.Context(), func() {
		c.idle.Stop()
		c.Release()
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.conns, c)
	})
	return c
}

// silentFromNow returns a function that closes every idle connection that has sent no packet since this call.
func (t *connTable) silentFromNow() func() {
	t.mu.Lock()
	defer t.mu.Unlock()
	received := map[*serverConn]uint64{}
	for c := range t.conns {
		received[c] = c.conn.ConnectionStats().PacketsReceived
	}
	return func() {
		for c, before := range received {
			c.mu.Lock()
			if c.requests == 0 && c.conn.ConnectionStats().PacketsReceived == before {
				c.idle.Reset(0)
			}
			c.mu.Unlock()
		}
	}
}
