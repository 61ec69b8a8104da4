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

// A reservation is our place at one relay.
type reservation struct {
	host  *Host
	addrs []p2paddr.Addr
	// on is the connection that it was made on, and made is by the wall clock,
	// which goes on during a sleep.
	on   *session
	made time.Time
}

// reserve waits a little for each first attempt, so that a daemon that says it
// is ready can be called.
func (h *Host) reserve() {
	ctx, cancel := context.WithTimeout(h.life, callPatience)
	defer cancel()
	var firsts []context.Context
	for _, relay := range p2paddr.ByHost(h.Config.Relays) {
		first, tried := context.WithCancel(ctx)
		firsts = append(firsts, first)
		h.background.Go(func() { h.keepReserved(relay, tried) })
	}
	for _, first := range firsts {
		<-first.Done()
	}
}

func (h *Host) keepReserved(relay []p2paddr.Addr, tried func()) {
	r, part, failing := &reservation{host: h, addrs: relay}, "the relay "+relay[0].String(), false
	for {
		err := r.check()
		if h.life.Err() != nil {
			return
		}
		wait, lost := retryAfter, (chan struct{})(nil)
		if err == nil {
			wait, lost = checkEvery, r.on.ended
			h.Report(part, nil)
		} else if !failing {
			h.Report(part, unreachable(part, err))
		}
		failing = err != nil
		tried()
		select {
		case <-h.life.Done():
			return
		case <-time.After(wait):
		case <-lost:
			time.Sleep(retryAfter / 10)
		}
	}
}

func (r *reservation) check() error {
	ctx, cancel := context.WithTimeout(r.host.life, stallTimeout+connectTimeout)
	defer cancel()
	id := r.addrs[0].Host
	// Streams may depend on the connection, so it gets longer than a call would give it.
	s, err := r.host.reach(ctx, id, stallTimeout, func(context.Context) []p2paddr.Addr { return r.addrs })
	if err != nil {
		return err
	}
	now := time.Now().Round(0)
	if r.on != nil && !r.on.IsClosed() && now.Sub(r.made).Abs() < renewEvery {
		return nil
	}
	if _, err := circuit.Reserve(ctx, r.host.node, peer.AddrInfo{ID: id}); err != nil {
		return err
	}
	r.on, r.made = s, now
	return nil
}
