package oidc

import (
	"context"
	"errors"
	"maps"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/jwks"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/jws"
)

const (
	// refreshEvery is the longest that a withdrawn key works while its provider answers.
	refreshEvery = 10 * time.Minute
	// maxOutage is how long the last good keys serve while it does not.
	maxOutage  = 24 * time.Hour
	retryEvery = 5 * time.Second
	// refetchEvery spaces the fetches that a token can cause.
	refetchEvery = time.Minute
	// keyWait, with mintTimeout, is within the ten seconds that a peer waits.
	keyWait = 3 * time.Second
)

// Issuers keeps the keys of the trust anchors. It is safe for concurrent use.
type Issuers struct {
	network fetch.Network
	now     func() time.Time
	life    context.Context

	mu       sync.Mutex
	byIssuer map[string]*issuer
}

// An issuer's fields are guarded by its Issuers' lock.
type issuer struct {
	anchor *config.Anchor
	keys   jwks.KeySet
	life   time.Duration // of the keys, from when they were fetched
	// err is that of the last fetch.
	err error
	// fetching is closed, and then nil, when the fetch under way has ended.
	fetching                  chan struct{}
	fetched, tried, refetched time.Time
}

// NewIssuers fetches nothing yet, and nothing once life has ended.
func NewIssuers(life context.Context, network fetch.Network, now func() time.Time) *Issuers {
	return &Issuers{network: network, life: life, now: func() time.Time { return now().Round(0) }, byIssuer: map[string]*issuer{}}
}

// Verify checks that proof vouches for the claimed identity, in the message that b names.
// All that needs no key is checked first, so that junk causes no fetch.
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
	keys, _ := r.keys(s, anchor, false)
	if keys.Verifies(token) {
		return nil
	}
	// The provider may have a new key, even under an old id.
	if _, fetching := r.keys(s, anchor, true); fetching != nil {
		select {
		case <-fetching:
		case <-time.After(keyWait):
		case <-ctx.Done():
		}
	}
	switch keys, _ = r.keys(s, anchor, false); {
	case keys == nil:
		return fault.KeyResolutionFailed.Errorf("we have no keys of %s; `parley status` says why", anchor.Issuer)
	case !keys.Verifies(token):
		return fault.IdentityFailed.Errorf("the token, with kid %.64q, is not signed by any of the %d keys of %s", token.Header.Kid, len(keys), anchor.Issuer)
	}
	return nil
}

// keys returns what may be used now, and the fetch that is under way. It begins
// one if that is due; missed says that a token found no key.
func (r *Issuers) keys(s *trust.Snapshot, anchor *config.Anchor, missed bool) (jwks.KeySet, <-chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	i, now := r.issuer(anchor), r.now()
	if anchor.Keys != nil {
		return i.keys, nil
	}
	since := func(t time.Time) time.Duration { return now.Sub(t).Abs() }
	interval := min(max(i.life/2, retryEvery), refreshEvery)
	if i.err != nil {
		interval = retryEvery
	}
	due := since(i.tried) >= interval
	if missed && i.fetching == nil && since(i.refetched) >= refetchEvery {
		due, i.refetched = true, now
	}
	if due && i.fetching == nil {
		i.fetching, i.tried = make(chan struct{}), now
		go r.fetch(s.Config, i, anchor)
	}
	if since(i.fetched) >= i.life {
		i.keys = nil
	}
	return i.keys, i.fetching
}

// issuer returns the state for an anchor, which starts anew if its source of keys has changed.
func (r *Issuers) issuer(anchor *config.Anchor) *issuer {
	i := r.byIssuer[anchor.Issuer]
	if i == nil || i.anchor != anchor && !sameSource(i.anchor, anchor) {
		i = &issuer{}
		for _, k := range anchor.Keys {
			i.keys = append(i.keys, jwks.Key{Key: k.Key})
		}
		r.byIssuer[anchor.Issuer] = i
	}
	i.anchor = anchor
	return i
}

func sameSource(a, b *config.Anchor) bool {
	return a.DiscoveryURL == b.DiscoveryURL && a.JWKSURI == b.JWKSURI && reflect.DeepEqual(a.Keys, b.Keys)
}

func (r *Issuers) fetch(cfg *config.Config, i *issuer, anchor *config.Anchor) {
	keys, life, err := provider{r.network, cfg, anchor}.keys(r.life, r.now())
	r.mu.Lock()
	defer r.mu.Unlock()
	// A set with no keys is the provider's word that it has withdrawn them all.
	if i.err = err; err == nil || errors.Is(err, jwks.ErrNoKeys) {
		i.keys, i.life, i.fetched = keys, life, r.now()
	}
	close(i.fetching)
	i.fetching = nil
}

// A State is what we have of an issuer.
type State struct {
	Issuer string
	Keys   int
	// Err is that of the last fetch.
	Err error
}

// Refresh begins each fetch that is due, and waits for none.
func (r *Issuers) Refresh(s *trust.Snapshot) (states []State) {
	for _, anchor := range s.Anchors() {
		keys, _ := r.keys(s, anchor, false)
		r.mu.Lock()
		state := State{anchor.Issuer, len(keys), r.issuer(anchor).err}
		r.mu.Unlock()
		if state.Keys == 0 && state.Err == nil {
			state.Err = errors.New("its keys are being fetched")
		}
		states = append(states, state)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.byIssuer, func(name string, _ *issuer) bool {
		return !slices.ContainsFunc(states, func(s State) bool { return s.Issuer == name })
	})
	return states
}
