package daemon

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/net/p2p"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/internal/wire/rootcert"
)

// RunRelay relays for a home's peers until ctx ends. Of the p2p settings it uses
// listen and announce, and those in flags win. Options needs its Logger.
func RunRelay(ctx context.Context, opts Options, flags config.P2P, ready func(addrs []p2paddr.Addr, peers int) error) (err error) {
	// It shares a daemon's ways of finding its key and watching its files, and no more.
	d := &Daemon{opts: opts, problems: map[string]error{}}
	if d.first, err = opts.LoadConfig(); err != nil {
		return err
	}
	settings, err := relaySettings(d.first, flags)
	if err != nil {
		return err
	}
	id, err := d.identity()
	if err != nil {
		return err
	}
	d.stamp = d.stampFiles(d.first)
	snapshot, err := trust.Read(opts.Home, d.first, id.AID)
	if err != nil {
		return err
	}
	listed := trust.NewCurrent(snapshot)
	relay, err := p2p.NewRelay(p2p.Options{Settings: p2p.Settings(*settings), DeriveKey: id.Derive, Logger: opts.Logger, Now: time.Now, Peer: func(v *rootcert.Certificate) string {
		if peer := listed.Load().Vouching(v); peer != nil {
			return peer.Entry.Name
		}
		return ""
	}})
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
		}
		old := listed.Load().Config
		if stamp := d.stampFiles(old); stamp != d.stamp {
			d.stamp = stamp
			cfg, errConfig := d.rereadConfig(old)
			next, err := trust.Read(opts.Home, cmp.Or(cfg, old), id.AID)
			if d.report("reload", errors.Join(errConfig, err)); err == nil {
				listed.Store(next)
			}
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
