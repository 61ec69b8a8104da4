package e2e

import (
	"crypto/rand"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv/redis"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/localapi"
)

// A change holds on all replicas this long after it was acknowledged.
const replicaLag = time.Second

// atOnce sends copies of a request to all replicas together, and counts the statuses.
func (s *replicaSet) atOnce(c *caller, req *request) map[int]int {
	var all sync.WaitGroup
	var mu sync.Mutex
	statuses := map[int]int{}
	for _, r := range slices.Repeat(s.replicas, 6) {
		built := c.at(r).build(req)
		all.Go(func() {
			got, err := trySend(s.t, c.wire, built)
			assert.NoError(s.t, err)
			mu.Lock()
			defer mu.Unlock()
			statuses[got.Status]++
		})
	}
	all.Wait()
	return statuses
}

func TestReplicasActAsOne(t *testing.T) {
	t.Parallel()
	s := newReplicaSet(t, 3, redis.Start(t).URL())
	s.startNginx()
	one, two, three := s.replicas[0], s.replicas[1], s.replicas[2]

	// Nothing waits for a pin or a TCT to reach the others.
	c := s.pinned("carol")
	machine, hello := c.hello()
	commit := must(machine.ConsumeAck(c.envelope(c.at(two).post(hello))))
	c.tct = must(machine.ConsumeCommitAck(c.envelope(c.at(three).post(commit)))).Held
	for _, r := range s.replicas {
		assert.Equal(t, "carol", c.at(r).get("/").echo().Header.Get("Parley-Peer"))
		c.at(r).post(hello).failed(fault.ReplayDetected)
		c.at(r).post(commit).failed(fault.ReplayDetected)
	}

	machine, hello = c.hello()
	racing := c.request(http.MethodPost, "/aitp/handshake/commit", string(must(machine.ConsumeAck(c.envelope(c.post(hello))))))
	racing.header.Set("Content-Type", "application/json")
	assert.Equal(t, map[int]int{http.StatusOK: 1, http.StatusBadRequest: 17}, s.atOnce(c, racing), "copies of a commit")

	for name, signer := range map[string]*caller{"a peer": c, "a stranger": s.stranger()} {
		before, req := s.agent.calls.Load(), signer.signed(http.MethodPost, "/open", "owls")
		assert.Equal(t, map[int]int{http.StatusOK: 1, http.StatusUnauthorized: 17}, s.atOnce(signer, req), name)
		assert.Equal(t, before+1, s.agent.calls.Load(), name)
		s.refuses(signer, fault.ReplayDetected, resending(req))
	}

	// AITP's challenge is put by one and answered at the others.
	unsigned := c.request(http.MethodGet, "/", "")
	unsigned.header.Set(field.TCT, c.tct.Token)
	challenge := c.at(one).send(unsigned).Header.Get(field.PoPChallenge)
	unsigned.header.Set(field.PoPResponse, must(handshake.AnswerChallenge(challenge, c.tct, c.root, false, time.Now(), rand.Reader)))
	c.at(two).send(unsigned).echo()
	s.refuses(c, fault.PoPChallengeInvalid, resending(unsigned))

	alice := s.peer("alice")
	alice.OK("ping", "bob")
	for _, r := range s.replicas {
		before := allowedCalls(t, r)
		for range 3 {
			assert.Equal(t, "/a%20b?q=x+y%25", alice.Echo("bob/a%20b?q=x+y%25", "-d", "owls").Target)
		}
		eventually(t, "nginx takes turns", func() bool { return allowedCalls(t, r) > before })
	}

	one.Fails(string(fault.NotWithReplicas), "key", "rotate")
}

func TestReplicasKeepOwners(t *testing.T) {
	t.Parallel()
	store := redis.Start(t)
	s := newReplicaSet(t, 3, store.URL())
	s.startNginx()
	owner, other := s.guest("owner"), s.guest("other")
	inSession := func(id string) func(*caller) reply {
		return func(c *caller) reply {
			return c.send(c.signed(http.MethodPost, "/mcp", mcpRequest("tools/call", `{"name":"search"}`),
				coveredField("Content-Type", "application/json"), coveredField("Mcp-Session-Id", id)))
		}
	}
	begun := owner.balanced().send(owner.signed(http.MethodPost, "/mcp", mcpRequest("initialize", "{}"), coveredField("Content-Type", "application/json")))
	session := begun.Header.Get("Mcp-Session-Id")
	require.NotEmpty(t, session, begun.Body)
	require.Contains(t, owner.balanced().asks(a2aMessage).answered(), "task-1")

	keepTheirOwner := func() {
		for _, r := range s.replicas {
			inSession(session)(owner.at(r)).echo()
			inSession(session)(other.at(r)).refusedByMCP(fault.SessionUnknown)
			owner.at(r).asks(a2aGet).answered()
			assert.EqualValues(t, fault.TaskUnknown, other.at(r).asks(a2aGet).Header.Get(problem.Header))
			assert.Contains(t, owner.at(r).asks(a2aRPC("ListTasks", "{}")).answered(), "task-1")
			assert.NotContains(t, other.at(r).asks(a2aRPC("ListTasks", "{}")).answered(), "task-1")
		}
	}
	keepTheirOwner()

	// The replicas put back what Redis lost, for one that has never seen it.
	store.Do("FLUSHALL")
	s.serves(owner)
	s.start(s.newHome())
	keepTheirOwner()
}

func TestReplicasWithdrawTogether(t *testing.T) {
	t.Parallel()
	s := newReplicaSet(t, 3, redis.Start(t).URL())
	one, two, asleep := s.replicas[0], s.replicas[1], s.replicas[2]
	removed, revoked, narrowed, kept, holder := s.guest("removed"), s.guest("revoked"), s.guest("narrowed"), s.guest("kept"), s.stranger()
	token := one.OK("token", "issue", "--to", holder.aipID(), "--scope", "call")
	withToken := func(c *caller) reply { return c.uses(token, "/") }
	for _, r := range s.replicas {
		for _, c := range []*caller{removed, revoked, narrowed} {
			c.at(r).get("/").echo()
		}
		withToken(holder.at(r)).echo()
	}
	listening := removed.at(one)
	events := listening.build(listening.signed(http.MethodGet, "/events", ""))
	stream := s.agent.openStream(t, roundTripFunc(func(*http.Request) (*http.Response, error) { return plainHTTP.RoundTrip(events) }), events.URL.String())
	stream.carries("before")

	asleep.Signal(syscall.SIGSTOP)
	two.OK("peer", "remove", "removed")
	two.OK("peer", "add", "narrowed", narrowed.aid.String(), "--allow", "tool:search")
	two.OK("tct", "revoke", revoked.tct.ID)
	two.OK("token", "revoke", token)
	time.Sleep(replicaLag)
	asleep.Signal(syscall.SIGCONT)
	slices.Reverse(s.replicas) // the sleeper is asked first

	s.refuses(removed, fault.PeerUnknown, getRoot)
	s.refuses(narrowed, fault.PolicyViolation, getRoot)
	s.refuses(revoked, fault.TCTRevoked, getRoot)
	s.refuses(holder, fault.AIPKeyRevoked, withToken)
	require.Error(t, stream.end())
	require.NoError(t, events.Context().Err(), "the test gave up first")
	for _, r := range s.replicas {
		kept.at(r).get("/").echo()
		assert.True(t, slices.ContainsFunc(kept.at(r).revocations().Entries, func(e handshake.Revocation) bool { return e.ID == revoked.tct.ID }))
	}
}

func TestReplicasMergeTheirFiles(t *testing.T) {
	t.Parallel()
	s := newReplicaSet(t, 2, redis.Start(t).URL())
	one, away := s.replicas[0], s.replicas[1]
	kept, removed := s.guest("kept"), s.guest("removed")
	s.pinned("dropped")
	s.agreeOn("dropped", "kept", "removed")

	// A copy of the peers that is out of date brings nobody back.
	stale := s.newHome()
	s.copyFile("peers.yaml", one, stale)
	away.Stop()
	one.OK("peer", "remove", "removed")
	away.OK("peer", "remove", "dropped")
	away.OK("peer", "add", "added", s.stranger().aid.String())
	s.start(stale)
	s.start(away)
	s.refuses(removed, fault.PeerUnknown, getRoot)
	s.agreeOn("added", "kept")
	assert.Contains(t, stale.Output(), "another replica's change or removal stands")

	// Neither a lost file nor a configuration that clashes with the peers stops a replica.
	require.NoError(t, os.Remove(filepath.Join(stale.Home, "peers.yaml")))
	away.Configure("%speers: [{name: kept, aid: %q}]", s.config, s.stranger().aid.String()).Signal(syscall.SIGHUP)
	one.OK("peer", "remove", "added")
	s.agreeOn("kept")
	s.serves(kept)
	require.Contains(t, away.Run("status").Stdout, string(fault.PeerConflict))
}

func TestReplicasOutliveEachPart(t *testing.T) {
	t.Parallel()
	store := redis.Start(t)
	s := newReplicaSet(t, 3, store.URL())
	nginx := s.startNginx()
	alice, c, removed := s.peer("alice"), s.guest("carol"), s.guest("removed")
	s.replicas[0].OK("peer", "remove", "removed")
	calls := func() reply { return send(t, alice.Client, newRequest(t, http.MethodPost, "http://bob/", "owls")) }

	for _, r := range s.replicas {
		accepted := c.signed(http.MethodGet, "/", "")
		c.at(r).send(accepted).echo()
		machine, hello := c.at(r).hello()
		commit := must(machine.ConsumeAck(c.envelope(c.at(r).post(hello))))
		r.Kill()
		must(machine.ConsumeCommitAck(c.envelope(c.balanced().post(commit))))
		for range 4 {
			calls().echo()
			c.balanced().send(accepted).refused(fault.ReplayDetected)
		}
		s.start(r)
		c.at(r).send(accepted).refused(fault.ReplayDetected)
		c.at(r).get("/").echo()
	}

	nginx.Stop()
	require.Equal(t, http.StatusBadGateway, calls().Status)
	s.startNginx()
	eventually(t, "alice is back", func() bool { return calls().Status == http.StatusOK })

	accepted := c.signed(http.MethodGet, "/", "")
	c.send(accepted).echo()
	store.Stop()
	reached := s.agent.calls.Load()
	s.replicas[2].Kill()
	s.replicas[2].StartAiling("--upstream", s.upstream)
	for _, r := range s.replicas {
		c.at(r).get("/").unavailable()
		c.at(r).send(accepted).unavailable()
		calls().unavailable()
		_, hello := c.hello()
		assert.Equal(t, http.StatusServiceUnavailable, c.at(r).post(hello).Status)
		r.Fails(string(fault.StoreUnavailable), "peer", "remove", "carol")
		eventually(t, "it is not ready", func() bool { return r.Client.Ready(t.Context()) != nil })
	}
	assert.Equal(t, reached, s.agent.calls.Load())

	store.Start()
	s.serves(c)
	calls().echo()
	s.refuses(c, fault.ReplayDetected, resending(accepted))
	s.refuses(removed, fault.PeerUnknown, getRoot)
	for _, r := range s.replicas {
		eventually(t, "it is ready", func() bool { return r.Client.Ready(t.Context()) == nil })
		assert.NotContains(t, r.Output()+r.OK("status", "--json")+r.OK("log", "--json"), redis.Password)
	}
}

func TestReplicasWithASilentRedis(t *testing.T) {
	t.Parallel()
	store := redis.Start(t)
	s := newReplicaSet(t, 1, store.URL())
	c := s.guest("carol")
	events := c.build(c.signed(http.MethodGet, "/events", ""))
	stream := s.agent.openStream(t, roundTripFunc(func(*http.Request) (*http.Response, error) { return plainHTTP.RoundTrip(events) }), events.URL.String())
	unused := c.signed(http.MethodGet, "/", "")

	store.Signal(syscall.SIGSTOP)
	c.get("/").unavailable()
	c.send(c.request(http.MethodGet, "/open", "")).unavailable()
	require.Error(t, stream.end(), "nobody would hear of a revocation")
	require.NoError(t, events.Context().Err(), "the test gave up first")

	store.Signal(syscall.SIGCONT)
	s.serves(c)
	c.send(unused).echo() // nothing was lost, so nothing old is refused
}

func TestReplicasTellAnEmptiedRedisFromANewOne(t *testing.T) {
	t.Parallel()
	store := redis.Start(t)
	s := newReplicaSet(t, 2, store.URL())
	c := s.guest("carol")
	earlier := func(c *caller) reply { return c.send(c.signed(http.MethodGet, "/", "", createdIn(-20*time.Second))) }
	earlier(c).echo()

	// A stranger's clock does not make peers wait.
	stranger := s.stranger()
	ahead := stranger.signed(http.MethodGet, "/open", "", createdIn(50*time.Second))
	stranger.send(ahead).echo()

	for name, lose := range map[string]func(){
		"flushed":                func() { store.Do("FLUSHALL") },
		"back from its snapshot": func() { store.Stop(); store.Start() },
	} {
		t.Log(name)
		store.Do("SAVE")
		accepted, before := c.signed(http.MethodGet, "/", ""), s.agent.calls.Load()
		c.send(accepted).echo()
		lose()
		require.NotEqual(t, http.StatusOK, c.at(s.replicas[1]).send(accepted).Status)
		require.Equal(t, before+1, s.agent.calls.Load())
		s.serves(c)
		s.refuses(c, fault.ReplayDetected, resending(accepted))
		s.refuses(c, fault.ReplayDetected, earlier)
		s.refuses(stranger, fault.ReplayDetected, resending(ahead))
	}

	s.config = strings.Replace(s.config, store.Address, redis.Start(t).Address, 1)
	for _, r := range s.replicas {
		r.Stop()
		s.start(r.Configure("%s", s.config))
		earlier(c.at(r)).echo()
	}
}

// rowsIn returns the key of the one hash that a server has, and the keys beside it.
func rowsIn(t testing.TB, store *redis.Server) (rows, feed, serial string) {
	found := store.Do("KEYS", "parley:v1:*:rows").([]any)
	require.Len(t, found, 1)
	space := strings.TrimSuffix(found[0].(string), "rows")
	return space + "rows", space + "feed", space + "serial"
}

func TestReplicasRefuseForgedRows(t *testing.T) {
	t.Parallel()
	store := redis.Start(t)
	s := newReplicaSet(t, 2, store.URL())
	kept, removed, mallory := s.guest("kept"), s.guest("removed"), s.stranger()
	rows, feed, serial := rowsIn(t, store)
	before := store.Do("HGETALL", rows).([]any)
	assert.NotRegexp(t, "kept|removed|aid:", before)
	s.replicas[0].OK("peer", "remove", "removed")

	// Another identity, which trusts mallory, writes rows of the right form.
	elsewhere := redis.Start(t)
	other := newReplicaSet(t, 1, elsewhere.URL()).replicas[0]
	must(other.Client.PutPeer(t.Context(), localapi.Peer{Name: "mallory", AID: mallory.aid.String(), Allow: []string{"call"}}))
	theirs, _, _ := rowsIn(t, elsewhere)
	forged := elsewhere.Do("HGETALL", theirs).([]any)
	for pair := range slices.Chunk(before, 2) {
		forged = append(forged, pair[0], "9"+pair[1].(string)[1:]) // an old row under a later version
	}
	script := `for i = 1, #ARGV, 2 do redis.call('HSET', KEYS[1], ARGV[i], ARGV[i+1]) redis.call('ZADD', KEYS[2], redis.call('INCR', KEYS[3]), ARGV[i]) end return 1`
	store.Do(append([]any{"EVAL", script, 3, rows, feed, serial}, forged...)...)

	eventually(t, "the forged rows are gone", func() bool { return store.Do("HEXISTS", rows, forged[0]) == int64(0) })
	eventually(t, "the operator is told", func() bool {
		return slices.ContainsFunc(s.replicas, func(r *sidecar.Sidecar) bool { return strings.Contains(r.Output(), "rows that no replica wrote") })
	})
	s.serves(kept)
	s.start(s.newHome())
	s.serves(kept)
	s.agreeOn("kept")
	s.refuses(removed, fault.PeerUnknown, getRoot)
	_, hello := mallory.hello()
	mallory.post(hello).failed(fault.IdentityFailed)
}
