package daemon

import (
	"context"
	"crypto/tls"
	"slices"
	"time"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/p2p"
	"github.com/parley-agents/parley/internal/trust"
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
