package trust_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/capability"
)

func TestEveryCapabilityRoundTrips(t *testing.T) {
	dir := newHome(t)
	id, err := keystore.In(dir).GenerateIdentity("alice", keystore.KeySpec{})
	require.NoError(t, err)
	roundTrip := func(t require.TestingT, allow []string) {
		allow = slices.DeleteFunc(allow, func(c string) bool { return capability.Check(c) != nil })
		want := []config.Peer{{Name: "null", AID: id.AID.String(), AIP: id.AIP.String(), Endpoints: []string{"https://[::1]:8443"}, Allow: append(allow, "call")}}
		require.NoError(t, trust.In(dir).EditPeers(func([]config.Peer) ([]config.Peer, error) { return want, nil }))
		got, err := trust.In(dir).Peers()
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
	roundTrip(t, append(strings.Fields("null true 007 0x1f 1e3 .inf .nan --- ... << !!str 2001-01-01"), strings.Repeat("x", capability.MaxLength)))
	var short []string
	for a := '!'; a <= '~'; a++ {
		short = append(short, string(a))
		for b := '!'; b <= '~'; b++ {
			short = append(short, string(a)+string(b))
		}
	}
	for allow := range slices.Chunk(short, 255) {
		roundTrip(t, allow)
	}
	rapid.Check(t, func(t *rapid.T) {
		roundTrip(t, rapid.SliceOfN(rapid.StringMatching(`[!#-)+\--\[^-~]{1,40}\*?`), 0, 20).Draw(t, "allow"))
	})
}

func TestNoEditIsLost(t *testing.T) {
	dir := newHome(t)
	id, err := keystore.In(dir).GenerateIdentity("alice", keystore.KeySpec{})
	require.NoError(t, err)
	var wg sync.WaitGroup
	for i := range 8 {
		wg.Go(func() {
			assert.NoError(t, trust.In(dir).EditPeers(func(peers []config.Peer) ([]config.Peer, error) {
				return append(peers, config.Peer{Name: fmt.Sprint("p", i), AID: id.AID.String()}), nil
			}))
		})
	}
	wg.Wait()
	peers, err := trust.In(dir).Peers()
	require.NoError(t, err)
	assert.Len(t, peers, 8)
}

func TestBadPeersAreReportedAndKept(t *testing.T) {
	dir := home.Dir(t.TempDir())
	for text, want := range map[string]fault.Code{
		"": fault.StateDamaged, "\x00\x00": fault.StateDamaged, "version: 1\npeers: [": fault.StateDamaged,
		"version: 1\npeers: [{name: a}]": fault.StateDamaged, "version: 2\nnovelty: 1": fault.StateTooNew,
	} {
		require.NoError(t, os.WriteFile(dir.PeersFile(), []byte(text), 0o600))
		err := trust.In(dir).EditPeers(func(peers []config.Peer) ([]config.Peer, error) { return peers, nil })
		assert.Equal(t, want, fault.CodeOf(err), text)
		kept, err := os.ReadFile(dir.PeersFile())
		require.NoError(t, err)
		assert.Equal(t, text, string(kept))
	}
}

func newHome(t *testing.T) home.Dir {
	dir := home.Dir(filepath.Join(t.TempDir(), "home"))
	require.NoError(t, dir.Make())
	return dir
}
