package p2p

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"

	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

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
