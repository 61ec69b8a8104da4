package p2p

import (
	"errors"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/parley-agents/parley/internal/net/connlimit"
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
