package e2e

import (
	"context"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/internal/inbound"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/policy/owners"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
)

// BenchmarkAdmit reports what a known peer's call costs, as a multiple of the
// one signature check that it cannot do without.
func BenchmarkAdmit(b *testing.B) {
	bob := newWorld(b).node("bob").start()
	carol := bob.guest("carol", "call")
	benchmarkAdmit(b, bob, carol, carol.key, carol.signed)
}

// BenchmarkAdmitSigner is the same for a signer that runs no parley, whose token
// was seen before. The target is under 2, which a second check would exceed.
func BenchmarkAdmitSigner(b *testing.B) {
	for _, scheme := range []string{"jkt-jwt", "jwt", "self-signed"} {
		b.Run(scheme, func(b *testing.B) {
			o, key := newOutside(b, ""), newForeignKey("Ed25519")
			o.bob.put(localapi.Peer{Name: "carol", JKT: key.jkt(), Allow: []string{"call"}})
			s := outsiderSchemes[scheme](o, key)
			benchmarkAdmit(b, o.bob, s.caller, s.signs, s.signed)
		})
	}
}

// noLog keeps the disk out of a measurement of the decision.
type noLog struct{}

func (noLog) Record(audit.Entry, error)                         {}
func (noLog) RecordAttribution(audit.Entry, *audit.Attribution) {}
func (noLog) RecordEnd(context.Context, audit.Entry)            {}

func benchmarkAdmit(b *testing.B, bob *node, carol *caller, key keys.Signer, sign func(_, _, _ string, _ ...func(*request, *httpsig.Params)) *request) {
	bob.stop()

	dir, snapshot := bob.opts.Home, must(daemon.Stopped(bob.opts).Snapshot())
	db, seen := must(store.Open(dir.StoreFile(), time.Now)), must(replay.Open(dir.Path("replay"), time.Now))
	defer db.Close()
	defer seen.Close()
	me := must(self.New(must(keystore.In(dir).Identity()), carol.public, trust.NewCurrent(snapshot), db, time.Now))
	gate := must(inbound.NewGate(me, must(aip.New(me, dir, db, bob.opts.Network)), seen, must(owners.Open(db, time.Now)), noLog{}, func(error) {}, string(dir)))

	sample := sign(http.MethodGet, "/search?q=owls", "")
	base := must(must(httpsig.Parse(sample.header))[0].Base(carol.asSigned(sample)))
	signature, verifier := must(key.Sign(base)), key.Public().Verifier()

	// Each call must be new, so signing is in the loop, and outside both timings.
	var admitting, checking []time.Duration
	for b.Loop() {
		req := sign(sample.method, sample.target, "")
		start := time.Now()
		_, err := gate.Verify(b.Context(), &inbound.Request{Method: req.method, Target: req.target, Header: req.header, Body: http.NoBody})
		admitted := time.Now()
		valid := verifier.Verify(base, signature)
		admitting, checking = append(admitting, admitted.Sub(start)), append(checking, time.Since(admitted))
		require.NoError(b, err)
		require.True(b, valid)
	}
	// On a busy machine, a mean would measure the scheduler.
	median := func(d []time.Duration) float64 { return float64(slices.Sorted(slices.Values(d))[len(d)/2]) }
	b.ReportMetric(median(admitting), "ns/op")
	b.ReportMetric(median(admitting)/median(checking), "x-signature-check")
}
