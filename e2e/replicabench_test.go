package e2e

import (
	"fmt"
	"net/http"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/testenv/redis"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/trust"
)

// cpuMicros is a process's user and system time.
func cpuMicros(t testing.TB, pid int) float64 {
	_, stat, _ := strings.Cut(string(readFile(t, fmt.Sprintf("/proc/%d/stat", pid))), ") ")
	fields := strings.Fields(stat)
	return float64(must(strconv.Atoi(fields[11]))+must(strconv.Atoi(fields[12]))) * 10_000
}

func redisFigure(server *redis.Server, name string) float64 {
	return must(strconv.ParseFloat(regexp.MustCompile(`\n` + name + `:(\S+)`).FindStringSubmatch(server.Do("INFO").(string))[1], 64))
}

// heapOf returns the bytes that load's result keeps alive.
func heapOf(load func() any) float64 {
	live := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // pools last for two
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	before, kept := live(), load()
	defer runtime.KeepAlive(kept)
	return live() - before
}

// BenchmarkReplicas measures the costs in docs/replicas.md. Run it with -benchtime 1x.
func BenchmarkReplicas(b *testing.B) {
	const peers, handshakes, calls, edits = 10_000, 500, 5_000, 3
	server := redis.Start(b)
	s := newReplicaSet(b, 2, server.URL())
	serving, following := s.replicas[0], s.replicas[1]
	pid := int(redisFigure(server, "process_id"))
	measure := func(unit string, n int, work func(i int)) {
		figures := func() map[string]float64 {
			return map[string]float64{
				"serving-µs": cpuMicros(b, serving.PID()), "following-µs": cpuMicros(b, following.PID()),
				"redis-µs": cpuMicros(b, pid), "redis-B": redisFigure(server, "used_memory"), "wall-µs": float64(time.Now().UnixMicro()),
			}
		}
		before := figures()
		for i := range n {
			work(i)
		}
		for name, after := range figures() {
			b.ReportMetric((after-before[name])/float64(n), name+"/"+unit)
		}
	}
	hasPeers := func(n int) {
		eventually(b, "the peers are shared", func() bool { return must(following.Client.Status(b.Context())).Peers == n })
	}

	wire := &http.Transport{}
	defer wire.CloseIdleConnections()
	callers, entries := make([]*caller, peers), make([]config.Peer, peers)
	for i := range callers {
		callers[i] = newCaller(b, serving.Status, time.Now).at(serving)
		callers[i].wire, entries[i] = wire, config.Peer{Name: fmt.Sprint("peer-", i), AID: callers[i].aid.String(), Allow: []string{"call"}}
	}
	empty := redisFigure(server, "used_memory")
	require.NoError(b, trust.In(home.Dir(serving.Home)).EditPeers(func([]config.Peer) ([]config.Peer, error) { return entries, nil }))
	hasPeers(peers)
	b.ReportMetric((redisFigure(server, "used_memory")-empty)/peers, "redis-B/peer")
	measure("edit", edits, func(i int) {
		s.pinned(fmt.Sprint("late-", i))
		hasPeers(peers + i + 1)
	})
	time.Sleep(3 * time.Second) // for the reloads that follow a changed file

	measure("handshake", handshakes, func(i int) { callers[i].shakeHands() })
	measure("call", calls, func(i int) { callers[i%100].get("/").echo() })

	following.Stop()
	reportReplicaHeap(b, following, peers, handshakes)
}

func reportReplicaHeap(b *testing.B, r *sidecar.Sidecar, peers, tcts float64) {
	dir := home.Dir(r.Home)
	db := must(store.Open(dir.StoreFile(), time.Now, struct{ store.Remote }{})) // shared, so that the versions are loaded too
	defer db.Close()
	b.ReportMetric(heapOf(func() any { return must(store.OpenTable[tct.Record](db, "issued_tcts", nil)) })/tcts, "heap-B/tct")
	b.ReportMetric(heapOf(func() any {
		return []any{must(daemon.Stopped{Home: dir}.Snapshot()), must(trust.OpenSharedPeers(dir, db, must(keystore.In(dir).PublicIdentity()).AID, nil))}
	})/peers, "heap-B/peer")
}
