// Package attestation checks whether a key is in hardware, or is certified by a CA, and
// caches each verdict until it expires. Package attest reads the formats.
//
// Start with [Verifier.Envelope] for a signer, and with [Peers.Tier] for a peer.
package attestation

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/wire/attest"
)

const (
	// maxWait is how long a call waits for a CA's revocation data.
	maxWait = 8 * time.Second

	maxEnvelopes, maxChains = 4096, 512
)

// A Verifier checks attestations under the settings in force. It is safe for concurrent use.
type Verifier struct {
	life     context.Context
	settings func() *config.Config
	network  fetch.Network
	now      func() time.Time

	mu     sync.Mutex
	config *config.Config
	cached *verdicts
}

// verdicts are the results under one version of the attestation settings.
type verdicts struct {
	*attest.Verifier
	envelopes cache.Group[envelopeKey, attest.Result]
	chains    cache.Group[*x509.Certificate, attest.Result]
}

type envelopeKey struct {
	digest  [sha256.Size]byte
	binding attest.Binding
}

// NewVerifier returns a Verifier that fetches revocation data until life ends.
func NewVerifier(life context.Context, settings func() *config.Config, network fetch.Network, now func() time.Time) *Verifier {
	return &Verifier{life: life, settings: settings, network: network, now: now}
}

// current drops every verdict and all revocation data if the attestation settings have
// changed. Other reloads keep them, so that adding a peer while a CA is down lowers no tier.
func (v *Verifier) current() *verdicts {
	v.mu.Lock()
	defer v.mu.Unlock()
	cfg := v.settings()
	if cfg != v.config && (v.config == nil || !cfg.AttestsLike(v.config)) {
		v.cached = &verdicts{
			attest.NewVerifier(cfg.Attestation.Policy(), v.now, func(url string, ocspRequest []byte) ([]byte, error) {
				return v.network.Revocation(v.life, cfg.FetchPolicy(), url, ocspRequest)
			}),
			cache.NewGroup[envelopeKey, attest.Result](maxEnvelopes, v.now),
			cache.NewGroup[*x509.Certificate, attest.Result](maxChains, v.now),
		}
	}
	v.config = cfg
	return v.cached
}

// Envelope returns the verdict on the attestation in an agent token. It fails only if ctx ends first.
func (v *Verifier) Envelope(ctx context.Context, envelope []byte, b attest.Binding) (attest.Result, error) {
	c := v.current()
	verify := func(ctx context.Context) attest.Result { return c.Verify(ctx, envelope, b) }
	return c.envelopes.Of(envelopeKey{sha256.Sum256(envelope), b}, withinMaxWait(verify)).Get(ctx)
}

// Chain returns the verdict on a signer's certificates. It fails only if ctx ends first.
// The verdict is cached for this parsed copy of the leaf, and not for its bytes,
// because anyone could serve the same leaf with a broken chain.
func (v *Verifier) Chain(ctx context.Context, chain []*x509.Certificate) (attest.Result, error) {
	c := v.current()
	verify := func(ctx context.Context) attest.Result { return c.VerifySigner(ctx, chain) }
	return c.chains.Of(chain[0], withinMaxWait(verify)).Get(ctx)
}

func withinMaxWait(verify func(context.Context) attest.Result) cache.Maker[attest.Result] {
	return func(time.Time) (attest.Result, time.Time, error) {
		ctx, cancel := context.WithTimeout(context.Background(), maxWait)
		defer cancel()
		result := verify(ctx)
		return result, result.Until, nil
	}
}
