package p2p

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
	"net"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/core/transport"
	blankhost "github.com/libp2p/go-libp2p/p2p/host/blank"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/quic-go/quic-go"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

// directHeadStart lets a direct address win over a relay that is as near.
const directHeadStart = 300 * time.Millisecond

// A stack is QUIC, and TCP with TLS. It is put together by hand, because
// libp2p's constructor links WebRTC and WebTransport whether they are used or not.
type stack struct {
	*blankhost.BlankHost
	key      crypto.PrivKey
	swarm    *swarm.Swarm
	upgrader transport.Upgrader
}

// deriveKey never uses the root: QUIC wants a key's bytes, and a TPM gives none.
func deriveKey(id *keystore.Identity, label string) (crypto.PrivKey, error) {
	key, err := id.Derive([]byte(label))
	if err != nil {
		return nil, err
	}
	return crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(key.Seed()))
}

func (n *node) assemble(key crypto.PrivKey) error {
	id, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return err
	}
	book, err := pstoremem.NewPeerstore()
	if err != nil {
		return err
	}
	n.key, n.closers = key, append(n.closers, book)
	if err := book.AddPrivKey(id, key); err != nil {
		return err
	}
	sockets, err := n.quicSockets()
	if err != nil {
		return err
	}
	n.closers = append(n.closers, sockets)
	bus := eventbus.NewBus()
	// The counters would go on avoiding UDP after a laptop has left the network that blocked it.
	n.swarm, err = swarm.NewSwarm(id, book, bus, swarm.WithConnectionGater(n.gate), swarm.WithDialRanker(rank),
		swarm.WithUDPBlackHoleSuccessCounter(nil), swarm.WithIPv6BlackHoleSuccessCounter(nil))
	if err != nil {
		return err
	}
	n.closers = append(n.closers, n.swarm)
	n.BlankHost = blankhost.NewBlankHost(n.swarm, blankhost.WithEventBus(bus))
	if err := n.addTCP(); err != nil {
		return err
	}
	overQUIC, err := libp2pquic.NewTransport(key, sockets, nil, n.gate, nil)
	if err != nil {
		return err
	}
	return n.swarm.AddTransport(overQUIC)
}

// quicSockets has a reset key that outlasts a restart, so that the first packet
// on an old connection ends it.
func (n *node) quicSockets() (*quicreuse.ConnManager, error) {
	secret, err := n.key.Raw()
	if err != nil {
		return nil, err
	}
	derived, err := hkdf.Key(sha256.New, secret, nil, "parley libp2p quic", 64)
	if err != nil {
		return nil, err
	}
	return quicreuse.NewConnManager(quic.StatelessResetKey(derived[:32]), quic.TokenGeneratorKey(derived[32:]),
		quicreuse.VerifySourceAddress(n.gate.doubtsSource), quicreuse.ConnContext(n.gate.admitQUIC))
}

func (n *node) addTCP() error {
	muxer := *yamux.DefaultTransport
	muxer.MaxIncomingStreams, muxer.MaxStreamWindowSize, muxer.KeepAliveInterval = 256, 4<<20, 10*time.Second
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: &muxer}}
	security, err := libp2ptls.New(libp2ptls.ID, n.key, muxers)
	if err != nil {
		return err
	}
	n.upgrader, err = upgrader.New([]sec.SecureTransport{security}, muxers, nil, nil, n.gate, upgrader.WithAcceptTimeout(stallTimeout))
	if err != nil {
		return err
	}
	overTCP, err := tcp.NewTCPTransport(n.upgrader, nil, nil)
	if err != nil {
		return err
	}
	return n.swarm.AddTransport(overTCP)
}

func rank(addrs []ma.Multiaddr) []network.AddrDelay {
	anyDirect := slices.ContainsFunc(addrs, func(m ma.Multiaddr) bool { return !isCircuit(m) })
	ranked := swarm.DefaultDialRanker(addrs)
	for i := range ranked {
		if anyDirect && isCircuit(ranked[i].Addr) {
			ranked[i].Delay += directHeadStart
		}
	}
	return ranked
}

func isCircuit(m ma.Multiaddr) bool {
	return slices.ContainsFunc(m, func(c ma.Component) bool { return c.Code() == ma.P_CIRCUIT })
}

// listen fails unless every address can be had.
func (n *node) listen(defaults []string) error {
	if len(n.Config.Listen) > 0 {
		defaults = n.Config.Listen
	}
	for _, socket := range parseSockets(defaults) {
		err := checkFree(socket)
		if err == nil {
			err = n.swarm.AddListenAddr(socket)
		}
		if err != nil {
			return fault.ListenFailed.Errorf("%s: %w", socket, err).WithRemedy("Choose another address under `p2p.listen`.")
		}
	}
	return nil
}

// checkFree finds a TCP port that is taken. Hole punching needs SO_REUSEPORT,
// under which two daemons would share it in silence.
func checkFree(socket ma.Multiaddr) error {
	family, address, err := manet.DialArgs(socket)
	if err != nil || socket[1].Code() != ma.P_TCP {
		return err
	}
	probe, err := net.Listen(family, address)
	if err != nil {
		return err
	}
	return probe.Close()
}

// parseSockets is for lists that the configuration has checked.
func parseSockets(list []string) (sockets []ma.Multiaddr) {
	for _, text := range list {
		if socket, err := p2paddr.ParseSocket(text); err == nil {
			sockets = append(sockets, socket)
		}
	}
	return sockets
}
