package e2e

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/credential/attestation"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/internal/inbound"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/reload"
	"github.com/parley-agents/parley/internal/trust/revocation"
	"github.com/parley-agents/parley/internal/wire/origin"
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

// gateOf builds the gate of a stopped node, without the log and the listeners. It fetches no
// revocations. wrap, if it is not nil, returns the store for replay records.
func gateOf(b *testing.B, n *node, public origin.Origin, wrap func(*store.DB, *replay.Store) replay.Claimer) *inbound.Gate {
	dir, now, network, alone := n.opts.Home, time.Now, n.opts.Network, new(reload.Loader)
	trusted, id, own := trust.NewCurrent(must(daemon.Stopped(n.opts).Snapshot())), must(keystore.In(dir).Identity()), new(keystore.Current)
	own.Store(keystore.NewKeys(id, now))
	db, local := must(store.Open(dir.StoreFile(), now, nil)), must(replay.Open(dir.ReplayDir(), now))
	b.Cleanup(func() { require.NoError(b, errors.Join(db.Close(), local.Close())) })
	var seen replay.Claimer = local
	if wrap != nil {
		seen = wrap(db, local)
	}
	verdicts := attestation.NewVerifier(b.Context(), func() *config.Config { return trusted.Load().Config }, network, now)
	attestations, signers := attestation.NewPeers(verdicts, nil), sigkey.NewResolver(network, verdicts, now)
	tokens := aip.NewVerifier(must(aip.OpenIdentity(dir, id, trusted, false, now)), nil)
	revoker := must(aip.OpenRevoker(db, tokens, must(revocation.Open(db, id.AIP, alone, now)), noPeers{}))
	lookup := &prove.Lookup{
		Self: id.AIP, TCTs: must(tct.OpenRecords(db, trusted, attestations, now)), Signers: signers, Tokens: tokens,
		TokenWithdrawn: revoker.Withdrawn, PeerAttestations: attestations, SignerAttestations: verdicts,
	}
	signatures := prove.NewSignatures(prove.SignatureOptions{Keys: own, Origin: public, Signers: signers, Seen: seen, SpoolDir: string(dir), Now: now})
	return inbound.NewGate(inbound.Options{
		Trust: trusted, Replicas: alone, Origin: public, ReadBody: signatures.ReadBody, LookUp: lookup.Trusted, Log: noLog{}, Now: now,
		Prover: prove.New(prove.Options{Keys: own, Trust: trusted, Signatures: signatures, Lookup: lookup, Now: now}),
	})
}

type noPeers struct{ aip.Peers }

func (noPeers) Get(context.Context, string, string) ([]byte, error) { return nil, fault.Unreachable }

func benchmarkAdmit(b *testing.B, bob *node, carol *caller, key keys.Signer, sign func(_, _, _ string, _ ...func(*request, *httpsig.Params)) *request) {
	bob.stop()

	gate := gateOf(b, bob, carol.public, nil)

	sample := sign(http.MethodGet, "/search?q=owls", "")
	base := must(must(httpsig.Parse(sample.header))[0].Base(carol.asSigned(sample)))
	signature, verifier := must(key.Sign(base)), key.Public().Verifier()

	// Each call must be new, so signing is in the loop, and outside both timings.
	var admitting, checking []time.Duration
	for b.Loop() {
		req := sign(sample.method, sample.target, "")
		start := time.Now()
		_, err := gate.Verify(b.Context(), &prove.Request{Method: req.method, Target: req.target, Header: req.header, Body: http.NoBody})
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
