package home_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/statefile"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/keys"
)

func newHome(t *testing.T, alg keys.Algorithm) (home.Dir, *home.Identity) {
	t.Helper()
	dir := home.Dir(filepath.Join(t.TempDir(), "home"))
	key, err := keys.Generate(alg)
	require.NoError(t, err)
	aid, err := identity.NewAID(key.Public())
	require.NoError(t, err)
	id, err := dir.CreateIdentity("alice", aid, key)
	require.NoError(t, err)
	return dir, id
}

func TestFind(t *testing.T) {
	t.Setenv("HOME", "/user")
	for _, c := range [][3]string{{"/flag", "/env", "/flag"}, {"", "/env", "/env"}, {"", "", "/user/.parley"}} {
		t.Setenv("PARLEY_HOME", c[1])
		dir, err := home.Find(c[0])
		require.NoError(t, err)
		assert.Equal(t, home.Dir(c[2]), dir)
	}
}

func TestIdentityIsPrivateAndReadBack(t *testing.T) {
	for _, alg := range []keys.Algorithm{keys.Ed25519, keys.ES256} {
		dir, made := newHome(t, alg)
		read, err := dir.Identity()
		require.NoError(t, err)
		assert.Equal(t, made.AID.Key(), read.Root.Public())
		assert.Equal(t, made.AIP, read.AIP)
		assert.Equal(t, keys.Ed25519, read.Companion.Public().Algorithm())
		require.NoError(t, statefile.CheckMode(string(dir), 0o077))

		require.NoError(t, os.Chmod(dir.Path("identity.json"), 0o640))
		_, err = dir.Identity()
		require.ErrorIs(t, err, fault.StateExposed)
	}
}

func TestDamageNeverMakesAnotherIdentity(t *testing.T) {
	dir, made := newHome(t, keys.ES256)
	file := dir.Path("identity.json")
	whole, err := os.ReadFile(file)
	require.NoError(t, err)
	seed := regexp.MustCompile(`"seed": "(.{16})`).FindStringSubmatch(string(whole))[1]
	for i := range whole {
		damaged := bytes.Clone(whole)
		damaged[i] ^= 2
		require.NoError(t, os.WriteFile(file, damaged, 0o600))
		if read, err := dir.Identity(); err != nil {
			assert.Contains(t, []fault.Code{fault.StateDamaged, fault.StateTooNew}, fault.CodeOf(err))
			assert.NotContains(t, err.Error(), seed)
		} else {
			assert.Equal(t, made.Root.Public(), read.Root.Public())
			assert.Equal(t, made.Companion.Public(), read.Companion.Public())
		}
	}
}

func TestAUsedHomeIsNotTakenForANewOne(t *testing.T) {
	dir := home.Dir(t.TempDir())
	_, err := dir.Identity()
	require.ErrorIs(t, err, fault.NoIdentity)
	require.NoError(t, os.WriteFile(dir.StoreFile(), nil, 0o600))
	_, err = dir.Identity()
	require.ErrorIs(t, err, fault.StateDamaged)
}

func TestAHomeIsOneUsersAndOneDaemons(t *testing.T) {
	dir := home.Dir(t.TempDir())
	lock, err := dir.LockDaemon()
	require.NoError(t, err)
	defer lock.Close()
	_, err = dir.LockDaemon()
	require.ErrorIs(t, err, fault.DaemonRunning)

	require.NoError(t, os.Chmod(string(dir), 0o777))
	require.ErrorIs(t, dir.Make(), fault.StateExposed)
}

func TestEveryCapabilityRoundTrips(t *testing.T) {
	dir, id := newHome(t, keys.Ed25519)
	roundTrip := func(t require.TestingT, allow []string) {
		allow = slices.DeleteFunc(allow, func(c string) bool { return capability.Check(c) != nil })
		want := []config.Peer{{Name: "null", AID: id.AID.String(), AIP: id.AIP.String(), Endpoints: []string{"https://[::1]:8443"}, Allow: append(allow, "call")}}
		require.NoError(t, dir.EditPeers(func([]config.Peer) ([]config.Peer, error) { return want, nil }))
		got, err := dir.Peers()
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
	dir, id := newHome(t, keys.Ed25519)
	var wg sync.WaitGroup
	for i := range 8 {
		wg.Go(func() {
			assert.NoError(t, dir.EditPeers(func(peers []config.Peer) ([]config.Peer, error) {
				return append(peers, config.Peer{Name: fmt.Sprint("p", i), AID: id.AID.String()}), nil
			}))
		})
	}
	wg.Wait()
	peers, err := dir.Peers()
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
		err := dir.EditPeers(func(peers []config.Peer) ([]config.Peer, error) { return peers, nil })
		assert.Equal(t, want, fault.CodeOf(err), text)
		kept, err := os.ReadFile(dir.PeersFile())
		require.NoError(t, err)
		assert.Equal(t, text, string(kept))
	}
}
