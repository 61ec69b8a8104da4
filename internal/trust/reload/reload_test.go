package reload_test

import (
	"errors"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/reload"
	"github.com/parley-agents/parley/keys"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newAID() identity.AID { return must(identity.NewAID(must(keys.Generate(keys.Ed25519)).Public())) }

// A node is a Loader on a home of its own.
type node struct {
	*reload.Loader
	t       *testing.T
	dir     home.Dir
	trust   *trust.Current
	reloads int
	// failInstall is what the Loader is told when it installs a Snapshot.
	failInstall error
}

const guarded = "routes: [{path: /a, capability: a}]\n"

func newNode(t *testing.T, self identity.AID, remote store.Remote) *node {
	n := &node{t: t, dir: home.Dir(t.TempDir())}
	n.write("parley.yaml", guarded)
	read := func(inForce *config.Config) (*config.Config, error) {
		if !home.Exists(n.dir.ConfigFile()) {
			return config.Reload("", config.Flags{}, inForce)
		}
		return config.Reload(n.dir.ConfigFile(), config.Flags{}, inForce)
	}
	current, stamp, err := reload.Read(n.dir, must(read(&config.Config{})), self)
	require.NoError(t, err)
	db := must(store.Open(n.dir.StoreFile(), time.Now, remote))
	t.Cleanup(func() { db.Close() })
	n.trust = current
	n.Loader = must(reload.New(reload.Options{
		Home: n.dir, Trust: current, Stamp: stamp, Self: func() identity.AID { return self }, ReadConfig: read, DB: db, Logger: hclog.NewNullLogger(),
		Installed: func(*trust.Snapshot) error { return n.failInstall },
		Reloaded:  func(*config.Config, error) { n.reloads++ },
	}))
	return n
}

func (n *node) write(name, text string) {
	require.NoError(n.t, os.WriteFile(n.dir.Path(name), []byte(text), 0o600))
}

func (n *node) add(name string) {
	must(n.Edit(trust.Put(config.Peer{Name: name, AID: newAID().String(), Allow: []string{"a"}})))
}

func (n *node) trusts(name string) bool { return n.trust.Load().ByName(name) != nil }

func TestPollReloadsOnlyWhenAFileHasChanged(t *testing.T) {
	n := newNode(t, newAID(), nil)
	n.Poll()
	assert.Zero(t, n.reloads)
	n.write("parley.yaml", "routes: [{path: /longer, capability: b}]\n")
	n.Poll()
	assert.Equal(t, "/longer", n.trust.Load().Config.Routes[0].Path)
}

func TestAConfigurationThatIsBrokenOrGoneOpensNoPath(t *testing.T) {
	for name, change := range map[string]func(*node){
		"invalid":   func(n *node) { n.write("parley.yaml", "rutes: []") },
		"empty":     func(n *node) { n.write("parley.yaml", "") },
		"no routes": func(n *node) { n.write("parley.yaml", "routes: []") },
		"gone":      func(n *node) { require.NoError(t, os.Remove(n.dir.ConfigFile())) },
	} {
		n := newNode(t, newAID(), nil)
		change(n)
		assert.ErrorIs(t, n.Reload(), fault.ConfigInvalid, name)
		assert.Len(t, n.trust.Load().Config.Routes, 1, name)
	}
}

func TestARemovalAppliesEvenIfAnotherFileIsBroken(t *testing.T) {
	n := newNode(t, newAID(), nil)
	n.add("alice")
	n.write("parley.yaml", "rutes: []")
	n.write("peers.yaml", "peers: []")
	require.Error(t, n.Reload())
	assert.False(t, n.trusts("alice"))
}

// memory is a Remote that keeps every row in the order of its arrival.
type memory struct {
	rows []store.Row
	down bool
}

func (m *memory) Changes(after store.Position) (store.Changes, error) {
	if m.down {
		return store.Changes{}, fault.StoreUnavailable
	}
	return store.Changes{Rows: m.rows[after.Serial:], Next: store.Position{Serial: int64(len(m.rows))}}, nil
}

func (m *memory) Swap(rows []store.Row, _ []int64) (bool, error) { return true, m.Offer(rows) }
func (*memory) Drop([]store.Row) error                           { return nil }

func (m *memory) Offer(rows []store.Row) error {
	m.rows = append(m.rows, rows...)
	return nil
}

func TestASyncPutsAnotherReplicasChangeInForce(t *testing.T) {
	self, remote := newAID(), &memory{}
	one, two := newNode(t, self, remote), newNode(t, self, remote)
	one.add("alice")
	require.NoError(t, two.Sync())
	assert.True(t, two.trusts("alice"))

	must(two.Edit(trust.Remove("alice")))
	require.NoError(t, one.Sync())
	assert.False(t, one.trusts("alice"))
}

func TestCallersThatWaitTogetherShareOneReload(t *testing.T) {
	const callers = 100
	n := newNode(t, newAID(), &memory{})
	n.failInstall = errors.New("the disk is full")
	var started, finished sync.WaitGroup
	started.Add(callers)
	n.Exclusively(func() { // which holds up the first reload until all have begun to wait
		for range callers {
			finished.Go(func() {
				started.Done()
				assert.ErrorIs(t, n.Sync(), fault.StoreUnavailable)
			})
		}
		started.Wait()
	})
	finished.Wait()
	assert.Less(t, n.reloads, callers/2)
}

func TestAReplicaThatIsNotInStepDecidesNothing(t *testing.T) {
	remote := &memory{down: true}
	n := newNode(t, newAID(), remote)
	assert.ErrorIs(t, n.EnsureRecent(), fault.StoreUnavailable)

	remote.down, n.failInstall = false, errors.New("the disk is full")
	assert.ErrorIs(t, n.EnsureRecent(), fault.StoreUnavailable)
	assert.ErrorIs(t, n.CheckRecent(), fault.StoreUnavailable)

	n.failInstall = nil
	assert.NoError(t, n.EnsureRecent())
	assert.NoError(t, n.CheckRecent())
}
