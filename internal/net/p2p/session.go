package p2p

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

// A session is a connection, and what we know of its other end.
type session struct {
	network.Conn
	relayed bool
	// Both are closed at the end, and inUse as soon as a trusted peer has called.
	inUse, ended chan struct{}
	use          func()

	// streams counts those that the other end has opened.
	streams atomic.Int32
	// heard is when it last sent anything, and rtt what a hello last took.
	heard, rtt atomic.Int64
	// sought marks one that we use to reach a peer or a relay.
	sought atomic.Bool
	// admitted, at a relay, marks one that has been served.
	admitted atomic.Bool
	// called marks one on which a call has come in, and proved one that a Path has accepted.
	called, proved atomic.Bool

	ours, theirs atomic.Pointer[credential]
	// seenAs is our address as a relay sees it.
	seenAs atomic.Pointer[ma.Multiaddr]

	judging sync.Mutex
	// peer is the name of the trusted peer that has vouched for it, or "".
	peer atomic.Value
	// punchAt is used by tend alone.
	punchAt time.Time
}

var epoch = time.Now()

func (s *session) hear() { s.heard.Store(int64(time.Since(epoch))) }

func (s *session) peerName() string {
	name, _ := s.peer.Load().(string)
	return name
}

func (s *session) trusted() bool { return s.proved.Load() || s.peerName() != "" }

func (s *session) source() string { return sourceOf(p2paddr.IP(s.RemoteMultiaddr())) }

// via names the relay, for an error.
func (s *session) via() string {
	if !s.relayed {
		return ""
	}
	relay, _ := ma.SplitFunc(s.RemoteMultiaddr(), func(c ma.Component) bool { return c.Code() == ma.P_CIRCUIT })
	return " through the relay " + relay.String()
}

func (n *node) session(c network.Conn) *session {
	n.mu.Lock()
	s, known := n.sessions[c]
	if !known {
		s = &session{Conn: c, relayed: isCircuit(c.RemoteMultiaddr()), inUse: make(chan struct{}), ended: make(chan struct{})}
		s.use = sync.OnceFunc(func() { close(s.inUse) })
		s.hear()
		n.sessions[c] = s
	}
	n.mu.Unlock()
	if !known {
		if n.judge(s); c.IsClosed() {
			n.forget(c) // the news of that may have come first
		}
	}
	return s
}

func (n *node) forget(c network.Conn) {
	n.mu.Lock()
	s := n.sessions[c]
	delete(n.sessions, c)
	n.mu.Unlock()
	if s == nil {
		return
	}
	s.use()
	close(s.ended)
	n.judge(s)
	if len(n.swarm.ConnsToPeer(c.RemotePeer())) == 0 && c.RemotePeer() != n.ID() {
		n.Peerstore().RemovePeer(c.RemotePeer()) // or each stranger would leave a key behind
	}
}

// judge counts a connection as a peer's or a stranger's. One that we sought is neither.
func (n *node) judge(s *session) {
	s.judging.Lock()
	defer s.judging.Unlock()
	name := ""
	if theirs := s.theirs.Load(); theirs != nil {
		name = n.Peer(theirs.voucher)
	}
	s.peer.Store(name)
	switch {
	case s.IsClosed() || s.sought.Load():
		n.gate.strangers.leave(s)
		n.gate.peers.leave(s)
	case name != "":
		n.gate.strangers.leave(s)
		n.gate.peers.join(s, name)
		n.gate.familiar.Put(s.source(), struct{}{})
	default:
		n.gate.peers.leave(s)
		n.gate.strangers.join(s, s.source())
	}
	if name != "" && s.called.Load() {
		s.use()
	}
}

func (n *node) sessionsOf(conns []network.Conn) (sessions []*session) {
	for _, c := range conns {
		if !c.IsClosed() {
			sessions = append(sessions, n.session(c))
		}
	}
	return sessions
}

// sessionsWith returns direct ones first, and of those the last heard from: a
// host that has moved leaves a dead connection behind.
func (n *node) sessionsWith(id peer.ID) []*session {
	sessions := n.sessionsOf(n.swarm.ConnsToPeer(id))
	slices.SortFunc(sessions, func(a, b *session) int {
		if a.relayed == b.relayed {
			return cmp.Compare(b.heard.Load(), a.heard.Load())
		} else if a.relayed {
			return 1
		}
		return -1
	})
	return sessions
}
