package oidc

import (
	"bytes"
	"crypto/x509"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/oidc/oidctest"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/keys"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func seeded(seed byte) *keys.PrivateKey {
	return must(keys.FromSeed(keys.Ed25519, bytes.Repeat([]byte{seed}, 32)))
}

var (
	sender  = seeded(0)
	binding = identity.Binding{Sender: must(identity.NewAID(sender.Public())), Receiver: must(identity.NewAID(seeded(1).Public())), Nonce: [16]byte{7}}
	bound   = bindingsOf(binding)
)

// A fixture is a provider, and one side that trusts it, under a clock that stands still.
type fixture struct {
	*oidctest.Provider
	t       testing.TB
	seconds atomic.Int64
	cfg     *config.Config
	anchor  *config.Anchor
	trust   *trust.Snapshot
	issuers *Issuers
}

func newFixture(t testing.TB) *fixture {
	f := &fixture{t: t}
	f.seconds.Store(time.Now().Unix())
	f.Provider = oidctest.New(t, f.now)
	f.cfg = &config.Config{Roots: x509.NewCertPool(), TrustAnchors: []config.Anchor{{Issuer: f.Issuer}}}
	f.cfg.Roots.AppendCertsFromPEM(f.CA)
	f.anchor, f.trust = &f.cfg.TrustAnchors[0], must(trust.Build(f.cfg, nil, binding.Receiver))
	f.issuers = NewIssuers(t.Context(), fetch.Network{}, f.now)
	return f
}

func (f *fixture) now() time.Time          { return time.Unix(f.seconds.Load(), 0) }
func (f *fixture) advance(d time.Duration) { f.seconds.Add(int64(d.Seconds())) }

func (f *fixture) claims() oidctest.Claims {
	return f.Claims("alice", bound.audience, bound.nonce, bound.jkt)
}

func (f *fixture) token() string { return f.Sign(f.claims()) }

func (f *fixture) verify(token string) error {
	hint := identity.Hint{Type: identity.OIDC, Issuer: f.Issuer, Subject: "alice"}
	return f.issuers.Verify(f.t.Context(), f.trust, token, hint, binding)
}

// refresh is the daemon's timer. A fetch must be due, and refresh waits for it.
func (f *fixture) refresh() State {
	before := f.issuers.cache.Last(sourceOf(f.anchor))
	f.issuers.Refresh(f.trust)
	require.Eventually(f.t, func() bool { return f.issuers.cache.Last(sourceOf(f.anchor)) != before }, time.Minute, time.Millisecond)
	states := f.issuers.Refresh(f.trust)
	require.Len(f.t, states, 1)
	return states[0]
}
