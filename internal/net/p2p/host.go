// Package p2p carries HTTP over libp2p: directly, through a relay, or through a
// hole punched in two NATs.
//
// An agent has a [Host], whose [Host.Listener] takes calls and whose [Host.Path]
// makes them. A relay is a [Relay].
package p2p

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/gologshim"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/mdns"
	"github.com/parley-agents/parley/internal/wire/rootcert"
)

// The labels of derived keys. They differ, so one home can be both.
const (
	agentLabel = "parley libp2p host"
	relayLabel = "parley libp2p relay"
)

// agentListen takes any port, since a relay or a punched hole leads to it.
var agentListen = []string{"/ip4/0.0.0.0/udp/0/quic-v1", "/ip4/0.0.0.0/tcp/0"}

// Options are what a Host or a Relay is made from.
type Options struct {
	Config   *config.P2P
	Identity *keystore.Identity
	// Peer names the trusted peer that has signed a voucher, or returns "".
	Peer   func(*rootcert.Certificate) string
	Logger hclog.Logger
	Now    func() time.Time

	// The rest are a Host's only.

	// Voucher returns our certificate for [rootcert.Host].
	Voucher func(context.Context) (*tls.Certificate, error)
	// Report hears that a part has failed, or with nil that it works again.
	Report func(part string, err error)
}

// A Host is an agent's place in libp2p. It is safe for concurrent use.
type Host struct {
	*node
	listener *listener
	puncher  *holepunch.Service
}

// NewHost returns once it listens, and has given its relays a moment to answer.
func NewHost(opts Options) (_ *Host, err error) {
	h := &Host{listener: &listener{streams: make(chan net.Conn), closed: make(chan struct{})}}
	if h.node, err = newNode(opts, agentLabel); err != nil {
		return nil, err
	}
	if err := h.start(); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

func (h *Host) start() (err error) {
	h.SetStreamHandler(httpProtocol, h.serveHTTP)
	if err := circuit.AddTransport(h.node, h.upgrader); err != nil {
		return err
	}
	if err := h.listen(agentListen); err != nil {
		return err
	}
	if err := h.startPunching(); err != nil {
		return err
	}
	if h.Config.MDNS {
		responder, err := mdns.Listen(h.describe)
		if err != nil {
			return err
		}
		h.closers = append(h.closers, responder)
	}
	h.reserve()
	h.background.Go(func() { h.tend(h.punchAgain) })
	return nil
}

// Listener returns the streams on which others call us.
func (h *Host) Listener() net.Listener { return h.listener }

// Close ends every connection.
func (h *Host) Close() error {
	h.listener.Close()
	h.listener.linger()
	return h.node.Close()
}

// A node is what an agent's host and a relay share. It stands in for libp2p's
// own host, so it speaks no identify protocol: it tells strangers none of our
// addresses, and learns none from them.
type node struct {
	Options
	stack
	gate *gate

	life       context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
	closers    []io.Closer
	punches    sync.Map // a set of *punch

	mu       sync.Mutex
	sessions map[network.Conn]*session
}

func newNode(opts Options, label string) (*node, error) {
	key, err := deriveKey(opts.Identity, label)
	if err != nil {
		return nil, err
	}
	gologshim.SetDefaultHandler(slog.DiscardHandler) // libp2p would write to stderr, at strangers' prompting
	n := &node{Options: opts, gate: newGate(opts), sessions: map[network.Conn]*session{}}
	n.life, n.stop = context.WithCancel(context.Background())
	if err := n.assemble(key); err != nil {
		return nil, errors.Join(fmt.Errorf("starting libp2p: %w", err), n.Close())
	}
	n.swarm.SetStreamHandler(n.accept)
	n.swarm.Notify(&network.NotifyBundle{
		ConnectedF:    func(_ network.Network, c network.Conn) { n.session(c) },
		DisconnectedF: func(_ network.Network, c network.Conn) { n.forget(c) },
	})
	n.SetStreamHandler(helloProtocol, n.answerHello)
	return n, nil
}

func (n *node) Close() (err error) {
	n.stop()
	for _, closer := range slices.Backward(n.closers) {
		err = errors.Join(err, closer.Close())
	}
	n.closers = nil
	n.background.Wait()
	return err
}

// tend holds each connection against present trust, until the node is closed.
func (n *node) tend(also func(*session)) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-n.life.Done():
			return
		case <-ticker.C:
		}
		for _, s := range n.sessionsOf(n.swarm.Conns()) {
			n.judge(s)
			also(s)
		}
	}
}

// trusts reports whether a trusted peer has vouched for a host.
func (n *node) trusts(id peer.ID) bool {
	for _, s := range n.sessionsWith(id) {
		if s.trusted() {
			return true
		}
	}
	return false
}
