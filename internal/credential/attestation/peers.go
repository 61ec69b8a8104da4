package attestation

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/tier"
	"github.com/parley-agents/parley/keys"
)

// reportWait is how long to wait for a tier that is only reported, and decides nothing.
const reportWait = time.Second

// A Claim is the attestation that a peer presented in a handshake.
type Claim struct {
	Subject identity.AID
	// Envelope is nil if the peer presented none.
	Envelope []byte
	// TCT is the id of the TCT that the handshake issued, and Expires is its expiry.
	TCT     string
	Expires time.Time
}

// Peers holds the claim from each peer's latest handshake. A claim is kept after its
// TCT expires, because an open call may outlive the TCT. It is safe for concurrent
// use, but the caller must not run Set and Keep at the same time.
type Peers struct {
	verifier *Verifier
	changed  func(identity.AID, attest.Result)

	mu    sync.RWMutex
	byKey map[keys.PublicKey]checkedClaim
}

type checkedClaim struct {
	Claim
	under   *verdicts
	verdict *cache.Expiring[attest.Result]
	last    *atomic.Pointer[attest.Result]
}

// NewPeers returns an empty Peers, which calls changed whenever a verdict differs from the one before.
func NewPeers(verifier *Verifier, changed func(identity.AID, attest.Result)) *Peers {
	return &Peers{verifier: verifier, changed: changed, byKey: map[keys.PublicKey]checkedClaim{}}
}

func (p *Peers) get(key keys.PublicKey) (checkedClaim, bool) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	c, ok := p.byKey[key]
	return c, ok
}

func (p *Peers) all() []checkedClaim {
	p.mu.RLock()
	defer p.mu.RUnlock()
	return slices.Collect(maps.Values(p.byKey))
}

// Get returns the claim for a key, or the zero Claim.
func (p *Peers) Get(key keys.PublicKey) Claim {
	c, _ := p.get(key)
	return c.Claim
}

// Set replaces a peer's claim. The verdict is kept if the envelope and the settings
// are the same. Otherwise a new one is made when it is first asked for.
func (p *Peers) Set(claim Claim) {
	key, under := claim.Subject.Key(), p.verifier.current()
	p.mu.Lock()
	defer p.mu.Unlock()
	if claim.Envelope == nil {
		delete(p.byKey, key)
		return
	}
	c := p.byKey[key]
	if c.under != under || c.Subject != claim.Subject || !bytes.Equal(c.Envelope, claim.Envelope) {
		last := new(atomic.Pointer[attest.Result])
		c.under, c.last = under, last
		c.verdict = cache.NewExpiring(p.verifier.now, func(time.Time) (attest.Result, time.Time, error) {
			result := under.Verify(context.Background(), claim.Envelope, attest.Binding{Key: key, Issuer: claim.Subject.String()})
			if was := last.Swap(&result); was == nil || was.Outcome != result.Outcome || was.Revocation != result.Revocation {
				p.changed(claim.Subject, result)
			}
			return result, result.Until, nil
		})
	}
	c.Claim = claim
	p.byKey[key] = c
}

// Keep drops the claims that are not wanted, and applies changed settings to the others.
func (p *Peers) Keep(wanted func(Claim) bool) {
	for _, c := range p.all() {
		if !wanted(c.Claim) {
			c.Envelope = nil
		}
		p.Set(c.Claim)
	}
}

// Tier returns the tier of a peer that has proved its root key. It waits only if the
// tier may be hardware and the verdict has expired. If no verdict comes in time, it returns "".
func (p *Peers) Tier(ctx context.Context, key keys.PublicKey) string {
	c, ok := p.get(key)
	if !ok {
		return tier.OperatorAttested
	}
	result, err := c.verdict.Get(cache.NoWaiting)
	if last := c.last.Load(); err != nil && (last == nil || last.Outcome == attest.Verified) {
		ctx, cancel := context.WithTimeout(ctx, maxWait)
		defer cancel()
		if result, err = c.verdict.Get(ctx); err != nil {
			return ""
		}
	}
	if result.Outcome != attest.Verified {
		return tier.OperatorAttested
	}
	return tier.Hardware
}

// ReportedTier is Tier with a short wait, for a handshake's reply and for `parley ping`.
func (p *Peers) ReportedTier(ctx context.Context, key keys.PublicKey) string {
	ctx, cancel := context.WithTimeout(ctx, reportWait)
	defer cancel()
	return p.Tier(ctx, key)
}

// Renew starts the checks that are due for peers with an unexpired TCT, so that no call waits for one.
func (p *Peers) Renew() {
	for _, c := range p.all() {
		if p.verifier.now().Before(c.Expires) {
			_, _ = c.verdict.Get(cache.NoWaiting)
		}
	}
}
