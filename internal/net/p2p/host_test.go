package p2p

import (
	"bytes"
	"encoding/json"
	"net"
	"net/http"
	"net/netip"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/net/paths"
	"github.com/parley-agents/parley/internal/wire/rootcert"
	"github.com/parley-agents/parley/transport"
)

func TestCallIsCountedByItsIPAddress(t *testing.T) {
	overBoth(t, func(t *testing.T, socket string) {
		path := newMember(t, socket).start().pathTo(newMember(t, socket).start())
		kind, rtt, err := path.Connect(t.Context())
		require.NoError(t, err)
		assert.Equal(t, paths.Libp2pDirect, kind)
		assert.Positive(t, rtt)
		assert.True(t, netip.MustParseAddrPort(mustGet(t, path, "/")).Addr().IsLoopback())
	})
}

func TestUncertifiedReceiverGetsNoCall(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(bob *member)
		code  fault.Code
	}{
		"a listener's certificate":   {func(bob *member) { bob.certify(rootcert.Listener, time.Now()) }, fault.ServerUnverified},
		"an old certificate":         {func(bob *member) { bob.certify(rootcert.Host, time.Now().Add(-25*time.Hour)) }, fault.ClockDisagreement},
		"another root's certificate": {func(bob *member) { bob.cert.Store(newMember(t, overTCP).cert.Load()) }, fault.ServerUnverified},
		// What a thief of the home has after a rotation: the host key, and the public certificate.
		"a copied certificate": {func(bob *member) { bob.cert.Load().PrivateKey = newMember(t, overTCP).cert.Load().PrivateKey }, fault.ServerUnverified},
	} {
		t.Run(name, func(t *testing.T) {
			bob := newMember(t, overQUIC)
			c.spoil(bob)
			_, err := get(newMember(t, overQUIC).start().pathTo(bob.start()), "/")
			require.ErrorIs(t, err, c.code)
			assert.Zero(t, bob.calls.Load())
		})
	}
}

func TestBindingIsForOnePairOfHosts(t *testing.T) {
	alice, bob, carol := newMember(t, overTCP).start(), newMember(t, overTCP).start(), newMember(t, overTCP).start()
	said, err := alice.greeter.ourHello(t.Context(), alice.connectTo(bob))
	require.NoError(t, err)
	_, err = said.verify(alice.ID(), bob.ID())
	require.NoError(t, err)
	_, err = said.verify(alice.ID(), carol.ID())
	require.Error(t, err)
	_, err = said.verify(bob.ID(), alice.ID())
	require.Error(t, err)
}

func TestStrangerOpensOnlyWhatItMay(t *testing.T) {
	bob := newMember(t, overQUIC).start()
	alice := newMember(t, overQUIC).certify(rootcert.Listener, time.Now()).start()
	s := alice.connectTo(bob)
	refused := func(opened *stream, err error) {
		t.Helper()
		if err == nil {
			_, err = opened.Read(make([]byte, 1))
		}
		require.ErrorIs(t, err, network.ErrReset)
	}
	refused(s.open(t.Context(), httpProtocol))
	require.ErrorContains(t, alice.greeter.greet(t.Context(), s), "refused our voucher")
	refused(s.open(t.Context(), httpProtocol))

	alice.certify(rootcert.Host, time.Now())
	mustGet(t, alice.pathTo(bob), "/")
	refused(s.open(t.Context(), circuit.ProtoIDv2Stop))
	refused(s.open(t.Context(), holepunch.Protocol))
}

func TestDialsOnlyWhatWasGiven(t *testing.T) {
	alice, bob := newMember(t, overTCP).start(), newMember(t, overTCP).start()
	alice.Peerstore().AddAddr(bob.ID(), bob.Addresses()[0].Socket, time.Minute)
	_, err := alice.swarm.DialPeer(t.Context(), bob.ID())
	require.ErrorContains(t, err, "gater disallows")

	rented := newMember(t, overTCP)
	rented.opts.Settings.NeverDial = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
	_, err = get(rented.start().pathTo(bob), "/")
	require.ErrorContains(t, err, "never_dial")
	assert.Empty(t, bob.swarm.Conns())
}

func TestNameIsResolved(t *testing.T) {
	alice, bob := newMember(t, overTCP).start(), newMember(t, overTCP).start()
	addrs := bob.Addresses()
	addrs[0].Socket = ma.StringCast("/dns4/localhost").Encapsulate(addrs[0].Socket[1:])
	assert.NotEmpty(t, mustGet(t, alice.Path(addrs, transport.Trust{Key: bob.id.AID.Key()}), "/"))
}

// Nothing here is dialled.
func TestPunchesOnlyPublicAddressesOfTrustedPeers(t *testing.T) {
	alice, carol := newMember(t, overTCP).start(), newMember(t, overTCP).start()
	bob := newMember(t, overTCP).pin(alice).start()
	mustGet(t, alice.pathTo(bob), "/")
	mustGet(t, carol.pathTo(bob), "/")
	public := ma.StringCast("/ip4/198.51.100.1/udp/1/quic-v1")
	offered := []ma.Multiaddr{public}
	for _, other := range []string{"/ip4/10.0.0.1/tcp/1", "/ip4/100.64.0.1/tcp/1", "/ip4/127.0.0.1/tcp/1", "/ip4/169.254.0.1/tcp/1", "/ip6/fd00::1/tcp/1", "/dns/a.example/tcp/1", "/ip4/198.51.100.1"} {
		offered = append(offered, ma.StringCast(other))
	}
	rules := punchRules{node: bob.node}
	assert.Empty(t, rules.FilterRemote(carol.ID(), offered))
	assert.False(t, bob.gate.InterceptAddrDial(carol.ID(), public))
	assert.Equal(t, []ma.Multiaddr{public}, rules.FilterRemote(alice.ID(), offered))
	assert.True(t, bob.gate.InterceptAddrDial(alice.ID(), public))
}

func TestAnnouncedAddressesReplaceListening(t *testing.T) {
	cfg, id := Settings{Listen: []string{"/ip4/10.0.0.1/tcp/4001", overQUIC}}, newIdentity(t)
	addrs, err := AddressesOf(cfg, id.Derive)
	require.NoError(t, err)
	require.Len(t, addrs, 1, "port 0 is not known yet")
	cfg.Announce = []string{"/dns/bob.example/tcp/443"}
	addrs, err = AddressesOf(cfg, id.Derive)
	require.NoError(t, err)
	require.Len(t, addrs, 1)
	assert.Equal(t, cfg.Announce[0], addrs[0].Socket.String())
}

func TestTakenPortIsRefused(t *testing.T) {
	overBoth(t, func(t *testing.T, socket string) {
		_, err := NewHost(newMember(t, newMember(t, socket).start().Addresses()[0].Socket.String()).opts)
		require.ErrorIs(t, err, fault.ListenFailed)
	})
}

func TestStalledStreamsStarveNoPeer(t *testing.T) {
	overBoth(t, func(t *testing.T, socket string) {
		alice, greedy := newMember(t, socket).start(), newMember(t, socket).start()
		bob := newMember(t, socket).pin(alice, greedy).start()
		for staller, bound := range map[*member]connlimit.Limit{newMember(t, socket).start(): strangerStreams, greedy: peerStreams} {
			s := staller.connectTo(bob)
			require.NoError(t, staller.greeter.greet(t.Context(), s))
			var err error
			opened := -1
			for ; err == nil; opened++ {
				_, err = s.open(t.Context(), httpProtocol)
			}
			assert.InDelta(t, bound.Max, opened, 1)
			assert.Contains(t, explain(err), bound.String())
			eventually(t, bound.Name, bob.logged(bound))
		}
		mustGet(t, alice.pathTo(bob), "/")
	})
}

func TestFloodOfConnectionsStarvesNoPeer(t *testing.T) {
	alice, late := newMember(t, overTCP).start(), newMember(t, overTCP).start()
	bob := newMember(t, overTCP).pin(alice, late).start()
	path := alice.pathTo(bob)
	mustGet(t, path, "/")
	first := path.current.session

	_, address, err := manet.DialArgs(bob.Addresses()[0].Socket)
	require.NoError(t, err)
	for range handshakesByAddress.Max + 20 {
		silent, err := net.Dial("tcp", address)
		require.NoError(t, err)
		defer silent.Close()
	}
	eventually(t, "the limit on handshakes", bob.logged(handshakesByAddress))
	stranger, to := newMember(t, overTCP).start(), bob.Addresses()[0].Socket
	for range strangersByAddress.Max + 20 {
		idle, err := stranger.swarm.TransportForDialing(to).Dial(t.Context(), to, bob.ID())
		require.NoError(t, err)
		defer idle.Close()
	}
	eventually(t, "the limit on strangers", bob.logged(strangersByAddress))
	eventually(t, "the surplus is closed", func() bool { return len(bob.swarm.Conns()) <= strangersByAddress.Max+1 })

	mustGet(t, late.pathTo(bob), "/")
	assert.False(t, first.IsClosed())
}

func TestPeersBehindOneAddressConnectTogether(t *testing.T) {
	bob := newMember(t, overQUIC).start()
	var calls sync.WaitGroup
	for range 48 {
		peer := newMember(t, overQUIC).start()
		bob.pin(peer)
		calls.Go(func() {
			_, err := get(peer.pathTo(bob), "/")
			assert.NoError(t, err)
		})
	}
	calls.Wait()
}

func TestManyCallsLeakNothing(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	for _, socket := range []string{overQUIC, overTCP} {
		alice, bob := newMember(t, socket).start(), newMember(t, socket).start()
		path := alice.pathTo(bob)
		mustGet(t, path, "/")
		before := runtime.NumGoroutine()
		for i := range 10_000 {
			if mustGet(t, path, "/"); i%20 == 0 {
				path.CloseIdleConnections()
				_, _, err := path.Connect(t.Context())
				require.NoError(t, err)
			}
		}
		path.CloseIdleConnections()
		eventually(t, "streams end", func() bool {
			return alice.openStreams()+bob.openStreams()+int(bob.sessions.with(alice.ID())[0].streams.Load()) == 0
		})
		eventually(t, "goroutines end", func() bool { return runtime.NumGoroutine() <= before+2 })
	}
}

func TestAbandonedReplyEnds(t *testing.T) {
	overBoth(t, func(t *testing.T, socket string) {
		bob := newMember(t, socket).start()
		path := newMember(t, socket).start().pathTo(bob)
		resp, err := (&http.Client{Transport: path}).Get(path.Origin().String() + "/?n=1000000000000")
		require.NoError(t, err)
		resp.Body.Close()
		eventually(t, "the handler ends", func() bool { return bob.open.Load() == 0 })
	})
}

func FuzzHello(f *testing.F) {
	id := newIdentity(f)
	cert, err := rootcert.New(id.Root, rootcert.Host, time.Now())
	require.NoError(f, err)
	seed, _ := json.Marshal(hello{Certificate: cert.Leaf.Raw, Binding: []byte{0}})
	f.Add(seed)
	f.Add([]byte(`{"seen_as":"` + strings.Repeat("x", maxHello) + `"}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if h, err := readHello(bytes.NewReader(data)); err == nil {
			assert.LessOrEqual(t, len(data), maxHello)
			_, err = h.verify("a", "b")
			assert.Error(t, err)
		}
	})
}
