package main

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/localapi"
)

const (
	// startingWait covers a daemon that was started in the background a moment ago.
	startingWait = 2 * time.Second
	noWait       = -1
)

// A locator finds the home, and the daemon that runs in it.
type locator struct {
	homeFlag string
	// socket, if it is set, wins over every other source of the socket's path.
	socket string
}

func (loc *locator) options() (daemon.Options, error) {
	dir, err := home.Find(loc.homeFlag)
	return daemon.Options{Home: dir, Socket: loc.socket}, err
}

// client returns a client of the home's daemon, which waits up to wait for the daemon to start.
func (loc *locator) client(wait time.Duration) (*localapi.Client, error) {
	opts, err := loc.options()
	if err != nil {
		return nil, err
	}
	// An invalid configuration is no error here, because the daemon may be running on an earlier one.
	configured := ""
	if cfg, err := opts.LoadConfig(); err == nil {
		configured = cfg.Socket.Path
	}
	return &localapi.Client{Socket: cmp.Or(loc.socket, opts.Home.Socket(configured)), Wait: wait}, nil
}

// A backend has the operations that work whether the daemon runs or not.
type backend interface {
	Identity(context.Context) (*localapi.Identity, error)
	Peers(context.Context) ([]localapi.Peer, error)
	PutPeer(context.Context, localapi.Peer) (*localapi.Peer, error)
	RemovePeer(ctx context.Context, name string) error
	Log(ctx context.Context, last int, follow bool) iter.Seq2[localapi.Decision, error]
	RotateRoot(context.Context, localapi.RootKey) (*localapi.Rotated, error)
	Doctor(context.Context) (*localapi.Diagnosis, error)
	ShowToken(context.Context, localapi.TokenAudit) (*localapi.Token, error)
	Explain(context.Context, localapi.SavedRequest) (*localapi.Explanation, error)
}

// backend returns the daemon's client if the daemon runs, and otherwise works on the home's files.
func (loc *locator) backend(ctx context.Context) (backend, error) {
	client, err := loc.client(noWait)
	if err != nil {
		return nil, err
	}
	_, err = client.Status(ctx)
	if refusal, ok := errors.AsType[*localapi.Error](err); ok && refusal.Code == string(fault.DaemonNotRunning) {
		opts, err := loc.options()
		return daemon.Stopped(opts), err
	}
	return client, err
}

// withHome runs a command that works on the home's files.
func (loc *locator) withHome(run func(*cobra.Command, daemon.Options, []string) error) runner {
	return with(func(context.Context) (daemon.Options, error) { return loc.options() }, run)
}

// withDaemon runs a command that needs a running daemon.
func (loc *locator) withDaemon(run func(*cobra.Command, *localapi.Client, []string) error) runner {
	return with(func(context.Context) (*localapi.Client, error) { return loc.client(startingWait) }, run)
}

// withBackend runs a command that works whether the daemon runs or not.
func (loc *locator) withBackend(run func(*cobra.Command, backend, []string) error) runner {
	return with(loc.backend, run)
}

func with[T any](find func(context.Context) (T, error), run func(*cobra.Command, T, []string) error) runner {
	return func(cmd *cobra.Command, args []string) error {
		found, err := find(cmd.Context())
		if err != nil {
			return err
		}
		return run(cmd, found, args)
	}
}
