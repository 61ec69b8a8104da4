package p2p

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

const (
	punchTimeout = 5 * time.Second
	// punchEvery spaces the attempts on a relayed connection that is in use.
	punchEvery = 5 * time.Minute
)

func newPuncher(n *node) (*holepunch.Service, error) {
	rules := punchRules{node: n}
	// FilterLocal decides which addresses are offered. ListenAddresses only shows that there are some.
	return holepunch.NewService(n, rules, n.swarm.ListenAddresses, holepunch.WithAddrFilter(rules), holepunch.DirectDialTimeout(punchTimeout))
}

// punchRules keep hole punching to trusted peers and public addresses.
type punchRules struct {
	identify.IDService // of which the service uses IdentifyWait alone
	node               *node
}

// IdentifyWait holds the first attempt until a trusted peer has called, by when
// each side has checked the other.
func (r punchRules) IdentifyWait(c network.Conn) <-chan struct{} { return r.node.sessions.get(c).inUse }

func (r punchRules) FilterLocal(id peer.ID, _ []ma.Multiaddr) []ma.Multiaddr {
	n := r.node
	if !n.sessions.trusts(id) {
		return nil
	}
	var sockets []ma.Multiaddr
	for _, s := range n.sessions.of(n.swarm.Conns()) {
		if seen := s.seenAs.Load(); seen != nil {
			sockets = append(sockets, *seen)
		}
	}
	return punchable(append(sockets, directSockets(n.Settings, n.sockets())...))
}

func (r punchRules) FilterRemote(id peer.ID, offered []ma.Multiaddr) []ma.Multiaddr {
	if !r.node.sessions.trusts(id) {
		return nil
	}
	sockets := punchable(offered)
	for _, socket := range sockets {
		r.node.gate.permit(id, socket)
	}
	return sockets
}

func punchable(offered []ma.Multiaddr) (sockets []ma.Multiaddr) {
	for _, m := range offered {
		_, err := p2paddr.ParseSocket(m.String())
		if err == nil && isPublic(m) && len(sockets) < maxDirect && !ma.Contains(sockets, m) {
			sockets = append(sockets, m)
		}
	}
	return sockets
}

// A punch is a dial that hole punching has under way.
type punch struct {
	to     peer.ID
	cancel context.CancelFunc
	ended  chan struct{}
}

// punch dials a host directly, although a relayed connection to it exists.
func (d *dialer) punch(ctx context.Context, to peer.AddrInfo) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	p := &punch{to.ID, cancel, make(chan struct{})}
	d.punches.Store(p, nil)
	defer close(p.ended)
	defer d.punches.Delete(p)

	d.swarm.Peerstore().AddAddrs(to.ID, to.Addrs, permitLife)
	_, err := d.swarm.DialPeer(ctx, to.ID)
	return err
}

// endPunches cancels the punches to a host before a new dial. While any dial to a host is in progress, libp2p
// answers another with each address's earlier result, even if that is a closed connection.
func (d *dialer) endPunches(to peer.ID) {
	for key := range d.punches.Range {
		if p := key.(*punch); p.to == to {
			p.cancel()
			<-p.ended
		}
	}
}

func (s *stack) hasDirect(id peer.ID) bool {
	return slices.ContainsFunc(s.swarm.ConnsToPeer(id), func(c network.Conn) bool { return !isCircuit(c.RemoteMultiaddr()) })
}

// punchAgain retries hole punching after a first attempt has failed or a direct connection was lost.
func punchAgain(n *node, puncher *holepunch.Service, s *session) {
	if !s.relayed || s.Stat().Direction != network.DirInbound || !s.trusted() {
		return
	}
	if s.punchAt.IsZero() {
		s.punchAt = time.Now().Add(4 * punchTimeout)
	}
	if s.streams.Load() > 0 && time.Now().After(s.punchAt) && !n.hasDirect(s.RemotePeer()) {
		s.punchAt = time.Now().Add(punchEvery)
		n.background.Go(func() { _ = puncher.DirectConnect(s.RemotePeer()) })
	}
}
