package e2e

import (
	"context"
	"crypto/tls"
	"debug/buildinfo"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/p2p"
	"github.com/parley-agents/parley/internal/net/paths"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/testenv/swtpm"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/internal/wire/rootcert"
	"github.com/parley-agents/parley/localapi"
	"github.com/parley-agents/parley/transport"
)

const (
	p2pQUIC = "/ip4/127.0.0.1/udp/0/quic-v1"
	p2pTCP  = "/ip4/127.0.0.1/tcp/0"
	withP2P = "p2p: {listen: [" + p2pQUIC + "]}\n"
)

// lastEndpoint is the relayed address, if there is one.
func lastEndpoint(endpoints []string) []string { return endpoints[len(endpoints)-1:] }

// newP2PPair has alice know bob by one multiaddress. No hole is punched on
// loopback, so a relayed pair stays so.
func newP2PPair(t *testing.T, socket string, relayed bool) (pair, []string) {
	settings := "p2p: {listen: [%s], relays: [%s]}"
	p := pair{world: newWorld(t)}
	p.agent = newAgent(t)
	p.alice = p.node("alice").configure(settings, socket, "").start()
	p.bob = p.node("bob").serving(p.agent.URL).configure(settings, socket, "").start()
	p.bob.stop()
	relay := ""
	if relayed {
		relay = p.relayFor(p.alice, p.bob)
	}
	// A restart is to find the same port.
	p.bob.configure(settings, must(p2paddr.Parse(p.bob.Endpoints[1])).Socket, relay).start()
	p.bob.pin(p.alice, "call")
	endpoints := lastEndpoint(p.bob.Endpoints)
	p.alice.put(localapi.Peer{Name: "bob", AID: p.bob.AID, Endpoints: endpoints})
	return p, endpoints
}

// relayFor runs a relay, and returns its address.
func (w *world) relayFor(agents ...*node) string {
	opts := w.node("relay").opts
	opts.Logger = hclog.NewNullLogger()
	for _, agent := range agents {
		must(daemon.Stopped(opts).PutPeer(w.t.Context(), localapi.Peer{Name: agent.Name, AID: agent.AID}))
	}
	address, ended := make(chan string, 1), make(chan error, 1)
	go func() {
		defer close(address)
		ended <- daemon.RunRelay(w.t.Context(), opts, config.P2P{Listen: []string{p2pQUIC}}, func(addrs []p2paddr.Addr, _ int) error {
			address <- addrs[0].String()
			return nil
		})
	}()
	w.t.Cleanup(func() { assert.NoError(w.t, <-ended) })
	return <-address
}

func TestP2PNeedsItsSection(t *testing.T) {
	p := newPair(t, withP2P)
	assert.Len(t, p.alice.Endpoints, 1)
	p.alice.get("http://bob/").echo()
	p.alice.put(localapi.Peer{Name: "bob", AID: p.bob.AID, Endpoints: lastEndpoint(p.bob.Endpoints)})
	_, err := p.alice.api.Ping(t.Context(), "bob")
	assert.Contains(t, refusal(t, err, fault.NoEndpoint), "Add a `p2p` section")

	for _, bad := range []string{
		"listen: [127.0.0.1:4001]", "listen: [/dns/a.example/tcp/1]", "announce: [/ip4/0.0.0.0/tcp/1]",
		"relays: [/ip4/127.0.0.1/tcp/1]", "never_dial: [ten]", "bootstrap: []",
	} {
		_, err := p.node("typo").configure("p2p: {%s}", bad).opts.LoadConfig()
		require.ErrorIs(t, err, fault.ConfigInvalid, bad)
	}
	_, err = p.alice.api.PutPeer(t.Context(), localapi.Peer{Name: "bob", AID: p.bob.AID, Endpoints: []string{"/ip4/127.0.0.1/tcp/1"}})
	require.ErrorContains(t, err, "copy it whole")
}

func TestP2PCarriesAWebSocketAndOutlastsItsVoucher(t *testing.T) {
	p, _ := newP2PPair(t, p2pQUIC, false)
	requireEchoes(t, p.alice.openWebSocket("ws://bob/ws"), "one")
	p.advance(30 * time.Hour)
	p.alice.post("http://bob/", "x").echo()
}

func TestP2PReachesAnOIDCPeer(t *testing.T) {
	f := newFleet(t)
	alice, bob := f.pair(f.anchor("") + withP2P)
	bob.Endpoints = lastEndpoint(bob.Endpoints)
	f.trust(alice, "bob", "bob", bob)
	assert.Equal(t, "alice", alice.get("http://bob/").echo().Header.Get("Parley-Peer"))
	assert.Equal(t, paths.Libp2pDirect, alice.pathTo("bob").Path)

	f.trust(alice, "bob", "someone-else", bob)
	alice.post("http://bob/", "secret").refused(fault.IdentityFailed)
	assert.EqualValues(t, 1, f.agent.calls.Load())
}

func TestP2PWithARootInATPM(t *testing.T) {
	alice := sidecar.New(t, "alice").Configure(withP2P).Start()
	bob := sidecarInTPM(t, "bob", swtpm.New(t).Path).Configure(withP2P).Start("--upstream", newAgent(t).URL)
	alice.OK("peer", "add", "bob", bob.Status.AID, bob.Status.Endpoints[1])
	bob.Pin(alice, "--allow", "call")
	alice.Echo("bob/")
	assert.Equal(t, paths.Libp2pDirect, pathTo(alice, "bob"))

	bob.Stop()
	addr := must(p2paddr.Parse(bob.Status.Endpoints[1]))
	assert.Contains(t, bob.Configure("p2p: {listen: [%s]}", addr.Socket).OK("id"), addr.String())
}

func TestNoWebRTCIsLinked(t *testing.T) {
	for _, module := range must(buildinfo.ReadFile(sidecar.Binary())).Deps {
		assert.NotRegexp(t, "pion|webtransport|kad-dht|upnp", module.Path)
	}
}

// BenchmarkLibp2p reports the rate of signed calls to a real daemon over direct
// libp2p, as a share of that over HTTPS on TCP. The target is 0.5.
func BenchmarkLibp2p(b *testing.B) {
	for name, socket := range map[string]string{"quic": p2pQUIC, "tcp": p2pTCP} {
		b.Run(name, func(b *testing.B) {
			bob := sidecar.New(b, "bob").Configure("p2p: {listen: [%s]}", socket)
			besideTCP(b, bob, func(_ origin.Origin, proof transport.Trust) paths.Path {
				return bareHost(b, socket).Path([]p2paddr.Addr{must(p2paddr.Parse(bob.Status.Endpoints[1]))}, proof)
			})
		})
	}
}

func bareHost(t testing.TB, socket string) *p2p.Host {
	id := must(keystore.In(home.Dir(sidecar.TempDir(t))).GenerateIdentity("bare", keystore.KeySpec{}))
	cert := must(rootcert.New(id.Root, rootcert.Host, time.Now()))
	host := must(p2p.NewHost(p2p.Options{
		Settings: p2p.Settings{Listen: []string{socket}}, DeriveKey: id.Derive, Logger: hclog.NewNullLogger(), Now: time.Now,
		Peer:        func(*rootcert.Certificate) string { return "" },
		Certificate: func(context.Context) (*tls.Certificate, error) { return cert, nil },
	}))
	t.Cleanup(func() { host.Close() })
	return host
}

// BenchmarkIdleMemoryWithLibp2p reports the resident memory of a daemon that has served a call. The target is 35 MiB.
func BenchmarkIdleMemoryWithLibp2p(b *testing.B) {
	alice := sidecar.New(b, "alice").Configure(withP2P).Start()
	bob := sidecar.New(b, "bob").Configure("p2p: {listen: [%s, %s]}", p2pQUIC, p2pTCP).Start("--upstream", newAgent(b).URL)
	alice.OK(slices.Concat([]string{"peer", "add", "bob", bob.Status.AID}, bob.Status.Endpoints[1:])...)
	bob.Pin(alice, "--allow", "call")
	alice.Echo("bob/")
	var kiB float64
	for b.Loop() {
		time.Sleep(time.Second)
		status, err := os.ReadFile("/proc/" + strconv.Itoa(bob.PID()) + "/status")
		if err != nil {
			b.Skip("this system has no /proc")
		}
		_, rest, _ := strings.Cut(string(status), "VmRSS:")
		kiB = must(strconv.ParseFloat(strings.Fields(rest)[0], 64))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(kiB/1024, "MiB")
	b.ReportMetric(kiB/1024/35, "x-target")
}
