package p2p

import (
	"errors"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"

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
	circuitsByAgent = limit{"relayed connections of one agent", 200}
)

// A Relay joins its peers to each other. What it carries is encrypted from end to end.
type Relay struct {
	node    *node
	started time.Time
	// early has the hosts that have asked for a reservation during startGrace.
	early sync.Map
}

// NewRelay returns once it listens.
func NewRelay(opts Options) (_ *Relay, err error) {
	r := &Relay{started: time.Now()}
	if r.node, err = newNode(opts, relayLabel); err != nil {
		return nil, err
	}
	// With no Limit, a connection lasts as long and carries as much as its ends wish.
	// Only peers are admitted, so their number bounds the rest.
	service, err := relay.New(r.node, relay.WithACL(admission{r}), relay.WithResources(relay.Resources{
		ReservationTTL: reservationLife, MaxCircuits: circuitsByAgent.max, BufferSize: 16 << 10,
		MaxReservations: connsOfPeers.max, MaxReservationsPerIP: connsOfPeers.max, MaxReservationsPerASN: connsOfPeers.max,
	}))
	if err == nil {
		r.node.closers = append(r.node.closers, service)
		err = r.node.listen(relayListen)
	}
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	r.node.background.Go(func() { r.node.tend(dropUnlisted) })
	return r, nil
}

// Addresses returns what agents put under p2p.relays.
func (r *Relay) Addresses() []p2paddr.Addr { return r.node.Addresses() }

// Close ends every connection.
func (r *Relay) Close() error { return r.node.Close() }

// dropUnlisted ends what an agent has open, once it is a peer no longer.
func dropUnlisted(s *session) {
	if s.admitted.Load() && !s.trusted() {
		s.Close()
	}
}

type admission struct{ *Relay }

func (a admission) admit(id peer.ID) (listed bool) {
	for _, s := range a.node.sessionsWith(id) {
		if s.trusted() {
			listed = true
			s.admitted.Store(true)
		}
	}
	return listed
}

func (a admission) AllowReserve(id peer.ID, _ ma.Multiaddr) bool {
	listed := a.admit(id)
	if listed && time.Since(a.started) < startGrace {
		a.early.Store(id, nil)
	}
	return listed
}

// AllowConnect need not judge the receiver, which has a reservation or is not reached.
func (a admission) AllowConnect(caller peer.ID, _ ma.Multiaddr, receiver peer.ID) bool {
	if !a.admit(caller) {
		return false
	}
	for back := false; !back && time.Since(a.started) < startGrace; {
		_, back = a.early.Load(receiver)
		time.Sleep(50 * time.Millisecond) // the reservation is recorded just after it is allowed
	}
	return true
}
