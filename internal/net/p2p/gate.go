package p2p

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/quic-go/quic-go"
	"golang.org/x/time/rate"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

const (
	// permitLife outlasts one dial.
	permitLife = 30 * time.Second
	// maxRemembered bounds each table. To lose an entry costs one attempt.
	maxRemembered = 16384
	// unverifiedQUIC handshakes a second are begun without proof of their source address.
	unverifiedQUIC = 32
)

var errFlood = errors.New("too many handshakes")

// A gate decides on each connection, in and out.
type gate struct {
	alarm     *alarm
	neverDial []netip.Prefix
	permits   *cache.Cache[permit, time.Time]

	handshakes, strangers, peers *crowd

	unverified, quicInAll *rate.Limiter
	quicByAddress         *cache.Cache[string, *rate.Limiter]
	// familiar has the sources from which peers have come.
	familiar *cache.Cache[string, struct{}]
}

type permit struct {
	host  peer.ID
	route string
}

func newGate(opts Options) *gate {
	a := &alarm{log: opts.Logger}
	return &gate{
		alarm: a, neverDial: opts.Config.NeverDial, permits: cache.New[permit, time.Time](maxRemembered),
		handshakes: newCrowd(handshakesByAddress, handshakesInAll, a),
		strangers:  newCrowd(strangersByAddress, strangersInAll, a),
		peers:      newCrowd(connsByPeer, connsOfPeers, a),
		unverified: rate.NewLimiter(unverifiedQUIC, unverifiedQUIC), quicInAll: quicInAll.perSecond(),
		quicByAddress: cache.New[string, *rate.Limiter](maxRemembered), familiar: cache.New[string, struct{}](maxRemembered),
	}
}

// permit lets a route be dialled that the operator or a trusted peer gave.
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
		g.handshakes.join(conn, sourceOf(p2paddr.IP(c.RemoteMultiaddr())))
		time.AfterFunc(stallTimeout, func() { g.handshakes.leave(conn) }) // nothing tells of one that fails
	}
	return true
}

func (g *gate) InterceptSecured(_ network.Direction, _ peer.ID, c network.ConnMultiaddrs) bool {
	if conn, ok := c.(io.Closer); ok {
		g.handshakes.leave(conn)
	}
	return true
}

func (*gate) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }

// doubtsSource has QUIC verify addresses under load, so that a forged one uses
// up nobody's share.
func (g *gate) doubtsSource(net.Addr) bool { return !g.unverified.Allow() }

// admitQUIC bounds handshakes by their rate, since one under way cannot be dropped.
func (g *gate) admitQUIC(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
	remote, ok := client.RemoteAddr.(*net.UDPAddr)
	if !ok || !client.AddrVerified {
		return ctx, nil
	}
	source := sourceOf(remote.AddrPort().Addr())
	bucket, ok := g.quicByAddress.Get(source)
	if !ok {
		bucket = quicByAddress.perSecond()
		g.quicByAddress.Put(source, bucket)
	}
	if !bucket.Allow() {
		g.alarm.hit(quicByAddress, source)
		return ctx, errFlood
	}
	if _, familiar := g.familiar.Get(source); !familiar && !g.quicInAll.Allow() {
		g.alarm.hit(quicInAll, source)
		return ctx, errFlood
	}
	return ctx, nil
}

// sourceOf returns what an address is counted by. One IPv6 customer has a whole /64.
func sourceOf(ip netip.Addr) string {
	if ip = ip.Unmap(); ip.Is6() {
		return netip.PrefixFrom(ip.WithZone(""), 64).Masked().String()
	}
	return ip.String()
}
