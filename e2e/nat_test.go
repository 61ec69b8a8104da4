package e2e

import (
	"bufio"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/net/paths"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

const (
	// punchable keeps a port for every destination, and symmetric does not.
	punchable = "masquerade"
	symmetric = "masquerade fully-random"

	largeReply = 100 << 20
)

// An internet has a relay, and alice and bob behind a NAT each.
type internet struct {
	t                  *testing.T
	relay, alice, bob  *sidecar.Sidecar
	alicesNAT, bobsNAT netns
	killRelay          func()
	agent              *agent
}

func largeBody() io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), largeReply) }

// newInternet has each NAT drop what blocked matches, if anything.
func newInternet(t *testing.T, nat, blocked string) *internet {
	t.Parallel()
	backbone := newSwitch(t)
	i := &internet{t: t, alicesNAT: backbone.plug("198.51.100.10/24"), bobsNAT: backbone.plug("198.51.100.20/24"), agent: newAgent(t)}
	i.relay = backbone.plug("198.51.100.1/24").sidecar("relay")
	i.alice, i.bob = i.alicesNAT.behindNAT(nat).sidecar("alice"), i.bobsNAT.behindNAT(nat).sidecar("bob")
	if blocked != "" {
		i.alicesNAT.drop(blocked)
		i.bobsNAT.drop(blocked)
	}
	i.relay.Pin(i.alice)
	i.relay.Pin(i.bob)
	var relays string
	relays, i.killRelay = runRelay(t, i.relay)

	mux := http.NewServeMux()
	mux.Handle("/", i.agent)
	mux.HandleFunc("/large", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.Copy(w, largeBody()) })
	i.alice.Configure("p2p: {%s}", relays)
	stopped := i.bob.Configure("p2p: {%s}", relays).OK("id")
	i.alice.Start().Pin(i.bob.Start("--upstream", onSocket(t, mux)))
	i.bob.Pin(i.alice, "--allow", "call")
	require.Equal(t, stopped, i.bob.OK("id"))
	require.NotContains(t, stopped, "192.168.")
	require.NotContains(t, stopped, "https://")
	return i
}

// pause outlasts the time for which a path is used unproved. A POST within it
// could not be told from one that was delivered.
func pause() { time.Sleep(time.Second) }

func (i *internet) call() {
	i.t.Helper()
	require.Equal(i.t, "alice", i.alice.Echo("bob/", "-d", "once").Header.Get("Parley-Peer"))
}

func (i *internet) open(target string) *http.Response {
	resp, err := i.alice.HTTP().Get("http://bob" + target) //nolint:bodyclose // Cleanup does
	require.NoError(i.t, err)
	i.t.Cleanup(func() { resp.Body.Close() })
	require.Equal(i.t, http.StatusOK, resp.StatusCode)
	return resp
}

func (i *internet) events() stream {
	return stream{i.t, i.agent, bufio.NewReader(i.open("/events").Body)}
}

func TestNATRelayCarriesALargeReply(t *testing.T) {
	i := newInternet(t, symmetric, "")
	i.call()
	sent, got := sha256.New(), sha256.New()
	must(io.Copy(sent, largeBody()))
	assert.EqualValues(t, largeReply, must(io.Copy(got, i.open("/large").Body)))
	assert.Equal(t, sent.Sum(nil), got.Sum(nil))
	assert.Equal(t, paths.Libp2pRelayed, pathTo(i.alice, "bob"))
}

func TestNATHoleIsPunched(t *testing.T) {
	i := newInternet(t, punchable, "")
	i.call()
	eventually(t, "a direct path", func() bool { return pathTo(i.alice, "bob") == paths.Libp2pDirect })
	events := i.events()
	i.killRelay()
	events.carries("with no relay")
	i.call()
	assert.Regexp(t, `libp2p.*direct.*round trip`, i.alice.Run("status").Stdout)
}

func TestNATWithUDPBlocked(t *testing.T) {
	i := newInternet(t, symmetric, "meta l4proto udp")
	i.call()
	i.events().carries("over TCP")
	assert.Equal(t, paths.Libp2pRelayed, pathTo(i.alice, "bob"))
}

func TestNATRelayKilledAndRestarted(t *testing.T) {
	i := newInternet(t, symmetric, "")
	i.call()
	i.killRelay()
	pause()
	_, i.killRelay = runRelay(t, i.relay)
	i.call()

	i.killRelay()
	pause()
	assert.Regexp(t, `relay \S*198\.51\.100\.1/`, i.alice.Fails("unreachable", "call", "bob/", "-d", "once"))
	runRelay(t, i.relay)
	i.call()
	assert.EqualValues(t, 3, i.agent.calls.Load())
	eventually(t, "bob is well", func() bool { return i.bob.Run("status").Exit == 0 })
}

func TestNATPartitionInMidStream(t *testing.T) {
	i := newInternet(t, symmetric, "")
	events := i.events()
	events.carries("before")
	i.alicesNAT.drop("")
	require.Error(t, events.end(), "a cut stream must not look whole")
	eventually(t, "status names the relay", func() bool { return strings.Contains(i.alice.Run("status").Stdout, "the relay /ip4/198.51.100.1/") })
	i.alicesNAT.dropNothing()
	i.call()
	assert.EqualValues(t, 2, i.agent.calls.Load(), "the stream's request was sent again")
}

// A laptop that wakes elsewhere has connections that look open and lead nowhere.
func TestNATChangesItsAddress(t *testing.T) {
	i := newInternet(t, punchable, "")
	i.call()
	eventually(t, "a direct path", func() bool { return pathTo(i.alice, "bob") == paths.Libp2pDirect })
	i.alicesNAT.sh("ip addr flush dev eth; ip addr add 198.51.100.11/24 dev eth")
	pause()
	i.call()
}

// A stock relay ends a connection after two minutes.
func TestNATRelayCarriesALongStream(t *testing.T) {
	if os.Getenv("PARLEY_LONG") == "" {
		t.Skip("it takes over two minutes; set PARLEY_LONG=1")
	}
	i := newInternet(t, symmetric, "")
	events := i.events()
	for n := range 3 {
		time.Sleep(45 * time.Second) // longer than any idle timeout
		events.carries(fmt.Sprint(n))
	}
	i.agent.events <- ""
	require.NoError(t, events.end())
	assert.Equal(t, paths.Libp2pRelayed, pathTo(i.alice, "bob"))
}

func TestMDNSFindsAgentsAndFollowsThem(t *testing.T) {
	t.Parallel()
	lan, behindBob := newSwitch(t), newAgent(t)
	bobs := lan.plug("192.168.1.2/24")
	alice := lan.plug("192.168.1.1/24").sidecar("alice").Configure("p2p: {mdns: true}").Start()
	bob := bobs.sidecar("bob").Configure("p2p: {mdns: true}").Start("--upstream", onSocket(t, behindBob))
	carol := lan.plug("192.168.1.3/24").sidecar("carol").Configure("p2p: {}").Start()

	found := alice.OK("peer", "find")
	assert.Contains(t, found, bob.Status.AID)
	assert.Contains(t, found, bob.Status.Endpoints[0])
	assert.NotContains(t, found, carol.Status.AID)
	alice.Fails("no_such_peer", "ping", "bob")

	alice.Pin(bob)
	carol.Pin(bob)
	alice.Fails("IDENTITY_FAILED", "ping", "bob")
	bob.Pin(alice, "--allow", "call")
	bob.Pin(carol, "--allow", "call")
	alice.Echo("bob/")
	carol.Echo("bob/")
	bobs.sh("ip addr flush dev eth; ip addr add 192.168.1.22/24 dev eth")
	pause()
	alice.Echo("bob/", "-d", "once")
	carol.Fails("unreachable", "call", "bob/", "-d", "once")
}
