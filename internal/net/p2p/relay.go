package p2p

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

const (
	reservationLife = time.Hour
	// startGrace is how long after its start a relay holds a call for an agent
	// that has yet to come back.
	startGrace = 2 * checkEvery
)

var (
	relayListen     = []string{"/ip4/0.0.0.0/udp/4001/quic-v1", "/ip4/0.0.0.0/tcp/4001"}
	circuitsByAgent = connlimit.Limit{Max: 200, Name: "relayed connections of one agent"}
)

// A Relay joins its peers to each other. What it carries is encrypted from end to end.
type Relay struct {
	*node
	close func() error
}

// NewRelay returns once it listens.
func NewRelay(opts Options) (*Relay, error) {
	n, err := newNode(opts, relayLabel)
	if err != nil {
		return nil, err
	}
	// No Limit is set, so a connection may last for any time and carry any amount. Only peers are admitted.
	service, err := relay.New(n, relay.WithACL(&admission{sessions: n.sessions, started: time.Now()}), relay.WithResources(relay.Resources{
		ReservationTTL: reservationLife, MaxCircuits: circuitsByAgent.Max, BufferSize: 16 << 10,
		MaxReservations: connsOfPeers.Max, MaxReservationsPerIP: connsOfPeers.Max, MaxReservationsPerASN: connsOfPeers.Max,
	}))
	if err != nil {
		return nil, errors.Join(err, n.shutdown(closers{n.stack}))
	}
	r := &Relay{n, sync.OnceValue(func() error { return n.shutdown(closers{n.stack, service}) })}
	if err := n.listen(opts.Settings.Listen, relayListen); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	n.background.Go(func() { n.recheck(dropUnlisted) })
	return r, nil
}

// Close ends every connection.
func (r *Relay) Close() error { return r.close() }

// dropUnlisted closes the connection of an agent that is no longer a peer.
func dropUnlisted(s *session) {
	if s.admitted.Load() && !s.trusted() {
		s.Close()
	}
}

// admission lets only trusted peers use the relay.
type admission struct {
	sessions *sessionTable
	started  time.Time
	// early has the hosts that have asked for a reservation during startGrace.
	early sync.Map
}

func (a *admission) admit(id peer.ID) (listed bool) {
	for _, s := range a.sessions.with(id) {
		if s.trusted() {
			listed = true
			s.admitted.Store(true)
		}
	}
	return listed
}

func (a *admission) AllowReserve(id peer.ID, _ ma.Multiaddr) bool {
	listed := a.admit(id)
	if listed && time.Since(a.started) < startGrace {
		a.early.Store(id, nil)
	}
	return listed
}

// AllowConnect checks only the caller, because a receiver without a reservation cannot be reached anyway.
func (a *admission) AllowConnect(caller peer.ID, _ ma.Multiaddr, receiver peer.ID) bool {
	if !a.admit(caller) {
		return false
	}
	for back := false; !back && time.Since(a.started) < startGrace; {
		_, back = a.early.Load(receiver)
		time.Sleep(50 * time.Millisecond) // the reservation is recorded just after it is allowed
	}
	return true
}

const (
	// checkEvery keeps a NAT's mapping open, and bounds how long a restarted relay goes unnoticed.
	checkEvery = 3 * time.Second
	retryAfter = time.Second
	renewEvery = reservationLife / 4
)

// A reservation lets one relay forward calls to us.
type reservation struct {
	node  *node
	addrs []p2paddr.Addr
	// session is the connection that it was made on. made is wall-clock time, which advances during a sleep.
	session *session
	made    time.Time
}

// reserveAtRelays waits briefly for each first attempt, so that a daemon can be called once it says it is ready.
func reserveAtRelays(n *node) {
	ctx, cancel := context.WithTimeout(n.life, probeTimeout)
	defer cancel()
	var firsts []context.Context
	for _, relay := range p2paddr.ByHost(n.Settings.Relays) {
		first, tried := context.WithCancel(ctx)
		firsts = append(firsts, first)
		n.background.Go(func() { keepReserved(n, relay, tried) })
	}
	for _, first := range firsts {
		<-first.Done()
	}
}

func keepReserved(n *node, relay []p2paddr.Addr, tried func()) {
	r, part, failing := &reservation{node: n, addrs: relay}, "the relay "+relay[0].String(), false
	for {
		err := r.check()
		if n.life.Err() != nil {
			return
		}
		wait, lost := retryAfter, (chan struct{})(nil)
		if err == nil {
			wait, lost = checkEvery, r.session.ended
			n.Report(part, nil)
		} else if !failing {
			n.Report(part, unreachable(part, err))
		}
		failing = err != nil
		tried()
		select {
		case <-n.life.Done():
			return
		case <-time.After(wait):
		case <-lost:
			time.Sleep(retryAfter / 10)
		}
	}
}

func (r *reservation) check() error {
	ctx, cancel := context.WithTimeout(r.node.life, stallTimeout+connectTimeout)
	defer cancel()
	id := r.addrs[0].Host
	// Streams may depend on the connection, so it gets longer than a call would give it.
	s, err := r.node.dialer.reach(ctx, id, stallTimeout, func(context.Context) []p2paddr.Addr { return r.addrs })
	if err != nil {
		return err
	}
	now := time.Now().Round(0)
	if r.session != nil && !r.session.IsClosed() && now.Sub(r.made).Abs() < renewEvery {
		return nil
	}
	if _, err := circuit.Reserve(ctx, r.node, peer.AddrInfo{ID: id}); err != nil {
		return err
	}
	r.session, r.made = s, now
	return nil
}
