package p2p

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

const (
	// probeTimeout is how long a call waits on a silent connection before it makes another.
	probeTimeout = 2 * time.Second
	// maxResolved bounds the addresses that are tried for one name.
	maxResolved = 4
)

// A dialer finds or makes a working connection to a host.
type dialer struct {
	life     context.Context
	swarm    *swarm.Swarm
	gate     *gate
	sessions *sessionTable
	greeter  *greeter
	punches  sync.Map // a set of *punch
}

// reach returns a connection that has just answered a hello. If it must dial, it calls addresses, or uses the
// last known ones if that is nil.
func (d *dialer) reach(ctx context.Context, id peer.ID, timeout time.Duration, addresses func(context.Context) []p2paddr.Addr) (*session, error) {
	if s, err := d.liveSession(ctx, id, timeout); s != nil || err != nil {
		return s, err
	}
	var unresolved error
	if addresses != nil {
		for _, a := range addresses(ctx) {
			unresolved = errors.Join(unresolved, d.addAddress(ctx, a))
		}
	}
	d.endPunches(id)
	d.swarm.Backoff().Clear(id) // a call is waiting, so earlier failures must not delay the dial
	conn, err := d.swarm.DialPeer(ctx, id)
	if err != nil {
		return nil, errors.Join(unresolved, err)
	}
	s := d.sessions.get(conn)
	if err := d.greeter.greet(ctx, s); err != nil {
		return nil, fmt.Errorf("greeting it%s: %w", s.via(), err)
	}
	return s, nil
}

// liveSession probes all connections to a host at once, and returns the best one that works, or nil.
func (d *dialer) liveSession(ctx context.Context, id peer.ID, timeout time.Duration) (*session, error) {
	sessions := d.sessions.with(id)
	results := make([]chan error, len(sessions))
	for i, s := range sessions {
		results[i] = make(chan error, 1)
		go func() { results[i] <- d.probe(s, timeout) }()
	}
	for i, s := range sessions {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case err := <-results[i]:
			if err == nil {
				return s, nil
			} else if !s.IsClosed() {
				return nil, err
			}
		}
	}
	return nil, nil
}

// probe greets a connection, and closes it if nothing at all arrives, as after a sleep or a change of address.
func (d *dialer) probe(s *session, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(d.life, stallTimeout+timeout)
	defer cancel()
	lastHeard := s.lastHeard.Load()
	defer time.AfterFunc(timeout+4*time.Duration(s.rtt.Load()), func() {
		if s.lastHeard.Load() == lastHeard {
			s.Close()
		}
	}).Stop()
	err := d.greeter.greet(ctx, s)
	if _, coded := errors.AsType[*fault.Error](err); err != nil && !coded && !isFull(err) {
		s.Close()
	}
	return err
}

// addAddress tells libp2p about an address, and permits dials to it.
func (d *dialer) addAddress(ctx context.Context, a p2paddr.Addr) error {
	sockets, err := resolve(ctx, a.Socket)
	for _, a.Socket = range sockets {
		if a.Relay != "" {
			d.gate.permit(a.Relay, a.Socket)
			d.swarm.Peerstore().AddAddr(a.Relay, a.Socket, permitLife)
		}
		d.gate.permit(a.Host, a.Route())
		d.swarm.Peerstore().AddAddr(a.Host, a.Route(), permitLife)
	}
	return err
}

// resolve looks up a host name here and not in libp2p, so that the gate permits exactly what is dialled.
func resolve(ctx context.Context, socket ma.Multiaddr) (sockets []ma.Multiaddr, err error) {
	if p2paddr.IP(socket).IsValid() {
		return []ma.Multiaddr{socket}, nil
	}
	family := "ip" + strings.TrimPrefix(socket[0].Protocol().Name, "dns")
	ips, err := net.DefaultResolver.LookupNetIP(ctx, family, socket[0].Value())
	slices.SortStableFunc(ips, func(a, b netip.Addr) int { return a.Unmap().BitLen() - b.Unmap().BitLen() })
	for _, ip := range ips[:min(len(ips), maxResolved)] {
		sockets = append(sockets, p2paddr.WithIP(socket, ip))
	}
	return sockets, err
}

// explain puts libp2p's tree of failures on one line.
func explain(err error) string {
	if failed, ok := errors.AsType[*swarm.DialError](err); ok && len(failed.DialErrors) > 0 {
		var reasons []string
		for _, attempt := range failed.DialErrors {
			reasons = append(reasons, explainAttempt(attempt))
		}
		slices.Sort(reasons)
		return strings.Join(slices.Compact(reasons), "; ")
	}
	switch text := err.Error(); {
	case isFull(err):
		return fmt.Sprintf("it is at its limit of %s, or of %s", peerStreams, strangerStreams)
	case errors.Is(err, swarm.ErrGaterDisallowedConnection):
		return "`p2p.never_dial` forbids it"
	case errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}):
		return "it is not the kind of parley that was expected"
	case errors.Is(err, context.DeadlineExceeded):
		return "no answer"
	// The relay's status comes only as text.
	case strings.Contains(text, "PERMISSION_DENIED"):
		return "it serves only the agents that `parley peer add` has listed there, at both ends"
	case strings.Contains(text, "NO_RESERVATION"):
		return "the peer is not connected to it"
	case strings.Contains(text, "RESOURCE_LIMIT_EXCEEDED"):
		return "it is at its limit of " + circuitsByAgent.String()
	default:
		return fmt.Sprintf("%.300s", strings.Join(strings.Fields(text), " "))
	}
}

func explainAttempt(attempt swarm.TransportError) string {
	if !isCircuit(attempt.Address) {
		return attempt.Address.String() + ": " + explain(attempt.Cause)
	}
	if strings.HasPrefix(attempt.Cause.Error(), "concurrent active dial") {
		return "another address of the relay was tried too"
	}
	return "the relay " + attempt.Address[:len(attempt.Address)-1].String() + ": " + explain(attempt.Cause)
}

// unreachable returns the error for a host that was not reached, and so was sent nothing.
func unreachable(what string, err error) error {
	if errors.Is(err, fault.ClockDisagreement) {
		return fault.ClockDisagreement.Errorf("%s: %s", what, fault.From(err).Reason())
	}
	return fault.Unreachable.Errorf("%s: %s", what, explain(err)).
		WithRemedy("Check that it runs, and any relay too, and that the addresses are those that it prints now.")
}
