package e2e

import (
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/localapi"
)

func (n *node) rotateRoot(alg string) *localapi.Rotated {
	n.t.Helper()
	rotated, err := n.api.RotateRoot(n.t.Context(), localapi.RootKey{Alg: alg})
	require.NoError(n.t, err)
	require.NotEqual(n.t, n.AID, rotated.AID)
	require.Equal(n.t, n.AIP, rotated.AIP)
	n.Identity = rotated.Identity
	return rotated
}

// pinned returns the AID that n has for its one peer.
func (n *node) pinned() string {
	peers, err := n.api.Peers(n.t.Context())
	require.NoError(n.t, err)
	require.Len(n.t, peers, 1)
	return peers[0].AID
}

// twin returns a node with a copy of n's key, as a thief would have.
func (n *node) twin(w *world) *node {
	thief := w.node(n.Name)
	thief.write("identity.json", readFile(n.t, n.opts.Home.Path("identity.json")))
	return thief
}

func TestNoCallFailsWhileRootsRotate(t *testing.T) {
	p := newPair(t, "")
	token, err := p.bob.api.IssueToken(t.Context(), localapi.Grant{To: "alice", Scope: []string{"call"}})
	require.NoError(t, err)
	events := p.agent.openStream(t, p.alice.api, "http://bob/events")

	var callers sync.WaitGroup
	var stop atomic.Bool
	var calls atomic.Int64
	for i := range 4 {
		callers.Go(func() {
			for !stop.Load() {
				req, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://bob/", strings.NewReader("x"))
				if i == 0 {
					req.Header.Set("Parley-Token", token.Token)
				}
				r, err := trySend(t, p.alice.api, req)
				assert.NoError(t, err)
				assert.Equal(t, http.StatusOK, r.Status, r.Body)
				calls.Add(1)
			}
		})
	}
	for _, alg := range []string{"", "p256", "ed25519"} {
		for _, n := range []*node{p.alice, p.bob} {
			assert.Len(t, n.rotateRoot(alg).Told, 1)
			before := calls.Load()
			eventually(t, "more calls", func() bool { return calls.Load() > before+20 })
		}
	}
	stop.Store(true)
	callers.Wait()

	assert.Equal(t, calls.Load()+1, p.agent.calls.Load(), "no call was delivered twice")
	events.carries("still open")
	assert.Equal(t, p.alice.AID, p.alice.get("http://bob/").echo().Header.Get("Parley-Caller"))
	assert.Equal(t, p.bob.AID, p.alice.pinned())
	assert.Len(t, p.bob.decisions("rotation", "allow"), 6, "its own three, and alice's")
}

func TestAPeerThatWasAwayFollowsLater(t *testing.T) {
	for _, who := range []string{"caller", "receiver"} {
		t.Run(who, func(t *testing.T) {
			p := newPair(t, "")
			mover, other := p.alice, p.bob
			if who == "receiver" {
				mover, other = other, mover
			}
			other.stop()
			assert.Equal(t, []string{other.Name}, mover.rotateRoot("p256").Unreached)
			mover.stop()
			offline, err := daemon.Stopped(mover.opts).RotateRoot(t.Context(), localapi.RootKey{})
			require.NoError(t, err)
			mover.start()
			other.start()

			p.alice.get("http://bob/").echo()
			other.stop()
			assert.Equal(t, offline.AID, other.start().pinned(), "it outlasts a restart")
		})
	}
}

func TestAPeerOfTheConfigurationFollowsToo(t *testing.T) {
	p := newPair(t, "")
	require.NoError(t, p.bob.api.RemovePeer(t.Context(), "alice"))
	require.NoError(t, p.bob.configure("peers: [{name: alice, aid: %q, allow: call}]", p.alice.AID).daemon.Reload())
	p.alice.rotateRoot("")
	require.NoError(t, p.bob.daemon.Reload())
	assert.Equal(t, p.alice.AID, p.bob.pinned())
	p.alice.get("http://bob/").echo()
}

func TestNoFollowKeepsThePin(t *testing.T) {
	p := newPair(t, "")
	was := p.alice.AID
	p.bob.put(localapi.Peer{Name: "alice", AID: was, Endpoints: p.alice.Endpoints, Allow: []string{"call"}, NoFollow: true})
	assert.Equal(t, []string{"bob"}, p.alice.rotateRoot("").Unreached)
	p.alice.get("http://bob/").refused(fault.IdentityFailed)
	_, err := p.bob.api.Ping(t.Context(), "alice")
	assert.Contains(t, refusal(t, err, fault.ServerUnverified), "no_follow")
	assert.Equal(t, was, p.bob.pinned())
}

func TestAnOldKeyIsWorthNothingOnceFollowed(t *testing.T) {
	p := newPair(t, "")
	thief := p.alice.twin(p.world).start()
	thief.pin(p.bob)
	thief.get("http://bob/").echo()

	p.alice.rotateRoot("")
	thief.get("http://bob/").refused(fault.IdentityFailed, "with the TCT that it had")
	thief.rotateRoot("")
	thief.get("http://bob/").refused(fault.IdentityFailed, "with a successor of its own")
	assert.Equal(t, p.alice.AID, p.bob.pinned())
}

func TestPinningAgainShakesOffAThiefThatRotatedFirst(t *testing.T) {
	p := newPair(t, "")
	thief := p.alice.twin(p.world).start()
	thief.pin(p.bob)
	thief.rotateRoot("")
	events := p.agent.openStream(t, thief.api, "http://bob/events")

	p.bob.pin(p.node("alice").start(), "call")
	require.Error(t, events.end())
	thief.get("http://bob/").refused(fault.IdentityFailed)
}

func TestAFailedRotationChangesNothing(t *testing.T) {
	p := newPair(t, "")
	before := readFile(t, p.alice.opts.Home.Path("identity.json"))
	for _, key := range []localapi.RootKey{{Alg: "rsa"}, {Key: "cloud"}, {Key: "tpm", TPM: p.alice.opts.Home.Path("absent")}} {
		_, err := p.alice.api.RotateRoot(t.Context(), key)
		require.Error(t, err, "%v", key)
	}
	_, err := daemon.Stopped(p.alice.opts).RotateRoot(t.Context(), localapi.RootKey{})
	require.ErrorIs(t, err, fault.DaemonRunning)
	assert.Equal(t, before, readFile(t, p.alice.opts.Home.Path("identity.json")))
	p.alice.get("http://bob/").echo()
}

func TestDamagedSuccessorsDoNotBringAnOldKeyBack(t *testing.T) {
	p := newPair(t, "")
	p.alice.rotateRoot("")
	p.bob.stop()
	require.NoError(t, os.Truncate(p.bob.opts.Home.SuccessorsFile(), 20))
	require.ErrorIs(t, p.bob.tryStart(), fault.StateDamaged)
}
