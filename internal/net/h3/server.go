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
	// goAwayTimeout is how long a client has to acknowledge the start of a drain.
	goAwayTimeout = time.Second
)

// A Server serves HTTP/3 on one socket.
type Server struct {
	template   *http.Server
	socket     net.PacketConn
	transport  *quic.Transport
	listener   *quic.Listener
	server     *http3.Server
	handshakes atomic.Int32
	conns      connTable
}

// NewServer takes ownership of socket. It copies the handler, certificate, header limit, timeouts and error
// log from template. If resetKey is the same after a crash, old clients learn at once that their connections are gone.
func NewServer(socket net.PacketConn, template *http.Server, tracker *connlimit.Tracker, resetKey [32]byte) (*Server, error) {
	silenceBufferWarning()
	s := &Server{template: template, socket: socket, conns: connTable{tracker: tracker, conns: map[*serverConn]bool{}}}
	unvalidated := rate.NewLimiter(unvalidatedRate, unvalidatedRate)
	s.transport = &quic.Transport{
		Conn: socket, StatelessResetKey: (*quic.StatelessResetKey)(&resetKey), ConnContext: s.beginHandshake,
		VerifySourceAddress: func(net.Addr) bool { return !unvalidated.Allow() },
	}
	s.server = &http3.Server{
		Handler: http.HandlerFunc(s.serveHTTP), MaxHeaderBytes: template.MaxHeaderBytes,
		AdditionalSettings: map[uint64]uint64{settingParley: 1}, ConnContext: s.admit,
	}
	secure := template.TLSConfig.Clone()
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
	// Shutdown waits for each client to close its connection, which a crashed client never does.
	defer time.AfterFunc(goAwayTimeout, s.conns.silentFromNow()).Stop()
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
	c := s.conns.add(conn, s.template.ReadHeaderTimeout)
	return context.WithValue(c.Context(ctx), serverConnKey{}, c)
}

func (s *Server) serveHTTP(w http.ResponseWriter, r *http.Request) {
	c := r.Context().Value(serverConnKey{}).(*serverConn)
	c.begin()
	defer c.end(s.template.IdleTimeout)
	defer func() {
		if p := recover(); p != nil {
			if p != http.ErrAbortHandler { //nolint:errorlint // as net/http compares it
				s.template.ErrorLog.Printf("http3: panic serving %s: %v\n%s", r.RemoteAddr, p, debug.Stack())
			}
			panic(http.ErrAbortHandler)
		}
	}()
	setContentLength(w, r, s.template.ReadHeaderTimeout)
	s.template.Handler.ServeHTTP(w, r)
}
