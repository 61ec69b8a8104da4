// Package sigkey finds the key that made an HTTP signature, and verifies the
// token, key set or certificate that says whose key it is.
//
// Start with [Resolver.Resolve]. Verified tokens are cached, so a token that
// was seen before costs no signature check.
package sigkey

import (
	"context"
	"errors"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/attestation"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/keys"
)

// The tokens of unknown signers have a cache of their own, so that they cannot evict a peer's.
const (
	peerTokens    = 16384
	unknownTokens = 1024
	// An unknown signer's token is not cached if it is larger than this, which is far above the usual size.
	maxUnknownTokenSize = 4 << 10
)

// ThumbprintURN is the identity of a signer that is known by its key alone.
func ThumbprintURN(key keys.PublicKey) string { return "urn:jkt:sha-256:" + key.Thumbprint() }

// A Key is a signer. It is shared, and never changed.
type Key struct {
	Scheme string
	// ID is the stable identity: a thumbprint URN, or the URL of a key set.
	ID string
	// Identity is the durable key. Verifier is for the key that signs requests,
	// which is another under jkt-jwt.
	Identity   keys.PublicKey
	Thumbprint string
	Verifier   *keys.Verifier
	// Issuer and Subject are set only if the issuer's own key signed them. Under
	// x509 there is no Issuer, and Subject is the name that the CA certified.
	Issuer, Subject string
	// Token is set for an agent token.
	Token *AgentToken

	// expires is when the key may be removed from the cache.
	expires time.Time
}

func newKey(scheme string, identity, signing keys.PublicKey) *Key {
	return &Key{Scheme: scheme, ID: ThumbprintURN(identity), Identity: identity, Thumbprint: identity.Thumbprint(), Verifier: signing.Verifier()}
}

// A Query is a request's claim to a key.
type Query struct {
	Trust     *trust.Snapshot
	Signature *httpsig.Signature
	Member    *httpsig.Key
	// Expected is a key that other evidence says is a peer's.
	Expected keys.PublicKey
	// Failed is the thumbprint of a published key that did not verify the request, and may have been replaced.
	Failed string
	// MayFetch is the rate limit on the fetches that unknown signers cause.
	MayFetch func() bool
}

// A Resolver is safe for concurrent use.
type Resolver struct {
	now            func() time.Time
	peers, unknown *cache.Cache[cache.Digest, *Key]
	sets           *keySets
	certificates   *attestation.Verifier
}

// NewResolver returns a resolver that fetches through network.
func NewResolver(network fetch.Network, certificates *attestation.Verifier, now func() time.Time) *Resolver {
	return &Resolver{
		now: now, certificates: certificates, sets: newKeySets(network, now),
		peers: cache.New[cache.Digest, *Key](peerTokens), unknown: cache.New[cache.Digest, *Key](unknownTokens),
	}
}

// Resolve returns the key that q names. The caller must still verify the request's signature with it.
func (r *Resolver) Resolve(ctx context.Context, q Query) (*Key, error) {
	switch q.Member.Scheme {
	case httpsig.SchemeHWK:
		return bound(q, q.Member.Public)
	case httpsig.SchemeJKTJWT:
		return r.delegated(q)
	case httpsig.SchemeJWT:
		return r.agent(ctx, q)
	case httpsig.SchemeJWKSURI, httpsig.SchemeWebBotAuth:
		return r.published(ctx, q)
	case httpsig.SchemeX509:
		return r.certified(ctx, q)
	}
	return nil, fault.UnsupportedScheme.Errorf("the scheme %s is not supported", q.Member.Scheme)
}

// bound returns the Key for a public key. An RSA key that names no algorithm gets the signature's.
func bound(q Query, key keys.PublicKey) (*Key, error) {
	key, err := q.Signature.Bind(key)
	if err != nil {
		return nil, err
	}
	return newKey(q.Member.Scheme, key, key), nil
}

func (r *Resolver) remembered(q Query) *Key {
	digest := cache.DigestOf(q.Member.JWT)
	key, ok := r.peers.Get(digest)
	if !ok {
		key, ok = r.unknown.Get(digest)
	}
	if !ok || key.Scheme != q.Member.Scheme {
		return nil
	}
	return key
}

func (r *Resolver) remember(q Query, key *Key) {
	into := r.unknown
	// Any issuer can name a peer's key in a token, so what counts is who signed it.
	if key.Issuer != "" && q.Trust.NamesSigner(key.Issuer) ||
		key.Issuer == "" && (key.Identity == q.Expected || q.Trust.Pinned(key.Identity) != nil || key.Peer(q.Trust) != nil) {
		into = r.peers
	} else if len(q.Member.JWT) > maxUnknownTokenSize {
		return
	}
	into.Put(cache.DigestOf(q.Member.JWT), key)
}

func (r *Resolver) delegated(q Query) (*Key, error) {
	now := r.now()
	if key := r.remembered(q); key != nil && now.Before(key.expires) {
		return key, nil
	}
	token, err := httpsig.ParseJKTJWT(q.Member.JWT)
	if err != nil {
		return nil, err
	}
	if err := token.CheckTime(now, time.Duration(q.Trust.Config.ClockSkew)); err != nil {
		return nil, err
	}
	if err := token.Verify(); err != nil {
		return nil, err
	}
	key := newKey(httpsig.SchemeJKTJWT, token.Identity, token.Key)
	key.expires = token.ExpiresAt
	r.remember(q, key)
	return key, nil
}

// Expires returns when the JWT that names k stops being accepted, or zero if no JWT names it.
func (k *Key) Expires(cfg *config.Config) time.Time {
	switch k.Scheme {
	case httpsig.SchemeJKTJWT:
		return k.expires.Add(time.Duration(cfg.ClockSkew))
	case httpsig.SchemeJWT:
		return k.Token.end(cfg, k.Issuer != "")
	}
	return time.Time{}
}

// Withdrawn returns an error if a key that q once resolved to is no longer valid, because
// it is no longer published or its certificate is no longer trusted. It returns nil if ctx
// ends before that is known. It also returns an error if the rate limit prevents the
// fetch, because a caller could otherwise exhaust the limit to hide a withdrawal.
func (r *Resolver) Withdrawn(ctx context.Context, q Query, key *Key) (err error) {
	switch key.Scheme {
	case httpsig.SchemeHWK, httpsig.SchemeJKTJWT: // nobody publishes these keys, so nobody can withdraw them
	case httpsig.SchemeJWT:
		if key.Issuer != "" {
			err = r.checkIssuerKey(ctx, q, key.Token)
		}
	default:
		var current *Key
		current, err = r.Resolve(ctx, q)
		if err == nil && current.Identity != key.Identity {
			err = fault.UnknownKey.Errorf("%s has replaced the key that signed", key.ID)
		}
	}
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		return nil
	}
	return err
}

// Peer returns the configured peer that k belongs to, or nil.
func (k *Key) Peer(s *trust.Snapshot) *trust.Peer {
	if peer := s.BySigner(k.Thumbprint); peer != nil {
		return peer
	}
	if k.Issuer != "" {
		return s.BySubject(k.Issuer, k.Subject)
	}
	return s.BySigner(k.ID)
}

// Sweep frees the tokens that have expired.
func (r *Resolver) Sweep() {
	now := r.now()
	expired := func(_ cache.Digest, key *Key) bool { return now.After(key.expires) }
	r.peers.Drop(expired)
	r.unknown.Drop(expired)
}
