package e2e

import (
	"crypto/rand"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/testenv/swtpm"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/localapi"
)

// chipDelay is what a signature takes in a real TPM.
const chipDelay = 300 * time.Millisecond

// A tpmPair is a pair whose keys are each in a TPM.
type tpmPair struct {
	pair
	alices, bobs *swtpm.Bus
}

func newTPMPair(t testing.TB) tpmPair {
	p := tpmPair{pair{world: newWorld(t), agent: newAgent(t)}, swtpm.New(t).Bus(), swtpm.New(t).Bus()}
	inTPM := func(name string, bus *swtpm.Bus) *node {
		n := p.node(name)
		must(keystore.In(n.opts.Home).GenerateIdentity(name, keystore.KeySpec{Kind: keystore.KindTPM, TPM: bus.Path}))
		return n
	}
	p.alice, p.bob = inTPM("alice", p.alices).start(), inTPM("bob", p.bobs).serving(p.agent.URL).start()
	p.alice.put(p.bob.asPeer())
	p.bob.pin(p.alice, "call")
	p.settle()
	return p
}

// settle has the Manifests signed that a change of peers would cost within a second.
func (p tpmPair) settle() {
	for _, n := range []*node{p.alice, p.bob} {
		require.NoError(p.t, n.daemon.Reload())
		n.stranger().manifest()
	}
}

func (p tpmPair) signatures() int64 { return p.alices.Signatures.Load() + p.bobs.Signatures.Load() }

func (p tpmPair) slowDown() {
	p.alices.Delay(chipDelay)
	p.bobs.Delay(chipDelay)
}

func TestCallsCostNoTPMSignature(t *testing.T) {
	p := newTPMPair(t)
	p.slowDown()
	p.alice.get("http://bob/").echo()
	token := p.bob.grants(p.alice.AIP, localapi.Grant{Scope: []string{"call"}})
	withToken := func() {
		send(t, tokenCarrier{p.alice.api, token}, newRequest(t, http.MethodGet, "http://bob/", "")).echo()
	}
	withToken()

	before := p.signatures()
	for range 300 {
		p.alice.get("http://bob/").echo()
		withToken()
	}
	assert.Equal(t, before, p.signatures())

	p.alices.Steer(nil)
	p.bobs.Steer(nil)
	must(p.alice.api.Ping(t.Context(), "bob"))
	assert.Equal(t, before+2*5, p.signatures(), "a handshake")
}

func TestStrangersCostNoTPMSignature(t *testing.T) {
	p := newTPMPair(t)
	carol, mallory := p.bob.guest("carol", "call"), p.bob.stranger()
	p.settle()
	before := p.bobs.Signatures.Load()
	for range 10 {
		mallory.wire.CloseIdleConnections()
		mallory.revocations()
		_, hello := mallory.hello()
		mallory.post(hello).failed(fault.IdentityFailed)
		mallory.get("/").refused(fault.AuthenticationRequired)
	}
	require.Equal(t, before, p.bobs.Signatures.Load())

	// Copies of a peer's hello, while the first is being answered.
	p.slowDown()
	_, hello := carol.hello()
	var copies sync.WaitGroup
	for range 8 {
		copies.Go(func() { carol.post(hello) })
	}
	copies.Wait()
	assert.Equal(t, before+2, p.bobs.Signatures.Load())
}

// While the TPMs sign nothing at all, calls go on under what is due for renewal.
func TestRenewalsStallNoCall(t *testing.T) {
	p := newTPMPair(t)
	p.alice.get("http://bob/").echo()
	before, gate := p.alices.Signatures.Load(), make(chan struct{})
	open := sync.OnceFunc(func() { close(gate) })
	defer open()
	p.alices.Steer(func(code tpm2.TPMCC, _ []byte, forward func() []byte) []byte {
		if code == tpm2.TPMCCSign {
			<-gate
		}
		return forward()
	})
	p.advance(31 * time.Minute)
	eventually(t, "a renewal", func() bool { return p.alices.Signatures.Load() > before })
	for range 20 {
		p.alice.get("http://bob/").echo()
	}
	assert.Equal(t, before+1, p.alices.Signatures.Load(), "the first signature is still held")
	assert.Empty(t, p.alice.problems(), "and has not timed out")

	open()
	eventually(t, "a new TCT", func() bool {
		p.alice.get("http://bob/").echo()
		return p.alice.handshakes() == 2
	})
}

func TestChallengesStarveNoHandshake(t *testing.T) {
	p := newTPMPair(t)
	carol, dave := p.bob.guest("carol", "call"), p.bob.guest("dave", "call")
	unsigned := func(c *caller) *request {
		req := c.request(http.MethodGet, "/", "")
		req.header.Set(field.TCT, c.tct.Token)
		return req
	}
	p.bobs.Delay(chipDelay)

	var (
		flood   sync.WaitGroup
		enough  atomic.Bool
		limited atomic.Int64
	)
	defer flood.Wait()
	defer enough.Store(true)
	for range 40 {
		flood.Go(func() {
			for ; !enough.Load(); time.Sleep(100 * time.Millisecond) {
				if carol.send(unsigned(carol)).Header.Get(problem.Header) == string(fault.RateLimited) {
					limited.Add(1)
				}
			}
		})
	}
	eventually(t, "a full line", func() bool { return limited.Load() > 0 })

	p.alice.get("http://bob/").echo()
	req := unsigned(dave)
	challenged := dave.send(req)
	challenged.refused(fault.PoPRequired)
	req.header.Set(field.PoPResponse, must(handshake.AnswerChallenge(challenged.Header.Get(field.PoPChallenge), dave.tct, dave.root, false, p.now(), rand.Reader)))
	dave.send(req).echo()
}

func TestTPMAnswersChallenges(t *testing.T) {
	p := newTPMPair(t)
	// Without its signature, a call is as one to a peer that reads none.
	listener := p.bob.stranger()
	unsigning := httptest.NewServer(&httputil.ReverseProxy{Transport: listener.wire, Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(listener.listener.URL("/"))
		for _, name := range []string{"Signature", "Signature-Input", "Signature-Key"} {
			r.Out.Header.Del(name)
		}
	}})
	defer unsigning.Close()
	p.alice.put(localapi.Peer{Name: "bob", AID: p.bob.AID, Endpoints: []string{unsigning.URL}})
	p.settle()
	p.alice.get("http://bob/").echo()

	before := p.signatures()
	p.alice.get("http://bob/").echo()
	assert.Equal(t, before+3, p.signatures(), "the challenge, the proof and its envelope")
}

// BenchmarkTPMCalls reports the rate of calls between two slow TPMs, as a
// multiple of the rate between two keys in files.
func BenchmarkTPMCalls(b *testing.B) {
	chips := newTPMPair(b)
	files := pair{alice: chips.node("alice").start(), bob: chips.node("bob").serving(chips.agent.URL).start()}
	files.alice.pin(files.bob)
	files.bob.pin(files.alice, "call")
	chips.slowDown()
	call := func(p pair) time.Duration {
		start := time.Now()
		require.Equal(b, http.StatusOK, p.alice.get("http://bob/").Status)
		return time.Since(start)
	}
	call(files)
	first := call(chips.pair)
	var inFiles, inChips time.Duration
	for b.Loop() {
		inFiles, inChips = inFiles+call(files), inChips+call(chips.pair)
	}
	b.ReportMetric(float64(inChips.Nanoseconds())/float64(b.N), "ns/op")
	b.ReportMetric(float64(inFiles)/float64(inChips), "x-file-rate")
	b.ReportMetric(first.Seconds(), "s-first-call")
}
