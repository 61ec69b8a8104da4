package p2p

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/quic-go/quic-go"
	"golang.org/x/time/rate"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

const (
	// permitLife outlasts one dial.
	permitLife = 30 * time.Second
	// maxRemembered bounds each cache. A lost entry costs one failed attempt.
	maxRemembered = 16384
	// unverifiedQUIC is how many QUIC handshakes may begin each second without proof of their source address.
	unverifiedQUIC = 32
)

var errFlood = errors.New("too many handshakes")

// A gate decides which connections may be dialled and accepted. It is libp2p's ConnectionGater.
type gate struct {
	alarm     *alarm
	neverDial []netip.Prefix
	permits   *cache.Cache[permit, time.Time]

	handshakes, strangers, peers *connlimit.Limiter
	// handshaking has the slot of each connection that is in its handshake.
	handshaking sync.Map

	unverified, quicInAll *rate.Limiter
	quicByAddress         *cache.Cache[string, *rate.Limiter]
	// peerSources has the addresses from which trusted peers have connected.
	peerSources *cache.Cache[string, struct{}]
}

type permit struct {
	host  peer.ID
	route string
}

func newGate(opts Options) *gate {
	return &gate{
		alarm: &alarm{log: opts.Logger}, neverDial: opts.Settings.NeverDial, permits: cache.New[permit, time.Time](maxRemembered),
		handshakes: connlimit.NewPerSource(handshakesInAll, handshakesByAddress),
		strangers:  connlimit.NewPerSource(strangersInAll, strangersByAddress),
		peers:      connlimit.NewPerSource(connsOfPeers, connsByPeer),
		unverified: perSecond(unverifiedQUIC), quicInAll: perSecond(quicInAll.Max),
		quicByAddress: cache.New[string, *rate.Limiter](maxRemembered), peerSources: cache.New[string, struct{}](maxRemembered),
	}
}

// count counts conn in a limiter, and closes it if it is evicted.
func (g *gate) count(conn io.Closer, in *connlimit.Limiter, source string) *connlimit.Slot {
	return in.Acquire(source, func(limit string) {
		g.alarm.hit(limit, source)
		go conn.Close()
	})
}

// permit allows dials to a route for a while. The route must come from the operator or a trusted peer.
func (g *gate) permit(host peer.ID, route ma.Multiaddr) {
	g.permits.Put(permit{host, route.String()}, time.Now().Add(permitLife))
}

func (g *gate) InterceptAddrDial(host peer.ID, route ma.Multiaddr) bool {
	until, _ := g.permits.Get(permit{host, route.String()})
	return time.Now().Before(until) && !slices.ContainsFunc(g.neverDial, func(p netip.Prefix) bool { return p.Contains(p2paddr.IP(route)) })
}

func (*gate) InterceptPeerDial(peer.ID) bool { return true }

func (g *gate) InterceptAccept(c network.ConnMultiaddrs) bool {
	if conn, ok := c.(io.Closer); ok {
		g.handshaking.Store(c, g.count(conn, g.handshakes, origin.SourceOf(p2paddr.IP(c.RemoteMultiaddr()))))
		time.AfterFunc(stallTimeout, func() { g.endHandshake(c) }) // libp2p does not report a failed handshake
	}
	return true
}

func (g *gate) InterceptSecured(_ network.Direction, _ peer.ID, c network.ConnMultiaddrs) bool {
	g.endHandshake(c)
	return true
}

func (g *gate) endHandshake(c network.ConnMultiaddrs) {
	if slot, ok := g.handshaking.LoadAndDelete(c); ok {
		slot.(*connlimit.Slot).Release()
	}
}

func (*gate) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }

// mustVerifySource makes QUIC verify addresses under load, so that a forged address uses up nobody's limit.
func (g *gate) mustVerifySource(net.Addr) bool { return !g.unverified.Allow() }

// admitQUIC limits the rate of handshakes, because one that is in progress cannot be evicted.
func (g *gate) admitQUIC(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
	remote, ok := client.RemoteAddr.(*net.UDPAddr)
	if !ok || !client.AddrVerified {
		return ctx, nil
	}
	source := origin.SourceOf(remote.AddrPort().Addr())
	bucket, ok := g.quicByAddress.Get(source)
	if !ok {
		bucket = perSecond(quicByAddress.Max)
		g.quicByAddress.Put(source, bucket)
	}
	if !bucket.Allow() {
		g.alarm.hit(quicByAddress.String(), source)
		return ctx, errFlood
	}
	if _, isPeer := g.peerSources.Get(source); !isPeer && !g.quicInAll.Allow() {
		g.alarm.hit(quicInAll.String(), source)
		return ctx, errFlood
	}
	return ctx, nil
}
