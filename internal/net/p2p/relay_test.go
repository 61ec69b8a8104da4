package p2p

import (
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/net/paths"
)

// relayed returns a relay, and two agents of which only bob has a place at it.
func relayed(t *testing.T, socket string) (operator *member, relay *Relay, alice, bob *member) {
	operator = newMember(t, socket)
	relay = operator.startRelay()
	alice, bob = newMember(t, socket), newMember(t, socket, relay.Addresses()...)
	operator.pin(alice, bob)
	return operator, relay, alice.start(), bob.start().awaitReservation()
}

func TestRelayCarriesMoreThanAStockOne(t *testing.T) {
	overBoth(t, func(t *testing.T, socket string) {
		_, _, alice, bob := relayed(t, socket)
		path := alice.pathTo(bob)
		kind, _, err := path.Connect(t.Context())
		require.NoError(t, err)
		assert.Equal(t, paths.Libp2pRelayed, kind)
		assert.False(t, path.current.session.Stat().Limited, "the relay set a limit of time or size")
		assert.Len(t, mustGet(t, path, "/?n=4000000"), 4_000_000)
		assert.Equal(t, "relayed "+alice.id.AID.String(), mustGet(t, path, "/"))
	})
}

func TestRelayServesOnlyItsPeers(t *testing.T) {
	t.Parallel()
	operator, relay, alice, bob := relayed(t, overQUIC)
	named := "the relay " + relay.Addresses()[0].String()
	carol := newMember(t, overQUIC, relay.Addresses()...).start()
	eventually(t, "carol is refused", func() bool { return carol.problem.Load() != nil })
	assert.Contains(t, carol.problem.Load(), named+": it serves only")
	_, err := get(carol.pathTo(bob), "/")
	require.ErrorIs(t, err, fault.Unreachable)
	require.ErrorContains(t, err, named+": it serves only")

	operator.pin(carol)
	mustGet(t, alice.pathTo(carol.awaitReservation()), "/")

	path := alice.pathTo(bob)
	resp, err := (&http.Client{Transport: path}).Get(path.Origin().String() + "/?n=1000000000000")
	require.NoError(t, err)
	defer resp.Body.Close()
	operator.pins.Delete(bob.id.AID)
	_, err = io.Copy(io.Discard, resp.Body)
	require.ErrorContains(t, err, named)
	_, err = get(path, "/")
	require.ErrorContains(t, err, named+": the peer is not connected")
}

func TestFirstCallAfterARestartOfTheRelayWorks(t *testing.T) {
	overBoth(t, func(t *testing.T, socket string) {
		operator, relay, alice, bob := relayed(t, socket)
		path, addr := alice.pathTo(bob), relay.Addresses()[0]
		mustGet(t, path, "/")
		require.NoError(t, relay.Close())
		operator.opts.Settings = Settings{Listen: []string{addr.Socket.String()}}
		assert.Equal(t, addr, operator.startRelay().Addresses()[0])
		_, _, err := path.Connect(t.Context())
		require.NoError(t, err)
		mustGet(t, path, "/")
	})
}

func TestReservationIsRenewedByTheWallClock(t *testing.T) {
	_, relay, alice, _ := relayed(t, overTCP)
	r := &reservation{node: alice.node, addrs: relay.Addresses()}
	require.NoError(t, r.check())
	r.made = r.made.Add(-8 * time.Hour)
	require.NoError(t, r.check())
	assert.WithinDuration(t, time.Now(), r.made, time.Minute)
}

type closer struct{ closed chan struct{} }

func (c *closer) Close() error {
	close(c.closed)
	return nil
}

func TestFullLimiterClosesFromItsFullestSource(t *testing.T) {
	g := newGate(newMember(t, overQUIC).opts)
	limiter := connlimit.NewPerSource(connlimit.Limit{Max: 4, Name: "all"}, connlimit.Limit{Max: 3, Name: "each"})
	var conns []*closer
	for _, source := range []string{"quiet", "loud", "loud", "loud", "new"} {
		conns = append(conns, &closer{make(chan struct{})})
		g.count(conns[len(conns)-1], limiter, source)
	}
	<-conns[1].closed
	for _, kept := range slices.Delete(conns, 1, 2) {
		select {
		case <-kept.closed:
			t.Error("another connection was closed too")
		default:
		}
	}
}

// Nothing here is dialled.
func TestQUICFloodLeavesRoomForAPeersAddress(t *testing.T) {
	m := newMember(t, overQUIC)
	g := newGate(m.opts)
	admitted := func(ip ...byte) bool {
		_, err := g.admitQUIC(t.Context(), &quic.ClientInfo{RemoteAddr: &net.UDPAddr{IP: ip}, AddrVerified: true})
		return err == nil
	}
	g.peerSources.Put("192.0.2.1", struct{}{})
	for admitted(198, 51, 100, 1) {
	}
	for i := 0; !m.logged(quicInAll)(); i++ {
		admitted(203, 0, 113, byte(i))
	}
	assert.True(t, m.logged(quicByAddress)())
	assert.True(t, admitted(192, 0, 2, 1))
}

func TestAdvertIsBelievedOnlyFromItsSigner(t *testing.T) {
	bob, here := newMember(t, overQUIC).start(), netip.MustParseAddr("127.0.0.1")
	text := bob.advert(here)
	a, ok := readAdvert(here, text)
	require.True(t, ok)
	assert.Equal(t, Advert{"someone", bob.id.AID, bob.Addresses()}, a)

	_, ok = readAdvert(netip.MustParseAddr("127.0.0.2"), text)
	assert.False(t, ok, "it points at another machine than its sender")
	for i, field := range newMember(t, overQUIC).start().advert(here) {
		if field != text[i] {
			_, ok = readAdvert(here, slices.Replace(slices.Clone(text), i, i+1, field))
			assert.False(t, ok, field)
		}
	}
	bob.Name = "\x1b[2Jbob"
	_, ok = readAdvert(here, bob.advert(here))
	assert.False(t, ok)
}

func FuzzAdvert(f *testing.F) {
	f.Add("name=bob", "aid="+newIdentity(f).AID.String(), "addr=/ip4/127.0.0.1/tcp/1/p2p/12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA", "sig=AAAA")
	f.Fuzz(func(t *testing.T, name, aid, addr, sig string) {
		_, ok := readAdvert(netip.MustParseAddr("127.0.0.1"), []string{name, aid, addr, sig})
		assert.False(t, ok)
	})
}
