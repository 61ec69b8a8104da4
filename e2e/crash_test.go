package e2e

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
)

// TestKillLosesNothing runs $PARLEY_CRASH_ROUNDS rounds, whose moments follow
// from $PARLEY_CRASH_SEED.
func TestKillLosesNothing(t *testing.T) {
	t.Parallel()
	rounds := must(strconv.Atoi(cmp.Or(os.Getenv("PARLEY_CRASH_ROUNDS"), "3")))
	seed := must(strconv.ParseUint(cmp.Or(os.Getenv("PARLEY_CRASH_SEED"), "1"), 10, 64))
	c := newCrashes(t, seed)
	for range rounds {
		before := c.killAtWork()
		c.killAtStart()
		c.bob.OK("log", "verify")
		c.start()
		c.steady.get("/fresh").echo()
		c.requireKept(before)
		c.bob.OK("log", "verify")
	}
	c.bob.Stop()
	c.bob.Start()
	c.requireKept(promises{tokens: c.all.tokens, guests: c.all.guests})
	t.Logf("%d rounds from seed %d: %d replays refused; %d pins, %d removals and %d revocations held; %d writes were cut off",
		rounds, seed, len(c.all.accepted), c.pins, c.removals, len(c.all.tokens)+c.revokedTCTs, c.cutOff.Load())
}

// crashes is a daemon that is killed again and again, and what it has promised.
type crashes struct {
	t      *testing.T
	random *rand.Rand
	bob    *sidecar.Sidecar
	// startTakes is how long the last start took.
	startTakes time.Duration
	// steady is a peer throughout, and good a token of its that is never revoked.
	steady *caller
	good   string
	// arrived has each path that reached the agent, even if no reply came back.
	arrived sync.Map

	all promises
	// pinned has the AID of each name that must be a peer. One whose last change
	// was cut off is in doubt: it may be there or not.
	pinned  map[string]string
	inDoubt []string

	pins, removals, revokedTCTs int
	serial, cutOff              atomic.Int64
}

// promises are what must be refused from now on.
type promises struct {
	accepted []*request
	tokens   []string
	guests   map[*caller]fault.Code
}

func newCrashes(t *testing.T, seed uint64) *crashes {
	c := &crashes{t: t, random: rand.New(rand.NewPCG(seed, 0)), pinned: map[string]string{}, startTakes: 50 * time.Millisecond}
	c.all.guests = map[*caller]fault.Code{}
	agent := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c.arrived.Store(r.URL.Path, true)
		fmt.Fprint(w, "{}")
	}))
	t.Cleanup(agent.Close)
	// The smallest log rotates many times in a round.
	c.bob = sidecar.New(t, "bob").Configure("upstream: %s\nlimits: {log: 16KiB}\nclock_skew: 5m", agent.URL)
	c.bob.Client.Wait = time.Millisecond
	c.killAtStart()
	c.start()
	c.steady = c.guest("steady")
	c.good = must(c.issue())
	return c
}

func (c *crashes) start() {
	began := time.Now()
	c.bob.Start()
	c.startTakes = time.Since(began)
}

func (c *crashes) guest(name string) *caller {
	guest := newCaller(c.t, c.bob.Status, time.Now)
	must(c.bob.Client.PutPeer(c.t.Context(), localapi.Peer{Name: name, AID: guest.aid.String(), Allow: []string{"call"}}))
	c.pinned[name] = guest.aid.String()
	c.pins++
	guest.shakeHands()
	return guest
}

func callFor(holder *caller) localapi.Grant {
	return localapi.Grant{To: holder.aipID(), Scope: []string{"call"}}
}

func (c *crashes) issue() (string, error) {
	token, err := c.bob.Client.IssueToken(c.t.Context(), callFor(c.steady))
	if err != nil {
		return "", err
	}
	return token.Token, nil
}

func (c *crashes) upTo(d time.Duration) time.Duration {
	return time.Duration(c.random.Float64() * float64(d))
}

// killAtStart ends a daemon that is still opening its files, or making them.
func (c *crashes) killAtStart() {
	daemon := c.bob.Command("run", "--name", "bob", "--listen", "127.0.0.1:0")
	require.NoError(c.t, daemon.Start())
	time.Sleep(c.upTo(c.startTakes))
	require.NoError(c.t, daemon.Process.Kill())
	require.EqualError(c.t, daemon.Wait(), "signal: killed")
}

// killAtWork ends the daemon while calls and writes of each kind are under way.
func (c *crashes) killAtWork() promises {
	var (
		p              = promises{guests: map[*caller]fault.Code{}}
		sent           [3][]*request
		workers, begun sync.WaitGroup
		killed         atomic.Bool
	)
	// The moment is counted from each worker's first success, so that a slow machine tests as much.
	work := func(step func() error) {
		begun.Add(1)
		workers.Go(func() {
			err := step()
			for begun.Done(); err == nil; {
				err = step()
			}
			assert.True(c.t, killed.Load(), "before the kill: %v", err)
		})
	}
	leaver := fmt.Sprint("guest", c.serial.Add(1))
	removed, revoked := c.guest(leaver), newCaller(c.t, c.bob.Status, time.Now).rootedIn(c.steady.root)
	revoked.shakeHands()
	for i := range sent {
		work(func() error {
			req := c.steady.signed(http.MethodPost, fmt.Sprint("/", c.serial.Add(1)), "a body")
			sent[i] = append(sent[i], req)
			r, err := trySend(c.t, c.steady.wire, c.steady.build(req))
			if err == nil && r.Status != http.StatusOK {
				c.t.Errorf("a call was refused: %s", r.Body)
			}
			return err
		})
	}
	work(func() error {
		token, err := c.issue()
		if err != nil {
			return err
		}
		if _, err = c.bob.Client.RevokeToken(c.t.Context(), token); c.acknowledged(err) {
			p.tokens = append(p.tokens, token)
		}
		return err
	})
	work(func() error {
		next := fmt.Sprint("peer", c.serial.Add(1))
		if err := c.pin(next); err != nil {
			return err
		}
		gone := leaver
		leaver = next
		err := c.remove(gone)
		if err == nil && removed != nil {
			p.guests[removed], removed = fault.PeerUnknown, nil
		}
		return err
	})
	begun.Wait()
	moment := c.upTo(150 * time.Millisecond)
	lead, tctRevoked := c.upTo(20*time.Millisecond), false
	workers.Go(func() {
		time.Sleep(moment - lead)
		_, err := c.bob.Client.RevokeTCT(c.t.Context(), revoked.tct.ID)
		tctRevoked = c.acknowledged(err)
	})
	time.Sleep(moment)
	killed.Store(true)
	c.bob.Kill()
	workers.Wait()

	if tctRevoked {
		p.guests[revoked] = fault.TCTRevoked
		c.revokedTCTs++
	}
	p.accepted = slices.DeleteFunc(slices.Concat(sent[:]...), func(req *request) bool {
		_, arrived := c.arrived.Load(req.target)
		return !arrived
	})
	require.NotEmpty(c.t, p.accepted)
	c.all.accepted, c.all.tokens = append(c.all.accepted, p.accepted...), append(c.all.tokens, p.tokens...)
	maps.Copy(c.all.guests, p.guests)
	return p
}

// acknowledged takes the outcome of a write, which only the kill may fail.
func (c *crashes) acknowledged(err error) bool {
	if refused, ok := errors.AsType[*localapi.Error](err); ok && refused.Code != string(fault.DaemonNotRunning) {
		c.t.Errorf("a write was refused: %v", err)
	} else if err != nil && !ok {
		c.cutOff.Add(1)
	}
	return err == nil
}

func (c *crashes) pin(name string) error {
	aid := must(identity.NewAID(must(keys.Generate(keys.Ed25519)).Public())).String()
	_, err := c.bob.Client.PutPeer(c.t.Context(), localapi.Peer{Name: name, AID: aid})
	if c.pinned[name] = aid; c.acknowledged(err) {
		c.pins++
	} else {
		c.inDoubt = append(c.inDoubt, name)
	}
	return err
}

func (c *crashes) remove(name string) error {
	err := c.bob.Client.RemovePeer(c.t.Context(), name)
	if c.acknowledged(err) {
		delete(c.pinned, name)
		c.removals++
	} else {
		c.inDoubt = append(c.inDoubt, name)
	}
	return err
}

func (c *crashes) requireKept(p promises) {
	listed := map[string]string{}
	for _, peer := range must(c.bob.Client.Peers(c.t.Context())) {
		listed[peer.Name] = peer.AID
	}
	for _, name := range c.inDoubt {
		if listed[name] == "" {
			delete(c.pinned, name)
		}
	}
	c.inDoubt = nil
	require.Equal(c.t, c.pinned, listed)

	for _, req := range p.accepted {
		c.steady.send(req).refused(fault.ReplayDetected, req.target)
	}
	c.steady.uses(c.good, "/fresh").echo()
	for _, token := range p.tokens {
		c.steady.uses(token, "/revoked").refusedByAIP(fault.AIPKeyRevoked)
	}
	published := c.steady.revocations()
	for guest, code := range p.guests {
		guest.get("/revoked").refused(code)
		require.True(c.t, published.Revoked(guest.tct.ID))
	}
}

func TestWhatACrashLeftHalfWrittenIsRemoved(t *testing.T) {
	t.Parallel()
	bob := sidecar.New(t, "bob")
	require.NoError(t, os.Mkdir(filepath.Join(bob.Home, "replay"), 0o700))
	for _, name := range []string{".identity.json.1.partial", "replay/.state.json.2.partial", ".gitignore"} {
		writeUndated(t, filepath.Join(bob.Home, name), nil)
	}
	require.NoError(t, os.WriteFile(filepath.Join(bob.Home, ".peers.yaml.3.partial"), nil, 0o600)) // as if by a `peer add` under way
	bob.Start().Stop()
	assert.Equal(t, []string{".gitignore", ".peers.yaml.3.partial"}, must(fs.Glob(os.DirFS(bob.Home), ".*")))
	assert.Empty(t, must(fs.Glob(os.DirFS(bob.Home), "replay/.*")))
}
