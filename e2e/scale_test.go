package e2e

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/trust/reload"
	"github.com/parley-agents/parley/internal/trust/revocation"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/keys"
)

// A sized is a real daemon with 1,000 peers, 100 routes and 10,000 revocations, times its scale.
type sized struct {
	*sidecar.Sidecar
	scale         int
	carol, holder *caller
	token         string
}

func newAID() identity.AID { return must(identity.NewAID(must(keys.Generate(keys.Ed25519)).Public())) }

func newSized(b *testing.B, scale int, upstream string) *sized {
	s := &sized{Sidecar: sidecar.New(b, "bob"), scale: scale}
	s.OK("init")
	dir := home.Dir(s.Home)
	var routes, peers strings.Builder
	for i := range 100 * scale {
		fmt.Fprintf(&routes, "  - {path: /r%d, capability: call}\n", i)
	}
	s.Configure("upstream: %s\nroutes:\n%s", upstream, &routes)
	for i := range 1000 * scale {
		fmt.Fprintf(&peers, "  - {name: p%d, aid: %q, endpoints: [https://p%[1]d.invalid], allow: [call]}\n", i, newAID())
	}
	require.NoError(b, os.WriteFile(dir.PeersFile(), []byte("version: 1\npeers:\n"+peers.String()), 0o600))

	db, revoker := must(store.Open(dir.StoreFile(), time.Now, nil)), must(identity.NewAIP(newAID().Key()))
	list := must(revocation.Open(db, must(identity.NewAIP(must(keystore.In(dir).Identity()).AID.Key())), new(reload.Loader), time.Now))
	for range scale {
		page := revocation.Page{Revocations: make([]revocation.Entry, 10_000)}
		for i := range page.Revocations {
			var id [32]byte
			rand.Read(id[:])
			page.Revocations[i] = revocation.Entry{ID: b64.Encode(id[:]), By: revoker, ExpiresAt: time.Now().Add(time.Hour)}
		}
		must(list.Learn(revoker, must(json.Marshal(page))))
	}
	require.NoError(b, db.Close())

	s.Start()
	s.carol, s.holder = newCaller(b, s.Status, time.Now), newCaller(b, s.Status, time.Now)
	s.OK("peer", "add", "carol", s.carol.aid.String(), "--allow", "call")
	s.carol.shakeHands()
	s.token = s.OK("token", "issue", "--to", s.holder.aipID(), "--scope", "call")
	return s
}

func timed(f func()) time.Duration {
	start := time.Now()
	f()
	return time.Since(start)
}

func timeCall(c *caller, req *request) time.Duration {
	return timed(func() { require.Equal(c.t, http.StatusOK, c.send(req).Status) })
}

// BenchmarkTenfold reports what each task takes at ten times the usual size, and
// its ratio to the usual size. The target is 1 for a call and a handshake, and
// no more than 10 for what has ten times as much to read.
func BenchmarkTenfold(b *testing.B) {
	agent := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }))
	defer agent.Close()
	usual, large := newSized(b, 1, agent.URL), newSized(b, 10, agent.URL)
	tasks := []struct {
		name  string
		times int
		run   func(*sized) time.Duration
	}{
		{"start", 1, func(s *sized) time.Duration {
			s.Stop()
			return timed(func() { s.Start() })
		}},
		{"call", 500, func(s *sized) time.Duration { return timeCall(s.carol, s.carol.signed(http.MethodGet, "/r99/x", "")) }},
		{"token-call", 500, func(s *sized) time.Duration {
			return timeCall(s.holder, s.holder.signed(http.MethodGet, "/r99/x", "", coveredField(field.AIPToken, s.token)))
		}},
		{"handshake", 15, func(s *sized) time.Duration { return timed(s.carol.shakeHands) }},
		{"body", 3, func(s *sized) time.Duration {
			return timeCall(s.carol, s.carol.signed(http.MethodPost, "/r99/x", strings.Repeat("x", s.scale*(64<<20)/10)))
		}},
		{"reload", 1, func(s *sized) time.Duration {
			before := strings.Count(s.Output(), "reloaded")
			return timed(func() {
				s.Signal(syscall.SIGHUP)
				eventually(b, "a reload", func() bool { return strings.Count(s.Output(), "reloaded") > before })
			})
		}},
		{"peer-add", 1, func(s *sized) time.Duration { return timed(func() { s.OK("peer", "add", "dave", newAID().String()) }) }},
	}
	for b.Loop() {
		for _, task := range tasks {
			took := map[*sized][]time.Duration{}
			for range task.times {
				for _, s := range []*sized{usual, large} {
					took[s] = append(took[s], task.run(s))
				}
			}
			median := func(s *sized) float64 { return slices.Sorted(slices.Values(took[s]))[task.times/2].Seconds() }
			b.ReportMetric(1000*median(large), task.name+"-ms")
			b.ReportMetric(median(large)/median(usual), task.name+"-x-usual")
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(memoryOf(b, large.Sidecar, "VmHWM"), "peak-MiB")
}
