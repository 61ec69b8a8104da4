package h3

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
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
