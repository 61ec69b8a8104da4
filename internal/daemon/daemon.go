// Package daemon builds the parts of a sidecar, and starts, reloads and stops them.
//
// Start with build in build.go, which makes every part from the ones before it.
package daemon

import (
	"context"
	"errors"
	"io"
	"net"
	"reflect"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/trust/reload"
	"github.com/parley-agents/parley/localapi"
)

// Options say which daemon to start. Only Home is required.
type Options struct {
	Home home.Dir
	// ConfigFile must exist if it is set. The default is the home's own, if any.
	ConfigFile string
	Flags      config.Flags
	// Socket wins over every other source of the socket's path.
	Socket string
	Logger hclog.Logger
	Now    func() time.Time
	// Network serves the fetches that a caller can cause.
	Network fetch.Network
}

// LoadConfig reads the configuration that a daemon with these options would.
func (o Options) LoadConfig() (*config.Config, error) { return o.reloadConfig(&config.Config{}) }

func (o Options) reloadConfig(inForce *config.Config) (*config.Config, error) {
	path := o.ConfigFile
	if path == "" && home.Exists(o.Home.ConfigFile()) {
		path = o.Home.ConfigFile()
	}
	// Running without its routes would open every path to whoever holds `call`.
	if path == "" {
		if misnamed := o.Home.MisnamedConfig(); misnamed != "" {
			return nil, fault.ConfigInvalid.Errorf("%s would not be read", misnamed).WithRemedy("Rename it to parley.yaml.")
		}
	}
	return config.Reload(path, o.Flags, inForce)
}

// A Daemon is one running sidecar.
type Daemon struct {
	life          *lifecycle
	loader        *reload.Loader
	monitor       *monitor
	public        publicServers
	front, socket *server
}

// Start returns once the daemon answers. In a new home it makes the identity.
func Start(opts Options) (*Daemon, error) {
	if opts.Logger == nil {
		opts.Logger = hclog.NewNullLogger()
	}
	if opts.Now == nil {
		opts.Now = time.Now
	}
	life := newLifecycle()
	d, err := build(opts, life)
	if err != nil {
		_ = life.close() // the first failure is the one to report
	}
	return d, err
}

// Reload reads the configuration and the peers again. See [reload.Loader.Reload].
func (d *Daemon) Reload() error { return d.loader.Reload() }

// Status describes the daemon.
func (d *Daemon) Status() localapi.Status { return d.monitor.status() }

// Stop takes no more calls, lets those under way finish until ctx ends, and unlocks the home.
func (d *Daemon) Stop(ctx context.Context) error {
	d.life.beginStop()
	// The socket is drained last, since the agent may need it to finish a call.
	var http3 sync.WaitGroup
	if d.public.http3 != nil {
		http3.Go(func() { d.public.http3.Shutdown(ctx) })
	}
	d.front.drain(ctx)
	d.public.drain(ctx)
	http3.Wait()
	d.socket.drain(ctx)
	return d.life.close()
}

// Version returns the module's version, which the go command derives from the tag or commit that was built.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

// needsRestart names the settings that have changed and are read only at the start.
func needsRestart(was, cfg *config.Config) error {
	var changed []string
	for key, same := range map[string]bool{
		"name":             cfg.Name == was.Name,
		"aip":              cfg.AIP == was.AIP,
		"listen":           cfg.Listen == was.Listen,
		"url":              cfg.URL == was.URL,
		"tls":              cfg.TLS.Off == was.TLS.Off,
		"http3":            cfg.HTTP3 == was.HTTP3,
		"p2p":              reflect.DeepEqual(cfg.P2P, was.P2P),
		"store":            cfg.Store == was.Store,
		"forward_auth":     reflect.DeepEqual(cfg.ForwardAuth, was.ForwardAuth),
		"monitor":          cfg.Monitor == was.Monitor,
		"limits.log":       cfg.Limits.Log == was.Limits.Log,
		"limits.strangers": cfg.Limits.Strangers == was.Limits.Strangers,
		"socket.path":      cfg.Socket.Path == was.Socket.Path,
		"socket.mode":      cfg.Socket.FileMode() == was.Socket.FileMode(),
		"socket.group":     reflect.DeepEqual(cfg.Socket.Group, was.Socket.Group),
	} {
		if !same {
			changed = append(changed, key)
		}
	}
	if changed == nil {
		return nil
	}
	slices.Sort(changed)
	return fault.ConfigInvalid.Errorf("the change to %s is not in force, since it needs a restart", strings.Join(changed, ", ")).
		WithRemedy("Restart the daemon.")
}

// A lifecycle tracks what a daemon has started, so that it can be stopped in order.
type lifecycle struct {
	// The context stopping is cancelled when shutdown begins, and calls when open calls must be aborted.
	stopping, calls     context.Context
	beginStop, endCalls context.CancelFunc
	background          sync.WaitGroup
	// Handlers hold a read lock on serving, because net/http may start one even after Close.
	serving sync.RWMutex
	closers []func()
	errs    error
}

func newLifecycle() *lifecycle {
	l := &lifecycle{}
	l.stopping, l.beginStop = context.WithCancel(context.Background())
	l.calls, l.endCalls = context.WithCancel(context.Background())
	return l
}

// onStop and closeOnStop add work that close does, in reverse order.
func (l *lifecycle) onStop(f func()) { l.closers = append(l.closers, f) }

func (l *lifecycle) closeOnStop(c io.Closer) {
	l.onStop(func() {
		if err := c.Close(); !errors.Is(err, net.ErrClosed) { // a server closes its own listener
			l.errs = errors.Join(l.errs, err)
		}
	})
}

// every runs task in the background at an interval, until the daemon stops. n counts from 1.
func (l *lifecycle) every(interval time.Duration, task func(n int)) {
	l.background.Go(func() {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for n := 1; ; n++ {
			select {
			case <-l.stopping.Done():
				return
			case <-ticker.C:
				task(n)
			}
		}
	})
}

// close ends the open calls, waits for all work to finish, and closes everything.
func (l *lifecycle) close() error {
	l.beginStop()
	l.endCalls()
	l.background.Wait()
	l.serving.Lock()
	defer l.serving.Unlock()
	for _, closer := range slices.Backward(l.closers) {
		closer()
	}
	err := l.errs
	l.closers, l.errs = nil, nil
	return err
}
