package p2p

import (
	"context"
	"io"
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

func (h *Host) startPunching() (err error) {
	rules := punchRules{host: h}
	// FilterLocal has the last word on our addresses; these only show that there are some.
	h.puncher, err = holepunch.NewService(h.node, rules, h.swarm.ListenAddresses,
		holepunch.WithAddrFilter(rules), holepunch.DirectDialTimeout(punchTimeout))
	if err == nil {
		h.closers = slices.Insert(h.closers, 0, io.Closer(h.puncher)) // after the connections that it may wait on
	}
	return err
}

// punchRules keep hole punching to trusted peers and public addresses.
type punchRules struct {
	identify.IDService // of which the service uses IdentifyWait alone
	host               *Host
}

// IdentifyWait holds the first attempt until a trusted peer has called, by when
// each side has checked the other.
func (r punchRules) IdentifyWait(c network.Conn) <-chan struct{} { return r.host.session(c).inUse }

func (r punchRules) FilterLocal(id peer.ID, _ []ma.Multiaddr) []ma.Multiaddr {
	h := r.host
	if !h.trusts(id) {
		return nil
	}
	var sockets []ma.Multiaddr
	for _, s := range h.sessionsOf(h.swarm.Conns()) {
		if seen := s.seenAs.Load(); seen != nil {
			sockets = append(sockets, *seen)
		}
	}
	return punchable(append(sockets, directSockets(h.Config, h.sockets())...))
}

func (r punchRules) FilterRemote(id peer.ID, offered []ma.Multiaddr) []ma.Multiaddr {
	if !r.host.trusts(id) {
		return nil
	}
	sockets := punchable(offered)
	for _, socket := range sockets {
		r.host.gate.permit(id, socket)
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

// Connect is how hole punching dials, though a relayed connection exists.
func (n *node) Connect(ctx context.Context, to peer.AddrInfo) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	p := &punch{to.ID, cancel, make(chan struct{})}
	n.punches.Store(p, nil)
	defer close(p.ended)
	defer n.punches.Delete(p)

	n.Peerstore().AddAddrs(to.ID, to.Addrs, permitLife)
	_, err := n.swarm.DialPeer(ctx, to.ID)
	return err
}

// endPunches makes way for a fresh dial. While any dial to a host lasts, libp2p
// answers another with what each address gave before, even a closed connection.
func (n *node) endPunches(to peer.ID) {
	for key := range n.punches.Range {
		if p := key.(*punch); p.to == to {
			p.cancel()
			<-p.ended
		}
	}
}

func (n *node) hasDirect(id peer.ID) bool {
	return slices.ContainsFunc(n.swarm.ConnsToPeer(id), func(c network.Conn) bool { return !isCircuit(c.RemoteMultiaddr()) })
}

// punchAgain follows a first attempt that failed, or a direct connection that was lost.
func (h *Host) punchAgain(s *session) {
	if !s.relayed || s.Stat().Direction != network.DirInbound || !s.trusted() {
		return
	}
	if s.punchAt.IsZero() {
		s.punchAt = time.Now().Add(4 * punchTimeout)
	}
	if s.streams.Load() > 0 && time.Now().After(s.punchAt) && !h.hasDirect(s.RemotePeer()) {
		s.punchAt = time.Now().Add(punchEvery)
		h.background.Go(func() { _ = h.puncher.DirectConnect(s.RemotePeer()) })
	}
}
