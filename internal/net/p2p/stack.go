package p2p

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"io"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/gologshim"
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
	"golang.org/x/time/rate"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

// directHeadStart lets a direct address win over a relay that is as near.
const directHeadStart = 300 * time.Millisecond

// A stack is libp2p's networking: QUIC, and TCP with TLS. It is assembled by hand, because libp2p's own
// constructor links WebRTC and WebTransport whether they are used or not.
type stack struct {
	*blankhost.BlankHost
	key      crypto.PrivKey
	swarm    *swarm.Swarm
	upgrader transport.Upgrader
	parts    closers
}

// closers are closed in reverse order.
type closers []io.Closer

func (c closers) Close() (err error) {
	for _, closer := range slices.Backward(c) {
		err = errors.Join(err, closer.Close())
	}
	return err
}

// hostKey is a derived key and never the root key, because QUIC needs the key's bytes and a TPM hides them.
func hostKey(derive DeriveKey, label string) (crypto.PrivKey, error) {
	key, err := derive([]byte(label))
	if err != nil {
		return nil, err
	}
	return crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(key.Seed()))
}

func newStack(key crypto.PrivKey, gate *gate) (_ *stack, err error) {
	gologshim.SetDefaultHandler(slog.DiscardHandler) // or strangers could make libp2p write to stderr
	id, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return nil, err
	}
	book, err := pstoremem.NewPeerstore()
	if err != nil {
		return nil, err
	}
	parts := closers{book}
	defer func() {
		if err != nil {
			err = errors.Join(err, parts.Close())
		}
	}()
	if err := book.AddPrivKey(id, key); err != nil {
		return nil, err
	}
	sockets, err := newQUICSockets(key, gate)
	if err != nil {
		return nil, err
	}
	parts = append(parts, sockets)
	bus := eventbus.NewBus()
	// The black hole counters are off, or a laptop would avoid UDP after leaving the network that blocked it.
	conns, err := swarm.NewSwarm(id, book, bus, swarm.WithConnectionGater(gate), swarm.WithDialRanker(rank),
		swarm.WithUDPBlackHoleSuccessCounter(nil), swarm.WithIPv6BlackHoleSuccessCounter(nil))
	if err != nil {
		return nil, err
	}
	parts = append(parts, conns)
	upgrader, err := newUpgrader(key, gate)
	if err != nil {
		return nil, err
	}
	overTCP, errTCP := tcp.NewTCPTransport(upgrader, nil, nil)
	overQUIC, errQUIC := libp2pquic.NewTransport(key, sockets, nil, gate, nil)
	if err := errors.Join(errTCP, errQUIC); err != nil {
		return nil, err
	}
	if err := errors.Join(conns.AddTransport(overTCP), conns.AddTransport(overQUIC)); err != nil {
		return nil, err
	}
	return &stack{blankhost.NewBlankHost(conns, blankhost.WithEventBus(bus)), key, conns, upgrader, parts}, nil
}

func (s *stack) Close() error { return s.parts.Close() }

// newQUICSockets derives the stateless reset key, so that after a restart the first packet on an old
// connection ends that connection.
func newQUICSockets(key crypto.PrivKey, gate *gate) (*quicreuse.ConnManager, error) {
	secret, err := key.Raw()
	if err != nil {
		return nil, err
	}
	derived, err := hkdf.Key(sha256.New, secret, nil, "parley libp2p quic", 64)
	if err != nil {
		return nil, err
	}
	return quicreuse.NewConnManager(quic.StatelessResetKey(derived[:32]), quic.TokenGeneratorKey(derived[32:]),
		quicreuse.VerifySourceAddress(gate.mustVerifySource), quicreuse.ConnContext(gate.admitQUIC))
}

// newUpgrader adds TLS and multiplexing to TCP and relayed connections.
func newUpgrader(key crypto.PrivKey, gate *gate) (transport.Upgrader, error) {
	muxer := *yamux.DefaultTransport
	muxer.MaxIncomingStreams, muxer.MaxStreamWindowSize, muxer.KeepAliveInterval = 256, 4<<20, 10*time.Second
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: &muxer}}
	security, err := libp2ptls.New(libp2ptls.ID, key, muxers)
	if err != nil {
		return nil, err
	}
	return upgrader.New([]sec.SecureTransport{security}, muxers, nil, nil, gate, upgrader.WithAcceptTimeout(stallTimeout))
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

// listen listens on all of addrs, or on defaults if there are none.
func (s *stack) listen(addrs, defaults []string) error {
	if len(addrs) == 0 {
		addrs = defaults
	}
	for _, socket := range parseSockets(addrs) {
		err := checkFree(socket)
		if err == nil {
			err = s.swarm.AddListenAddr(socket)
		}
		if err != nil {
			return fault.ListenFailed.Errorf("%s: %w", socket, err).WithRemedy("Choose another address under `p2p.listen`.")
		}
	}
	return nil
}

// checkFree fails if a TCP port is taken. Hole punching needs SO_REUSEPORT, with which two daemons would
// otherwise share the port without any error.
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

// stallTimeout is how long the other side may take over a step that should be immediate.
const stallTimeout = 10 * time.Second

// The log and the manual use these names. The limits for one address leave room for an office behind a NAT.
// Strangers are counted apart from peers, so they cannot use up what a peer needs.
var (
	handshakesByAddress = connlimit.Limit{Max: 128, Name: "handshakes from one address"}
	handshakesInAll     = connlimit.Limit{Max: 512, Name: "handshakes"}
	strangersByAddress  = connlimit.Limit{Max: 128, Name: "strangers' connections from one address"}
	strangersInAll      = connlimit.Limit{Max: 256, Name: "strangers' connections"}
	connsByPeer         = connlimit.Limit{Max: 32, Name: "connections of one peer"}
	connsOfPeers        = connlimit.Limit{Max: 4096, Name: "peers' connections"}
	strangerStreams     = connlimit.Limit{Max: 32, Name: "streams on a stranger's connection"}
	// peerStreams is below what QUIC allows, past which a caller would only wait.
	peerStreams   = connlimit.Limit{Max: 240, Name: "streams on a peer's connection"}
	quicByAddress = connlimit.Limit{Max: 128, Name: "QUIC handshakes a second from one address"}
	quicInAll     = connlimit.Limit{Max: 512, Name: "QUIC handshakes a second"}
)

func perSecond(n int) *rate.Limiter { return rate.NewLimiter(rate.Limit(n), n) }

// An alarm logs each limit that is hit, but not so often that a flood fills the log.
type alarm struct {
	log   hclog.Logger
	paces sync.Map // a *rate.Sometimes for each limit
}

func (a *alarm) hit(limit, by string) {
	pace, _ := a.paces.LoadOrStore(limit, &rate.Sometimes{Interval: time.Minute})
	pace.(*rate.Sometimes).Do(func() { a.log.Warn("a libp2p limit was hit", "limit", limit, "by", by) })
}
