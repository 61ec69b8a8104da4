package oidc

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/jwks"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/jws"
)

const (
	// refreshEvery is the longest time for which a withdrawn key is still accepted, if its provider answers.
	refreshEvery = 10 * time.Minute
	// A provider that is down is asked every retryEvery, and its last keys are used for maxOutage.
	retryEvery = 5 * time.Second
	maxOutage  = 24 * time.Hour
	// keyWait and mintTimeout together are within the ten seconds that a peer waits.
	keyWait = 3 * time.Second
)

// Issuers caches the keys of the trust anchors. It is safe for concurrent use.
type Issuers struct {
	network fetch.Network
	now     func() time.Time
	life    context.Context
	cache   *jwks.Cache[keySource, *issuerKeys]
}

// A keySource says where an issuer's keys are. When it changes, the old keys are not used.
type keySource struct{ issuer, discoveryURL, jwksURI string }

func sourceOf(a *config.Anchor) keySource { return keySource{a.Issuer, a.DiscoveryURL, a.JWKSURI} }

// issuerKeys holds the keys from the last successful fetch, and the error of the last attempt.
type issuerKeys struct {
	set     jwks.KeySet
	fetched time.Time
	life    time.Duration
	err     error
}

// at returns the keys, or nil if they have expired.
func (k *issuerKeys) at(now time.Time) jwks.KeySet {
	if k == nil || now.Sub(k.fetched).Abs() >= k.life {
		return nil
	}
	return k.set
}

// NewIssuers returns an empty cache, which fetches nothing once life has ended.
func NewIssuers(life context.Context, network fetch.Network, now func() time.Time) *Issuers {
	r := &Issuers{network: network, life: life, now: now}
	r.cache = jwks.NewCache(math.MaxInt, now, r.load) // Refresh keeps it to the configured anchors
	return r
}

// load fetches an issuer's keys. If that fails, it keeps the last keys and stores the error beside them.
func (r *Issuers) load(s *trust.Snapshot, from keySource, now time.Time) (*issuerKeys, time.Time, error) {
	anchor := &config.Anchor{Issuer: from.issuer, DiscoveryURL: from.discoveryURL, JWKSURI: from.jwksURI}
	if configured := s.Anchor(from.issuer); configured != nil {
		anchor.Aliases = configured.Aliases
	}
	set, life, err := provider{r.network, s.Config, anchor}.keys(r.life, now)
	keys, interval := issuerKeys{set, r.now().Round(0), life, err}, retryEvery
	if err == nil {
		interval = min(max(life/2, retryEvery), refreshEvery)
	}
	// A provider that publishes a set with no keys has withdrawn them all.
	if last := r.cache.Last(from); last != nil && err != nil && !errors.Is(err, jwks.ErrNoKeys) {
		keys = issuerKeys{last.set, last.fetched, last.life, err}
	}
	return &keys, now.Add(2 * interval), nil // the cache renews an entry at half its life
}

// held returns the keys that we have for an anchor, without waiting, and starts
// a fetch if one is due. It returns nil until the first fetch has ended.
func (r *Issuers) held(s *trust.Snapshot, anchor *config.Anchor) *issuerKeys {
	if anchor.Keys != nil {
		return &issuerKeys{set: jwks.Configured(anchor), fetched: r.now(), life: maxOutage}
	}
	_, _ = r.cache.Entry(s, sourceOf(anchor)).Get(cache.NoWaiting)
	return r.cache.Last(sourceOf(anchor))
}

// Verify checks that proof is a valid token for the claimed identity, bound to the message
// that b names. The claims are checked before the signature, so that junk causes no fetch.
func (r *Issuers) Verify(ctx context.Context, s *trust.Snapshot, proof string, claimed identity.Hint, b identity.Binding) error {
	anchor := s.Anchor(claimed.Issuer)
	if anchor == nil {
		return fault.IncompatibleTrustAnchors.Errorf("the issuer %.128q is not a trust anchor", claimed.Issuer)
	}
	token, c, err := parse(proof)
	if err == nil {
		err = c.check(anchor, claimed.Subject, bindingsOf(b), r.now())
	}
	if err != nil {
		return fault.IdentityFailed.Errorf("%w", err).WithRemedy("Compare the peer's `oidc` settings with this side's `trust_anchors`.")
	}
	return r.checkSignature(ctx, s, anchor, token)
}

func (r *Issuers) checkSignature(ctx context.Context, s *trust.Snapshot, anchor *config.Anchor, token *jws.Token) error {
	tried := r.held(s, anchor)
	if tried.at(r.now()).Verifies(token) {
		return nil
	}
	if anchor.Keys == nil {
		// The provider may have a new key, even under an old ID.
		ctx, cancel := context.WithTimeout(ctx, keyWait)
		defer cancel()
		signed := func(k *issuerKeys) bool { return k != tried && k.at(r.now()).Verifies(token) }
		if _, found, _ := r.cache.Find(ctx, s, sourceOf(anchor), signed, func() error { return nil }); found {
			return nil
		}
	}
	keys := r.held(s, anchor).at(r.now())
	if keys == nil {
		return fault.KeyResolutionFailed.Errorf("we have no keys of %s; `parley status` says why", anchor.Issuer)
	}
	return fault.IdentityFailed.Errorf("the token, with kid %.64q, is not signed by any of the %d keys of %s", token.Header.Kid, len(keys), anchor.Issuer)
}

// A State says how many keys we have for an issuer.
type State struct {
	Issuer string
	Keys   int
	// Err is the error of the last fetch.
	Err error
}

// Refresh starts each fetch that is due, without waiting for any, and forgets
// the issuers that are no longer trust anchors.
func (r *Issuers) Refresh(s *trust.Snapshot) (states []State) {
	for _, anchor := range s.Anchors() {
		state := State{Issuer: anchor.Issuer}
		if keys := r.held(s, anchor); keys != nil {
			state.Keys, state.Err = len(keys.at(r.now())), keys.err
		}
		if state.Keys == 0 && state.Err == nil {
			state.Err = errors.New("its keys are being fetched")
		}
		states = append(states, state)
	}
	r.cache.Drop(func(from keySource, _ *cache.Expiring[*issuerKeys]) bool {
		anchor := s.Anchor(from.issuer)
		return anchor == nil || anchor.Keys != nil || sourceOf(anchor) != from
	})
	return states
}
