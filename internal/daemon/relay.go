package daemon

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/net/p2p"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/reload"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/internal/wire/rootcert"
)

// RunRelay relays for a home's peers until ctx ends. Of the p2p settings it uses
// listen and announce, and those in flags win. Options needs its Logger.
func RunRelay(ctx context.Context, opts Options, flags config.P2P, ready func(addrs []p2paddr.Addr, peers int) error) (err error) {
	cfg, err := opts.LoadConfig()
	if err != nil {
		return err
	}
	settings, err := relaySettings(cfg, flags)
	if err != nil {
		return err
	}
	id, err := openIdentity(opts, cfg)
	if err != nil {
		return err
	}
	stamp := reload.Stamp(opts.Home, cfg)
	snapshot, err := trust.Read(opts.Home, cfg, id.AID)
	if err != nil {
		return err
	}
	trusted, problems := trust.NewCurrent(snapshot), newProblems(opts.Logger)
	loader, err := reload.New(reload.Options{
		Home: opts.Home, Trust: trusted, Stamp: stamp, Self: func() identity.AID { return id.AID }, ReadConfig: opts.reloadConfig, Logger: opts.Logger,
		Installed: func(*trust.Snapshot) error { return nil },
		Reloaded:  func(_ *config.Config, err error) { problems.report("reload", err) },
	})
	if err != nil {
		return err
	}
	relay, err := p2p.NewRelay(p2p.Options{
		Settings: p2p.Settings(*settings), DeriveKey: id.Derive, Logger: opts.Logger, Now: time.Now,
		Peer: func(cert *rootcert.Certificate) string { return pinnedName(trusted, cert) },
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, relay.Close()) }()
	if err := ready(relay.Addresses(), snapshot.Len()); err != nil {
		return err
	}
	for ticks := time.Tick(tick); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-ticks:
			loader.Poll()
		}
	}
}

func relaySettings(cfg *config.Config, flags config.P2P) (*config.P2P, error) {
	if err := flags.Check(); err != nil {
		return nil, fault.Usage.Errorf("--%w", err).WithRemedy("See `parley relay --help`.")
	}
	if file := cfg.P2P; file != nil {
		if len(flags.Listen) == 0 {
			flags.Listen = slices.Clone(file.Listen)
		}
		if len(flags.Announce) == 0 {
			flags.Announce = slices.Clone(file.Announce)
		}
	}
	return &flags, nil
}
