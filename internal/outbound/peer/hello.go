package peer

import (
	"context"
	"slices"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/manifest"
)

// restrict lets only the peer that we called answer. It also withholds a replayable OIDC
// token from a receiver that is not yet authenticated, which could present it as its own.
func (h *initiator) restrict(cfg *handshake.Config) {
	current, policy := h.link.client.Trust, cfg.Policy
	cfg.Policy = func(p handshake.Peer) ([]string, bool) {
		allow, trusted := policy(p)
		peer := current.Load().Identified(p)
		trusted = trusted && peer != nil && peer.Entry.Name == h.link.peer.Entry.Name
		if !trusted && h.link.peer.Anchor != nil {
			h.mismatch = mismatch(p, h.link.peer)
		}
		return allow, trusted
	}
	if cfg.OIDC == nil {
		return
	}
	mint := cfg.OIDC.Token
	cfg.OIDC.Token = func(b identity.Binding) (token string, err error) {
		if own := current.Load().Config.OIDC; h.link.unproved && (own == nil || own.UnsafeTokenFile != "") {
			h.noToken = fault.TokenUnavailable.Errorf("the token in unsafe_token_file goes only to a receiver that is already authenticated").
				WithRemedy("Pin the receiver by its AID, or give it a certificate that `ca` trusts.")
			return "", h.noToken
		}
		token, h.noToken = mint(b)
		h.sentToken = h.noToken == nil
		return token, h.noToken
	}
}

func mismatch(presented handshake.Peer, expected *trust.Peer) error {
	e := expected.Entry
	if presented.Issuer == "" {
		return fault.IdentityFailed.Errorf("it presented only its key, %s; expected a token of %s", presented.AID, e.Issuer).
			WithRemedy("It needs `oidc` settings for that issuer, and a provider that answers. Its `parley status` shows both.")
	}
	return fault.IdentityFailed.Errorf("it presented %.255q of %s; expected %q of %s", presented.Subject, presented.Issuer, e.Subjects(), e.Issuer).
		WithRemedy("Check the endpoint, or add the subject with `parley peer add --issuer --subject`.")
}

// tokenRefused lists the refusals of our OIDC token after which our key may still be accepted.
// A rate limit is among them, because a peer sends that after too many failures from one address.
var tokenRefused = []fault.Code{fault.IdentityFailed, fault.KeyResolutionFailed, fault.IncompatibleTrustAnchors, fault.RateLimited}

// greet sends our hello. If the peer refuses our OIDC token, it tries again with our key,
// so that a fault at the provider does not stop a peer that has pinned us.
func (h *initiator) greet(ctx context.Context, cfg handshake.Config, peer *manifest.Manifest) (*handshake.Initiator, *handshake.Envelope, error) {
	h.noToken, h.sentToken, h.mismatch = nil, false, nil
	h.restrict(&cfg)
	machine, ack, err := h.hello(ctx, cfg, peer)
	switch code := fault.CodeOf(err); {
	case code == fault.IdentityFailed && h.noToken != nil:
		err = h.noToken
	case h.sentToken && slices.Contains(tokenRefused, code):
		cfg.OIDC = nil
		if machine, ack, errKey := h.hello(ctx, cfg, peer); errKey == nil {
			return machine, ack, nil
		}
		if code == fault.IdentityFailed {
			err = code.Errorf("it refused our token").WithRemedy("It must trust our issuer and subject, with `parley peer add --issuer --subject`. Its `parley log` shows what it expected.")
		}
	}
	return machine, ack, err
}

func (h *initiator) hello(ctx context.Context, cfg handshake.Config, peer *manifest.Manifest) (*handshake.Initiator, *handshake.Envelope, error) {
	machine, hello, err := handshake.Initiate(cfg, peer)
	if err != nil {
		return nil, nil, err
	}
	ack, err := h.post(ctx, peer, "hello", hello)
	return machine, ack, err
}
