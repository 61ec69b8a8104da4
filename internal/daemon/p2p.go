package daemon

import (
	"context"
	"crypto/tls"
	"errors"
	"slices"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/p2p"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/reload"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/internal/wire/rootcert"
	"github.com/parley-agents/parley/keys"
)

// startP2P starts the libp2p host. It returns nil if none is configured.
func startP2P(life *lifecycle, opts Options, own *keystore.Current, trusted *trust.Current, tcts *tct.Records, problems *problems) (host *p2p.Host, err error) {
	settings := trusted.Load().Config.P2P
	if settings == nil {
		return host, nil
	}
	holders := cache.NewExpiring(time.Now, func(now time.Time) (map[keys.PublicKey]string, time.Time, error) {
		return tcts.OIDCHolders(), now.Add(tick), nil
	})
	host, err = p2p.NewHost(p2p.Options{
		Settings: p2p.Settings(*settings), Name: own.Load().Name, DeriveKey: own.Load().Derive, Logger: opts.Logger, Now: opts.Now, Report: problems.report,
		Certificate: func(ctx context.Context) (*tls.Certificate, error) { return own.Load().Certificate(ctx, rootcert.Host) },
		Peer: func(cert *rootcert.Certificate) string {
			if name := pinnedName(trusted, cert); name != "" {
				return name
			}
			names, _ := holders.Get(life.calls)
			return names[cert.Root.Key()]
		},
	})
	if err == nil {
		life.closeOnStop(host)
	}
	return host, err
}

// pinnedName returns the name of the peer whose pinned key signed a certificate, or "".
func pinnedName(trusted *trust.Current, cert *rootcert.Certificate) string {
	if peer := trusted.Load().ByCertificate(cert); peer != nil {
		return peer.Entry.Name
	}
	return ""
}

// withMultiaddrs adds a host's addresses to our endpoints. If other machines can reach
// those, it leaves out a loopback URL, which would make such a machine call itself.
func withMultiaddrs(endpoints []string, cfg *config.Config, addrs []p2paddr.Addr) []string {
	if cfg.URL.IsZero() && slices.ContainsFunc(addrs, func(a p2paddr.Addr) bool { return !p2paddr.IP(a.Socket).IsLoopback() }) {
		endpoints = slices.DeleteFunc(endpoints, func(endpoint string) bool {
			o, _ := origin.Parse(endpoint)
			return o.IsLoopback()
		})
	}
	for _, a := range addrs {
		endpoints = append(endpoints, a.String())
	}
	return endpoints
}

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
	trusted, stamp, err := reload.Read(opts.Home, cfg, id.AID)
	if err != nil {
		return err
	}
	problems := newProblems(opts.Logger)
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
	if err := ready(relay.Addresses(), trusted.Load().Len()); err != nil {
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
