package main

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"time"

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

func (c *cli) options() (daemon.Options, error) {
	dir, err := home.Find(c.homeFlag)
	return daemon.Options{Home: dir, Socket: c.socket}, err
}

// client returns a client of the home's daemon.
func (c *cli) client(wait time.Duration) (*localapi.Client, error) {
	opts, err := c.options()
	if err != nil {
		return nil, err
	}
	// A daemon goes on running under a configuration that has since gone bad.
	configured := ""
	if cfg, err := opts.LoadConfig(); err == nil {
		configured = cfg.Socket.Path
	}
	return &localapi.Client{Socket: cmp.Or(c.socket, opts.Home.Socket(configured)), Wait: wait}, nil
}

// A keeper answers for a home, whether its daemon runs or not.
type keeper interface {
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

func (c *cli) keeper(ctx context.Context) (keeper, error) {
	client, err := c.client(noWait)
	if err != nil {
		return nil, err
	}
	_, err = client.Status(ctx)
	if refusal, ok := errors.AsType[*localapi.Error](err); ok && refusal.Code == string(fault.DaemonNotRunning) {
		opts, err := c.options()
		return daemon.Stopped(opts), err
	}
	return client, err
}
