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
	"github.com/parley-agents/parley/internal/control/apiserver"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/wire/problem"
)

const (
	maxHeaderBytes = 64 << 10
	headerTimeout  = 10 * time.Second
	idleTimeout    = 90 * time.Second
	// maxFrame is HTTP/2's least. The announcement of a frame is enough to claim its room.
	maxFrame  = 16 << 10
	drainPoll = 20 * time.Millisecond
)

func (d *Daemon) serve(network, local net.Listener, api *apiserver.Server) {
	public, socket := d.newServer(d.inbound), d.newServer(api.Handler())
	socket.ConnContext = apiserver.ConnContext
	socket.IdleTimeout = 0 // so that it never closes under an agent's next call
	public.TLSConfig = &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) { return d.self.Certificate(hello.Context()) },
	}
	d.serveHTTP3(public.Server)
	network = d.newDoor("TCP", d.first.Limits.Strangers).Listener(network)
	d.servers = []*server{public, socket}
	if d.p2p != nil {
		streams := d.newDoor("libp2p", d.first.Limits.Strangers).Listener(d.p2p.Listener())
		d.background.Go(func() { d.served("libp2p listener", public.Serve(streams)) })
	}
	d.background.Go(func() { d.served("socket", socket.Serve(local)) })
	d.background.Go(func() {
		if d.first.TLS.Off {
			d.served("listener", public.Serve(network))
		} else {
			d.served("listener", public.ServeTLS(network, "", ""))
		}
	})
}

func (d *Daemon) newDoor(listener string, strangers int) *connlimit.Tracker {
	return connlimit.NewTracker(strangers, func(limit, source string) {
		d.opts.Logger.Warn("closing connections to stay within a limit", "listener", listener, "limit", limit, "from", source)
	})
}

type server struct {
	*http.Server
	// open counts the requests under way. Unlike net/http's count, it has WebSockets.
	open atomic.Int64
}

// newServer sets no deadline for a response, which may stream for days.
func (d *Daemon) newServer(handler http.Handler) *server {
	s := &server{}
	s.Server = &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			d.serving.RLock()
			defer d.serving.RUnlock()
			if d.calls.Err() != nil {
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
		// net/http's own refusal names no limit, so it is left what is far past ours.
		MaxHeaderBytes:    2 * maxHeaderBytes,
		ReadHeaderTimeout: headerTimeout,
		IdleTimeout:       idleTimeout,
		HTTP2:             &http.HTTP2Config{MaxReadFrameSize: maxFrame},
		BaseContext:       func(net.Listener) context.Context { return d.calls },
		ConnContext:       connlimit.ConnContext,
		ErrorLog:          serverLog(d.opts.Logger),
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

func (d *Daemon) served(part string, err error) {
	if !errors.Is(err, http.ErrServerClosed) {
		d.report(part, fault.ListenFailed.Errorf("the %s has stopped: %w", part, err).WithRemedy("Restart the daemon."))
	}
}

// serverLog passes on net/http's panics. Its other lines tell of strangers'
// broken connections, with which anyone could flood the operator.
func serverLog(operator hclog.Logger) *log.Logger { return log.New(panicsOnly{operator}, "", 0) }

type panicsOnly struct{ hclog.Logger }

func (l panicsOnly) Write(line []byte) (int, error) {
	if bytes.Contains(line[:min(len(line), 32)], []byte(": panic serving")) {
		l.Error("a request caused a panic", "trace", string(line))
	}
	return len(line), nil
}
