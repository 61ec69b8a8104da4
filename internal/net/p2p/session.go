package p2p

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/internal/wire/rootcert"
)

// A session is a connection, and what we know about its other end.
type session struct {
	network.Conn
	relayed bool
	// inUse is closed by markInUse when a trusted peer first calls. Both channels are closed at the end.
	inUse, ended chan struct{}
	markInUse    func()

	// streams counts the open streams that the other end started.
	streams atomic.Int32
	// lastHeard is the uptime at which the other end last sent anything. rtt is how long the last hello took.
	lastHeard, rtt atomic.Int64
	// outgoing is set once we use the session to reach a peer or a relay, and incoming once a call arrives on it.
	outgoing, incoming atomic.Bool
	// isPeer is set while a trusted peer has certified the other end, and verified once a Path has accepted it.
	isPeer, verified atomic.Bool
	// admitted is set at a relay once it has served the session.
	admitted atomic.Bool

	ours   atomic.Pointer[hello]
	theirs atomic.Pointer[credential]
	// seenAs is our address as a relay sees it.
	seenAs atomic.Pointer[ma.Multiaddr]
	// punchAt is used only by punchAgain.
	punchAt time.Time

	classifying sync.Mutex
	class       class
	slot        *connlimit.Slot
}

// A class says how a session is counted: by which limiter, and under which peer or address. It may be zero.
type class struct {
	limiter *connlimit.Limiter
	source  string
}

var processStart = time.Now()

// uptime is a monotonic time that fits an atomic integer.
func uptime() int64 { return int64(time.Since(processStart)) }

func (s *session) trusted() bool { return s.verified.Load() || s.isPeer.Load() }

func (s *session) source() string { return origin.SourceOf(p2paddr.IP(s.RemoteMultiaddr())) }

// via names the relay, for an error.
func (s *session) via() string {
	if !s.relayed {
		return ""
	}
	relay, _ := ma.SplitFunc(s.RemoteMultiaddr(), func(c ma.Component) bool { return c.Code() == ma.P_CIRCUIT })
	return " through the relay " + relay.String()
}

// A sessionTable has a session for each open connection, and counts each against the limit that fits it.
type sessionTable struct {
	swarm    *swarm.Swarm
	gate     *gate
	peerName func(*rootcert.Certificate) string

	mu       sync.Mutex
	sessions map[network.Conn]*session
}

func newSessionTable(conns *swarm.Swarm, gate *gate, peerName func(*rootcert.Certificate) string) *sessionTable {
	t := &sessionTable{swarm: conns, gate: gate, peerName: peerName, sessions: map[network.Conn]*session{}}
	conns.Notify(&network.NotifyBundle{
		ConnectedF:    func(_ network.Network, c network.Conn) { t.get(c) },
		DisconnectedF: func(_ network.Network, c network.Conn) { t.remove(c) },
	})
	return t
}

// get returns the session of a connection, and creates it if there is none.
func (t *sessionTable) get(c network.Conn) *session {
	t.mu.Lock()
	s, known := t.sessions[c]
	if !known {
		inUse := make(chan struct{})
		s = &session{
			Conn: c, relayed: isCircuit(c.RemoteMultiaddr()),
			inUse: inUse, markInUse: sync.OnceFunc(func() { close(inUse) }), ended: make(chan struct{}),
		}
		s.lastHeard.Store(uptime())
		t.sessions[c] = s
	}
	t.mu.Unlock()
	if !known {
		t.classify(s)
		if c.IsClosed() {
			t.remove(c) // the notice of the disconnection may have come first
		}
	}
	return s
}

func (t *sessionTable) remove(c network.Conn) {
	t.mu.Lock()
	s := t.sessions[c]
	delete(t.sessions, c)
	t.mu.Unlock()
	if s == nil {
		return
	}
	s.markInUse()
	close(s.ended)
	t.classify(s)
	if id := c.RemotePeer(); len(t.swarm.ConnsToPeer(id)) == 0 && id != t.swarm.LocalPeer() {
		t.swarm.Peerstore().RemovePeer(id) // or each stranger would leave a key behind
	}
}

// classify counts a session as a peer's or a stranger's, by the current trust. An outgoing one is not counted.
func (t *sessionTable) classify(s *session) {
	s.classifying.Lock()
	defer s.classifying.Unlock()
	name := ""
	if theirs := s.theirs.Load(); theirs != nil {
		name = t.peerName(theirs.cert)
	}
	s.isPeer.Store(name != "")
	var next class
	switch {
	case s.IsClosed() || s.outgoing.Load():
	case name != "":
		next = class{t.gate.peers, name}
		t.gate.peerSources.Put(s.source(), struct{}{})
	default:
		next = class{t.gate.strangers, s.source()}
	}
	if next != s.class {
		s.slot.Release()
		s.class, s.slot = next, nil
		if next.limiter != nil {
			s.slot = t.gate.count(s, next.limiter, next.source)
		}
	}
	if name != "" && s.incoming.Load() {
		s.markInUse()
	}
}

// of returns the sessions of the connections that are still open.
func (t *sessionTable) of(conns []network.Conn) (sessions []*session) {
	for _, c := range conns {
		if !c.IsClosed() {
			sessions = append(sessions, t.get(c))
		}
	}
	return sessions
}

// trusts reports whether any session with a host is trusted.
func (t *sessionTable) trusts(id peer.ID) bool {
	return slices.ContainsFunc(t.with(id), (*session).trusted)
}

// with returns the sessions with a host, direct ones first. Among equals the one last heard from comes first,
// because a host that has moved leaves a dead connection behind.
func (t *sessionTable) with(id peer.ID) []*session {
	sessions := t.of(t.swarm.ConnsToPeer(id))
	slices.SortFunc(sessions, func(a, b *session) int {
		if a.relayed == b.relayed {
			return cmp.Compare(b.lastHeard.Load(), a.lastHeard.Load())
		} else if a.relayed {
			return 1
		}
		return -1
	})
	return sessions
}
