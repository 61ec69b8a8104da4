package h3

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"golang.org/x/time/rate"

	"github.com/parley-agents/parley/internal/net/connlimit"
)

const (
	maxHandshakes = 512
	// Past this many handshakes a second, a client must first show that its address is its own.
	unvalidatedRate = 32
	// requestWindow bounds the bytes that one connection can make us hold unread.
	requestWindow = 4 << 20
	// goAwayPatience is how long a client has to acknowledge the start of a drain.
	goAwayPatience = time.Second
)

// A Server serves HTTP/3 on one socket.
type Server struct {
	like       *http.Server
	socket     net.PacketConn
	transport  *quic.Transport
	listener   *quic.Listener
	server     *http3.Server
	handshakes atomic.Int32
	conns      table
}

// NewServer takes over socket, and from like its handler, certificate, header
// limit, timeouts and error log. With the same resetKey after a crash, it can
// tell old clients at once that their connections are gone.
func NewServer(socket net.PacketConn, like *http.Server, door *connlimit.Door, resetKey [32]byte) (*Server, error) {
	silenceBufferWarning()
	s := &Server{like: like, socket: socket, conns: table{door: door, visitors: map[*visitor]bool{}}}
	unvalidated := rate.NewLimiter(unvalidatedRate, unvalidatedRate)
	s.transport = &quic.Transport{
		Conn: socket, StatelessResetKey: (*quic.StatelessResetKey)(&resetKey), ConnContext: s.beginHandshake,
		VerifySourceAddress: func(net.Addr) bool { return !unvalidated.Allow() },
	}
	s.server = &http3.Server{
		Handler: http.HandlerFunc(s.serveHTTP), MaxHeaderBytes: like.MaxHeaderBytes,
		AdditionalSettings: map[uint64]uint64{settingParley: 1}, ConnContext: s.admit,
	}
	secure := like.TLSConfig.Clone()
	secure.MinVersion, secure.NextProtos, secure.SessionTicketsDisabled = tls.VersionTLS13, []string{http3.NextProtoH3}, true
	var err error
	s.listener, err = s.transport.Listen(secure, &quic.Config{
		HandshakeIdleTimeout: handshakeSilence, MaxIdleTimeout: maxSilence,
		MaxIncomingStreams: MaxStreams, MaxIncomingUniStreams: maxUniStreams,
		MaxStreamReceiveWindow: requestWindow / 2, MaxConnectionReceiveWindow: requestWindow,
	})
	if err != nil {
		socket.Close()
		return nil, err
	}
	return s, nil
}

// Serve returns [http.ErrServerClosed] once Shutdown begins.
func (s *Server) Serve() error {
	defer s.listener.Close()
	return s.server.ServeListener(s.listener)
}

// Shutdown lets the requests under way finish until ctx ends, and frees the socket.
func (s *Server) Shutdown(ctx context.Context) {
	// The drain waits for each client to close, which one that has crashed never does.
	defer time.AfterFunc(goAwayPatience, s.conns.silentFromNow()).Stop()
	_ = s.server.Shutdown(ctx)
	_ = s.transport.Close()
	s.socket.Close()
}

type handshakeKey struct{}

// beginHandshake counts a connection until it is admitted or fails.
func (s *Server) beginHandshake(ctx context.Context, _ *quic.ClientInfo) (context.Context, error) {
	if s.handshakes.Add(1) > maxHandshakes {
		s.handshakes.Add(-1)
		return nil, errors.New("too many handshakes")
	}
	pending, done := context.WithCancel(ctx)
	context.AfterFunc(pending, func() { s.handshakes.Add(-1) })
	return context.WithValue(ctx, handshakeKey{}, done), nil
}

func (s *Server) admit(ctx context.Context, conn *quic.Conn) context.Context {
	ctx.Value(handshakeKey{}).(context.CancelFunc)()
	v := s.conns.add(conn, s.like.ReadHeaderTimeout)
	return context.WithValue(v.Context(ctx), visitorKey{}, v)
}

func (s *Server) serveHTTP(w http.ResponseWriter, r *http.Request) {
	v := r.Context().Value(visitorKey{}).(*visitor)
	v.begin()
	defer v.end(s.like.IdleTimeout)
	defer func() {
		if p := recover(); p != nil {
			if p != http.ErrAbortHandler { //nolint:errorlint // as net/http compares it
				s.like.ErrorLog.Printf("http3: panic serving %s: %v\n%s", r.RemoteAddr, p, debug.Stack())
			}
			panic(http.ErrAbortHandler)
		}
	}()
	settleLength(w, r, s.like.ReadHeaderTimeout)
	s.like.Handler.ServeHTTP(w, r)
}
