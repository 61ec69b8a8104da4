package daemon

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"log"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/control/apiserver"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/net/h3"
	"github.com/parley-agents/parley/internal/net/p2p"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/wire/problem"
)

const (
	maxHeaderBytes = 64 << 10
	headerTimeout  = 10 * time.Second
	idleTimeout    = 90 * time.Second
	// maxFrame is the smallest that HTTP/2 allows, because announcing a frame is enough to allocate its buffer.
	maxFrame  = 16 << 10
	drainPoll = 20 * time.Millisecond

	monitorConnections = 64
)

// A serverFactory makes the daemon's HTTP servers, and runs them in the background.
type serverFactory struct {
	life     *lifecycle
	logger   hclog.Logger
	problems *problems
}

// publicServers serve peers, over TCP, libp2p and QUIC.
type publicServers struct {
	*server
	// http3State is "on", "off", or why http3 is nil.
	http3      *h3.Server
	http3State string
}

func (f serverFactory) newPublic(dir home.Dir, cfg *config.Config, l networkListeners, handler http.Handler, certificate func(context.Context) (*tls.Certificate, error)) publicServers {
	s := publicServers{server: f.newServer(handler), http3State: "off"}
	s.TLSConfig = &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) { return certificate(hello.Context()) },
	}
	err := l.errUDP
	if l.udp != nil {
		s.http3State = "on"
		s.http3, err = h3.NewServer(l.udp, s.Server, f.limiter("HTTP/3", cfg.Limits.Strangers/2), resetKey(dir, f.logger))
	}
	if err != nil {
		s.http3, s.http3State = nil, "unavailable, so peers use TCP: "+err.Error()
		f.logger.Info("no HTTP/3; peers will use TCP", "error", err)
	}
	return s
}

// servePublic serves peers on each transport. host may be nil.
func (f serverFactory) servePublic(s publicServers, cfg *config.Config, tcp net.Listener, host *p2p.Host) {
	tcp = f.limiter("TCP", cfg.Limits.Strangers).Listener(tcp)
	if cfg.TLS.Off {
		f.run("listener", func() error { return s.Serve(tcp) })
	} else {
		f.run("listener", func() error { return s.ServeTLS(tcp, "", "") })
	}
	if s.http3 != nil {
		f.run("HTTP/3 listener", s.http3.Serve)
	}
	if host != nil {
		streams := f.limiter("libp2p", cfg.Limits.Strangers).Listener(host.Listener())
		f.run("libp2p listener", func() error { return s.Serve(streams) })
	}
}

// serveSocket serves the agent's socket.
func (f serverFactory) serveSocket(l net.Listener, handler http.Handler) *server {
	s := f.newServer(handler)
	s.ConnContext = apiserver.ConnContext
	s.IdleTimeout = 0 // so that a connection is never closed just as the agent sends its next call
	f.run("socket", func() error { return s.Serve(l) })
	return s
}

// serveForwardAuth answers a front proxy, if l is not nil.
func (f serverFactory) serveForwardAuth(l net.Listener, handler http.Handler) *server {
	s := f.newServer(handler)
	// net/http would answer OPTIONS * with 200, which a proxy takes as permission.
	s.DisableGeneralOptionsHandler = true
	if l != nil {
		f.run("forward_auth listener", func() error { return s.Serve(l) })
	}
	return s
}

// serveMonitor answers probes and scrapes, if l is not nil. It keeps answering
// while open calls finish, in order to say that we are not ready.
func (f serverFactory) serveMonitor(l net.Listener, handler http.Handler) {
	if l == nil {
		return
	}
	s := f.newServer(handler)
	s.ReadTimeout, s.WriteTimeout = headerTimeout, headerTimeout
	context.AfterFunc(f.life.calls, func() { s.Close() })
	f.run("monitor", func() error { return s.Serve(f.limiter("monitor", monitorConnections).Listener(l)) })
}

// run calls serve in the background, and reports a problem if it ends before the daemon stops.
func (f serverFactory) run(name string, serve func() error) {
	f.life.background.Go(func() {
		if err := serve(); !errors.Is(err, http.ErrServerClosed) {
			f.problems.report(name, fault.ListenFailed.Errorf("the %s has stopped: %w", name, err).WithRemedy("Restart the daemon."))
		}
	})
}

// limiter limits the unauthenticated connections to one listener.
func (f serverFactory) limiter(listener string, limit int) *connlimit.Tracker {
	return connlimit.NewTracker(limit, func(limit, source string) {
		f.logger.Warn("closing connections to stay within a limit", "listener", listener, "limit", limit, "from", source)
	})
}

type server struct {
	*http.Server
	// open counts the requests under way. Unlike net/http's count, it includes WebSockets.
	open atomic.Int64
}

// newServer sets no deadline for a response, which may stream for days.
func (f serverFactory) newServer(handler http.Handler) *server {
	s := &server{}
	s.Server = &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			f.life.serving.RLock()
			defer f.life.serving.RUnlock()
			if f.life.calls.Err() != nil {
				panic(http.ErrAbortHandler) // the stores are closed, or about to be
			}
			s.open.Add(1)
			defer s.open.Add(-1)
			r, end := connlimit.Begin(r)
			defer end()
			if size, _ := connlimit.HeaderSize(r); size > maxHeaderBytes {
				problem.Public(fault.HeadersTooLarge.Errorf("the headers have %d bytes", size)).Write(w)
				return
			}
			handler.ServeHTTP(w, r)
		}),
		// net/http's own refusal names no limit, so it handles only headers that are far larger than ours allows.
		MaxHeaderBytes:    2 * maxHeaderBytes,
		ReadHeaderTimeout: headerTimeout,
		IdleTimeout:       idleTimeout,
		HTTP2:             &http.HTTP2Config{MaxReadFrameSize: maxFrame},
		BaseContext:       func(net.Listener) context.Context { return f.life.calls },
		ConnContext:       connlimit.ConnContext,
		ErrorLog:          serverLog(f.logger),
	}
	return s
}

// drain takes no more requests, and waits for those under way until ctx ends.
func (s *server) drain(ctx context.Context) {
	if s.Shutdown(ctx) != nil {
		s.Close()
	}
	for s.open.Load() > 0 && ctx.Err() == nil {
		time.Sleep(drainPoll)
	}
}

// serverLog passes on net/http's panics. Its other lines are about
// broken connections, with which anyone could flood the operator.
func serverLog(operator hclog.Logger) *log.Logger { return log.New(panicsOnly{operator}, "", 0) }

type panicsOnly struct{ hclog.Logger }

func (l panicsOnly) Write(line []byte) (int, error) {
	if bytes.Contains(line[:min(len(line), 32)], []byte(": panic serving")) {
		l.Error("a request caused a panic", "trace", string(line))
	}
	return len(line), nil
}
