package p2p

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

// maxDirect bounds what a machine with many interfaces publishes.
const maxDirect = 8

// Addresses returns the addresses that peers should pin.
func (n *node) Addresses() []p2paddr.Addr { return published(n.Settings, n.ID(), n.sockets()) }

// AddressesOf returns those of a Host's Addresses that are known before it starts.
func AddressesOf(settings Settings, derive DeriveKey) ([]p2paddr.Addr, error) {
	key, err := hostKey(derive, agentLabel)
	if err != nil {
		return nil, err
	}
	host, err := peer.IDFromPrivateKey(key)
	return published(settings, host, parseSockets(settings.Listen)), err
}

// sockets returns where we listen, in a steady order.
func (s *stack) sockets() []ma.Multiaddr {
	sockets := slices.DeleteFunc(s.swarm.ListenAddresses(), isCircuit)
	slices.SortFunc(sockets, func(a, b ma.Multiaddr) int { return b.Compare(a) })
	return sockets
}

func published(settings Settings, host peer.ID, listening []ma.Multiaddr) (addrs []p2paddr.Addr) {
	direct := directSockets(settings, listening)
	for _, socket := range direct[:min(len(direct), maxDirect)] {
		addrs = append(addrs, p2paddr.Addr{Socket: socket, Host: host})
	}
	for _, relay := range settings.Relays {
		addrs = append(addrs, p2paddr.Addr{Socket: relay.Socket, Relay: relay.Host, Host: host})
	}
	return addrs
}

// directSockets returns the sockets to publish. It includes a private address that the operator did not write
// only if there is no other way in, because a rented server that dials one is taken for a port scanner.
func directSockets(settings Settings, listening []ma.Multiaddr) []ma.Multiaddr {
	if len(settings.Announce) > 0 {
		return parseSockets(settings.Announce)
	}
	var direct, private []ma.Multiaddr
	for _, socket := range listening {
		written := !p2paddr.IP(socket).IsUnspecified()
		for _, s := range onInterfaces(socket) {
			if written || isPublic(s) {
				direct = append(direct, s)
			} else if p2paddr.IP(s).IsGlobalUnicast() {
				private = append(private, s)
			}
		}
	}
	if len(direct)+len(settings.Relays) == 0 {
		return private
	}
	return direct
}

// onInterfaces returns what a listening socket can be dialled as.
func onInterfaces(socket ma.Multiaddr) []ma.Multiaddr {
	interfaces, _ := manet.InterfaceMultiaddrs()
	sockets, _ := manet.ResolveUnspecifiedAddress(socket, interfaces)
	return slices.DeleteFunc(sockets, func(s ma.Multiaddr) bool { return !p2paddr.Dialable(s) })
}

func isPublic(socket ma.Multiaddr) bool {
	return p2paddr.IP(socket).IsGlobalUnicast() && !manet.IsPrivateAddr(socket)
}
