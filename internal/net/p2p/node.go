package p2p

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"

	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

// A node is the part that a Host and a Relay have in common. It replaces libp2p's own host, and does not
// speak the identify protocol, so it neither tells strangers our addresses nor learns any from them.
type node struct {
	Options
	*stack
	gate     *gate
	sessions *sessionTable
	greeter  *greeter
	dialer   *dialer

	life       context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
}

func newNode(opts Options, label string) (*node, error) {
	key, err := hostKey(opts.DeriveKey, label)
	if err != nil {
		return nil, err
	}
	gate := newGate(opts)
	stack, err := newStack(key, gate)
	if err != nil {
		return nil, fmt.Errorf("starting libp2p: %w", err)
	}
	life, stop := context.WithCancel(context.Background())
	sessions := newSessionTable(stack.swarm, gate, opts.Peer)
	greeter := &greeter{life: life, self: stack.ID(), certificate: opts.Certificate, now: opts.Now, sessions: sessions}
	dialer := &dialer{life: life, swarm: stack.swarm, gate: gate, sessions: sessions, greeter: greeter}
	n := &node{Options: opts, stack: stack, gate: gate, sessions: sessions, greeter: greeter, dialer: dialer, life: life, stop: stop}
	n.swarm.SetStreamHandler(n.accept)
	n.SetStreamHandler(helloProtocol, greeter.answer)
	return n, nil
}

// shutdown ends the background work and closes parts, which must include the node's stack.
func (n *node) shutdown(parts closers) error {
	n.stop()
	defer n.background.Wait()
	return parts.Close()
}

// recheck checks each session against the current trust once a second, and then passes it to also.
func (n *node) recheck(also func(*session)) {
	for ticks := time.Tick(time.Second); ; {
		select {
		case <-n.life.Done():
			return
		case <-ticks:
		}
		for _, s := range n.sessions.of(n.swarm.Conns()) {
			n.sessions.classify(s)
			also(s)
		}
	}
}

// accept passes a stream that the other end has opened to the handler of its protocol.
func (n *node) accept(raw network.Stream) {
	from := n.sessions.get(raw.Conn())
	s := &stream{raw, from, sync.OnceFunc(func() { from.streams.Add(-1) })}
	allowed := strangerStreams
	if from.trusted() || from.outgoing.Load() {
		allowed = peerStreams
	}
	if int(from.streams.Add(1)) > allowed.Max {
		n.gate.alarm.hit(allowed.String(), from.source())
		_ = s.ResetWithError(network.StreamResourceLimitExceeded)
		return
	}
	_ = s.SetDeadline(time.Now().Add(stallTimeout))
	id, handle, err := n.Mux().Negotiate(s)
	if err != nil || !n.mayOpen(from, id) {
		_ = s.ResetWithError(network.StreamGated)
		return
	}
	_ = s.SetDeadline(time.Time{})
	_ = handle(id, s)
}

func (n *node) mayOpen(from *session, id protocol.ID) bool {
	switch id {
	case httpProtocol, circuit.ProtoIDv2Hop:
		return from.theirs.Load() != nil
	case circuit.ProtoIDv2Stop:
		return slices.ContainsFunc(n.Settings.Relays, func(r p2paddr.Addr) bool { return r.Host == from.RemotePeer() })
	case holepunch.Protocol:
		return from.trusted()
	}
	return id == helloProtocol
}

// NewStream is called by libp2p's relay and hole punching code. It dials only relays, and greets them first.
func (n *node) NewStream(ctx context.Context, id peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, stallTimeout)
	defer cancel()
	var to *session
	var err error
	if slices.Contains(protocols, circuit.ProtoIDv2Hop) {
		to, err = n.dialer.reach(ctx, id, probeTimeout, nil)
	} else if sessions := n.sessions.with(id); len(sessions) > 0 {
		to = sessions[0]
	} else {
		err = network.ErrNoConn
	}
	if err != nil {
		return nil, err
	}
	s, err := to.open(ctx, protocols...)
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Connect is called by libp2p's hole punching.
func (n *node) Connect(ctx context.Context, to peer.AddrInfo) error { return n.dialer.punch(ctx, to) }
