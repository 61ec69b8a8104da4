package daemon

import (
	"slices"
	"time"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/p2p"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/internal/wire/rootcert"
	"github.com/parley-agents/parley/keys"
)

func (d *Daemon) startP2P(id *keystore.Identity) (err error) {
	if d.first.P2P == nil {
		return nil
	}
	holders := cache.NewExpiring(time.Now, func(now time.Time) (map[keys.PublicKey]string, time.Time, error) {
		return d.self.VouchedHolders(), now.Add(tick), nil
	})
	d.p2p, err = p2p.NewHost(p2p.Options{
		Settings: p2p.Settings(*d.first.P2P), Name: id.Name, DeriveKey: id.Derive, Certificate: d.self.HostVoucher,
		Logger: d.opts.Logger, Now: d.opts.Now, Report: d.report,
		Peer: func(v *rootcert.Certificate) string {
			if peer := d.self.Trust.Load().Vouching(v); peer != nil {
				return peer.Entry.Name
			}
			names, _ := holders.Get(d.calls)
			return names[v.Root.Key()]
		},
	})
	if err != nil {
		return err
	}
	d.outbound.P2P = d.p2p
	d.onRelease(d.p2p.Close)
	return nil
}

// withMultiaddrs adds a host's addresses to our endpoints. If they lead here from
// other machines, it leaves out a loopback URL, which would lead those to themselves.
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

// multiaddrs are not known while the key is in a TPM that does not answer.
func (s Stopped) multiaddrs(cfg *config.Config) []p2paddr.Addr {
	if cfg.P2P == nil {
		return nil
	}
	id, err := keystore.In(s.Home).Identity()
	if err != nil {
		return nil
	}
	addrs, _ := p2p.AddressesOf(p2p.Settings(*cfg.P2P), id.Derive)
	return addrs
}
