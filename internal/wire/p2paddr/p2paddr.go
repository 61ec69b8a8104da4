// Package p2paddr reads the few kinds of libp2p multiaddress that parley uses. Start with [Parse].
package p2paddr

import (
	"errors"
	"net/netip"
	"regexp"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	maxLength = 512
	socket    = `/(?:ip[46]/[0-9a-fA-F:.]+|dns[46]?/\w[\w.-]*)/(?:tcp/\d+|udp/\d+/quic-v1)`
)

var (
	socketForm = regexp.MustCompile(`^` + socket + `$`)
	addrForm   = regexp.MustCompile(`^(` + socket + `)(?:/p2p/(\w+)/p2p-circuit)?/p2p/(\w+)$`)
)

// An Addr is where one libp2p host is reached.
type Addr struct {
	// Socket is the relay's, if there is a Relay.
	Socket      ma.Multiaddr
	Relay, Host peer.ID
}

// Is reports whether an endpoint is meant as a multiaddress, and not as a URL.
func Is(endpoint string) bool { return strings.HasPrefix(endpoint, "/") }

// Parse reads an address that names a host, directly or behind a relay.
func Parse(text string) (a Addr, err error) {
	parts := addrForm.FindStringSubmatch(text)
	if len(text) > maxLength || parts == nil {
		return Addr{}, errors.New("a multiaddress is like /ip4/192.0.2.1/udp/4001/quic-v1/p2p/ID or /dns/HOST/tcp/4001/p2p/ID; copy it whole from `parley id` or `parley relay`")
	}
	if a.Socket, err = ParseSocket(parts[1]); err != nil {
		return Addr{}, err
	}
	if !Dialable(a.Socket) {
		return Addr{}, errors.New("it names no particular address and port")
	}
	a.Host, err = peer.Decode(parts[3])
	if err == nil && parts[2] != "" {
		a.Relay, err = peer.Decode(parts[2])
	}
	if err != nil {
		return Addr{}, errors.New("what follows /p2p/ is not a libp2p peer ID")
	}
	return a, nil
}

// ParseSocket reads an address and a port, for TCP or QUIC.
func ParseSocket(text string) (ma.Multiaddr, error) {
	if len(text) > maxLength || !socketForm.MatchString(text) {
		return nil, errors.New("write it like /ip4/192.0.2.1/udp/4001/quic-v1 or /ip4/192.0.2.1/tcp/4001")
	}
	return ma.NewMultiaddr(text)
}

// IP returns the address with which m begins. It is not valid for a name.
func IP(m ma.Multiaddr) netip.Addr {
	if len(m) == 0 || m[0].Code() != ma.P_IP4 && m[0].Code() != ma.P_IP6 {
		return netip.Addr{}
	}
	ip, _ := netip.AddrFromSlice(m[0].RawValue())
	return ip.Unmap()
}

// WithIP returns a socket at another address.
func WithIP(socket ma.Multiaddr, ip netip.Addr) ma.Multiaddr {
	family, ip := "/ip6/", ip.Unmap().WithZone("")
	if ip.Is4() {
		family = "/ip4/"
	}
	return ma.StringCast(family + ip.String()).Encapsulate(socket[1:])
}

// Dialable reports whether a socket is one machine's, and has a port.
func Dialable(socket ma.Multiaddr) bool {
	return !IP(socket).IsUnspecified() && !IP(socket).IsMulticast() && socket[1].Value() != "0"
}

// Route returns all of a but its Host.
func (a Addr) Route() ma.Multiaddr {
	if a.Relay == "" {
		return a.Socket
	}
	return a.Socket.Encapsulate(ma.StringCast("/p2p/" + a.Relay.String() + "/p2p-circuit"))
}

func (a Addr) String() string { return a.Route().String() + "/p2p/" + a.Host.String() }

// MarshalText implements [encoding.TextMarshaler].
func (a Addr) MarshalText() ([]byte, error) { return []byte(a.String()), nil }

// UnmarshalText is [Parse].
func (a *Addr) UnmarshalText(text []byte) (err error) {
	*a, err = Parse(string(text))
	return err
}

// ByHost groups addresses by the host that they name, in the order given.
func ByHost(addrs []Addr) (groups [][]Addr) {
	index := map[peer.ID]int{}
	for _, a := range addrs {
		i, seen := index[a.Host]
		if !seen {
			i, index[a.Host], groups = len(groups), len(groups), append(groups, nil)
		}
		groups[i] = append(groups[i], a)
	}
	return groups
}
