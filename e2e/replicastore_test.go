package e2e

import (
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/redis"
)

func freePort(t testing.TB) string {
	_, port, _ := net.SplitHostPort(testenv.FreeAddress(t))
	return port
}

// sharesNonces returns a caller whose first call two replicas accepted once.
func (s *replicaSet) sharesNonces() *caller {
	c := s.guest("carol")
	req := c.signed(http.MethodGet, "/", "")
	c.at(s.replicas[1]).send(req).echo()
	s.refuses(c, fault.ReplayDetected, resending(req))
	return c
}

func TestReplicasOverTLSAsAUser(t *testing.T) {
	t.Parallel()
	pair, port := newLoopbackPair(t), freePort(t)
	store := redis.Start(t, "--tls-port", port, "--tls-cert-file", pair, "--tls-key-file", pair, "--tls-auth-clients", "no")
	_, rule, _ := strings.Cut(string(readFile(t, "../docs/replicas.md")), "\nACL SETUSER ")
	rule, _, _ = strings.Cut(strings.Replace(rule, "PASSWORD", "p@ss/word", 1), "\n")
	command := []any{"ACL", "SETUSER"}
	for word := range strings.FieldsSeq(rule) {
		command = append(command, word)
	}
	store.Do(command...)
	url := "rediss://parley:p%40ss%2Fword@127.0.0.1:" + port + "/3"
	newReplicaSetTrusting(t, 2, url, pair).sharesNonces()
	assert.Regexp(t, `^# Keyspace\s+db3:\S+\s*$`, store.Do("INFO", "keyspace"))
	assert.Empty(t, store.Do("ACL", "LOG"), "the manual's rule denied something")

	for reason, s := range map[string]*replicaSet{
		"certificate": newReplicaSet(t, 0, url),
		"WRONGPASS":   newReplicaSetTrusting(t, 0, strings.Replace(url, "word", "ward", 1), pair),
	} {
		s.newHome().StartAiling("--upstream", s.upstream)
		s.stranger().get("/open").unavailable()
		status := s.replicas[0].Run("status")
		assert.Contains(t, status.Stdout, reason)
		assert.NotRegexp(t, "w[oa]rd@|ss/w", status.Stdout+status.Stderr+s.replicas[0].Output())
	}
}

func awaitInfo(t testing.TB, server *redis.Server, want string, command ...any) {
	t.Helper()
	eventually(t, want, func() bool { return strings.Contains(fmt.Sprint(server.Do(command...)), want) })
}

// survivesFailover kills a primary whose standby has missed a call and a removal.
func (s *replicaSet) survivesFailover(primary, standby *redis.Server) {
	c, removed := s.sharesNonces(), s.guest("removed")
	eventually(s.t, "the standby has the records", func() bool {
		return strings.Contains(standby.Do("INFO", "keyspace").(string), "db0:")
	})
	standby.Do("CONFIG", "SET", "masterauth", "wrong")
	primary.Do("CLIENT", "KILL", "TYPE", "replica")
	accepted := c.signed(http.MethodGet, "/", "")
	c.send(accepted).echo()
	s.replicas[0].OK("peer", "remove", "removed")
	primary.Stop()

	// The copy is sent all through the failover, to meet its first moment.
	for deadline := time.Now().Add(4 * patience); ; time.Sleep(10 * time.Millisecond) {
		got := c.at(s.replicas[1]).send(accepted)
		if got.Status != http.StatusServiceUnavailable {
			got.refused(fault.ReplayDetected)
			break
		}
		require.True(s.t, time.Now().Before(deadline), "no failover")
	}
	s.serves(c)
	s.start(s.newHome())
	s.refuses(c, fault.ReplayDetected, resending(accepted))
	s.refuses(removed, fault.PeerUnknown, getRoot)
}

func TestReplicasFollowSentinel(t *testing.T) {
	t.Parallel()
	primary := redis.Start(t)
	standby := redis.Start(t, "--replicaof", "127.0.0.1", primary.Port())
	awaitInfo(t, standby, "master_link_status:up", "INFO", "replication")
	sentinel, gone := redis.Start(t, "--sentinel"), redis.Start(t, "--sentinel")
	gone.Stop()
	sentinel.Do("SENTINEL", "MONITOR", "main", "127.0.0.1", primary.Port(), 1)
	sentinel.Do("SENTINEL", "SET", "main", "auth-pass", redis.Password, "down-after-milliseconds", 1000, "failover-timeout", 5000)
	awaitInfo(t, sentinel, "master-link-status ok", "SENTINEL", "REPLICAS", "main")

	url := fmt.Sprintf("redis+sentinel://:%s@%s,%s/main", redis.Password, gone.Address, sentinel.Address)
	newReplicaSet(t, 2, url).survivesFailover(primary, standby)
}

func TestReplicasFollowACluster(t *testing.T) {
	t.Parallel()
	nodes, firstBus := make([]*redis.Server, 4), freePort(t)
	for i := range nodes {
		bus := firstBus
		if i > 0 {
			bus = freePort(t)
		}
		nodes[i] = redis.Start(t, "--cluster-enabled", "yes", "--cluster-port", bus, "--cluster-node-timeout", "1000", "--cluster-replica-validity-factor", "0")
		if i < 3 {
			nodes[i].Do("CLUSTER", "ADDSLOTSRANGE", i*16384/3, (i+1)*16384/3-1)
		}
		nodes[i].Do("CLUSTER", "SET-CONFIG-EPOCH", i+1)
		nodes[i].Do("CLUSTER", "MEET", "127.0.0.1", nodes[0].Port(), firstBus)
	}
	for _, node := range nodes {
		awaitInfo(t, node, "cluster_state:ok", "CLUSTER", "INFO")
	}
	s := newReplicaSet(t, 2, fmt.Sprintf("redis+cluster://:%s@%s,%s", redis.Password, nodes[0].Address, nodes[1].Address))
	primary, standby := nodes[slices.IndexFunc(nodes, func(n *redis.Server) bool { return n.Do("DBSIZE") != int64(0) })], nodes[3]
	id := primary.Do("CLUSTER", "MYID").(string)
	standby.Do("CLUSTER", "REPLICATE", id)
	for _, node := range nodes {
		awaitInfo(t, node, "slave "+id, "CLUSTER", "NODES")
	}
	s.survivesFailover(primary, standby)
}
