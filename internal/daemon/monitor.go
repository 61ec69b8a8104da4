package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/control/doctor"
	"github.com/parley-agents/parley/internal/control/metrics"
)

// An agent that has not answered in this time would not serve a call either.
const readyTimeout = time.Second

const monitorConnections = 64

// advisory are the parts whose problems stop no call.
var advisory = []string{"reload", "settings change", "sweep", "revocation notices", "agent token", "key attestation"}

// ready reports why a call might fail now, through a fault on this side.
func (d *Daemon) ready(ctx context.Context) error {
	if d.stopping.Err() != nil {
		return fault.NotReady.Errorf("the daemon is stopping")
	}
	ctx, cancel := context.WithTimeout(ctx, readyTimeout)
	defer cancel()
	// After a sleep, no timer has yet noticed what expired.
	err := errors.Join(d.self.Current().Renew(ctx), d.self.CheckCertificate(), doctor.Upstream(ctx, d.self.Trust.Load().Config.Upstream))
	d.mu.Lock()
	defer d.mu.Unlock()
	for part, problem := range d.problems {
		if !slices.Contains(advisory, part) {
			err = errors.Join(err, problem)
		}
	}
	return err
}

func (d *Daemon) newMetrics() *metrics.Metrics {
	m := metrics.New(Version())
	m.Gauge("parley_ready", "1 if the daemon is ready for calls.", func() int {
		if d.ready(d.calls) != nil {
			return 0
		}
		return 1
	})
	m.Gauge("parley_problems", "Problems that the status lists.", func() int { return len(d.Status().Problems) })
	m.Gauge("parley_peers", "Trusted peers.", func() int { return d.self.Trust.Load().Len() })
	m.Gauge("parley_open_calls", "Calls and streams under way, in and out.", d.self.Trust.OpenCalls)
	return m
}

// serveMonitor opens the listener for probes and scrapes, if one is configured.
// It asks nobody who they are, so it tells codes and counts alone. It stays
// open through the drain, to say that we are not ready.
func (d *Daemon) serveMonitor(m *metrics.Metrics) error {
	if d.first.Monitor == "" {
		return nil
	}
	listener, err := net.Listen("tcp", d.first.Monitor)
	if err != nil {
		return fault.ListenFailed.Errorf("monitor: %w", err).WithRemedy("Choose another address for `monitor`.")
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", m)
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		if err := d.ready(r.Context()); err != nil {
			http.Error(w, string(fault.CodeOf(err)), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	server := d.newServer(mux)
	server.ReadTimeout, server.WriteTimeout = headerTimeout, headerTimeout
	d.monitor = listener.Addr().String()
	context.AfterFunc(d.calls, func() { server.Close() })
	d.background.Go(func() { d.served("monitor", server.Serve(d.newDoor("monitor", monitorConnections).Listener(listener))) })
	return nil
}
