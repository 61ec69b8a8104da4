package outbound

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/internal/wire/rootcert"
	"github.com/parley-agents/parley/manifest"
)

// A key is looked for anew when another answers, so its life only needs to be long.
const boundLife = 30 * 24 * time.Hour

// bind finds the key that answers for an OIDC peer, and returns a link that is
// pinned to it. That link carries nothing but a handshake until the handshake has
// shown the key to be the peer's.
func (l *link) bind(now time.Time) (*link, time.Time, error) {
	ctx, cancel := context.WithTimeout(l.client.life, replyTimeout)
	defer cancel()
	peer := *l.peer
	aid, err := l.publishedAID(ctx)
	other, selfVouched := errors.AsType[*rootcert.OtherKeyError](err)
	if selfVouched && !peer.Entry.MutualAuth {
		aid = other.AID
	} else if err != nil {
		return nil, now, l.failedAt("manifest", err)
	}
	peer.AID, peer.Entry.AID, peer.Entry.NoFollow = aid, aid.String(), true
	bound := l.client.newLink(&peer, l.roots)
	bound.unproved = selfVouched
	return bound, now.Add(boundLife), nil
}

// stillVouched reports whether an OIDC peer is trusted for all that it was when l was made.
func (l *link) stillVouched(s *trust.Snapshot) bool {
	was, is := l.peer, s.Named(l.peer.Entry.Name)
	return was.Anchor != nil && is != nil && is.Entry.Issuer == was.Entry.Issuer &&
		(was.Anchor.UnsafeReplayableAudience == "" || was.Anchor.UnsafeReplayableAudience == is.Anchor.UnsafeReplayableAudience) &&
		!slices.ContainsFunc(was.Entry.Subjects(), func(subject string) bool { return !slices.Contains(is.Entry.Subjects(), subject) })
}

func (l *link) publishedAID(ctx context.Context) (aid identity.AID, err error) {
	resp, err := l.open(ctx, manifest.WellKnownPath)
	if err != nil {
		return aid, undelivered(ctx, err)
	}
	document, err := fetch.Body(resp)
	if err != nil {
		return aid, fault.ManifestNotFound.Errorf("%w", err)
	}
	m, err := manifest.VerifyDocument(document, l.client.self.Now())
	if err != nil {
		return aid, err
	}
	return m.AID, nil
}

// viaBound has send use l itself, or for an OIDC peer the link to a key that it
// has proved. If another key answers, nothing was delivered, and that one is tried.
func (l *link) viaBound(ctx context.Context, send func(*link) (*http.Response, error)) (resp *http.Response, err error) {
	if l.bound == nil {
		return send(l)
	}
	for attempt := 0; ; attempt++ {
		bound, err := l.bound.Get(ctx)
		if err != nil {
			return nil, err
		}
		if _, err = bound.session.Get(ctx); err == nil {
			resp, err = send(bound)
		} else if ctx.Err() == nil {
			// A key that has proved nothing must not stand in the way of the other endpoints.
			l.paths.Demote(bound.paths)
			l.unbind(bound)
		}
		moved := errors.Is(err, fault.ServerUnverified) || errors.Is(err, fault.PeerMismatch) ||
			err == nil && resp.Header.Get(problem.Header) == string(fault.ReceiverMismatch)
		if moved {
			l.unbind(bound)
		}
		if !moved || attempt > 0 {
			return resp, err
		} else if err == nil {
			resp.Body.Close()
		}
	}
}

func (l *link) unbind(bound *link) {
	l.bound.Discard(func(b *link) bool { return b == bound })
	bound.closeIdle()
}

// current returns the link that carries l's calls.
func (l *link) current() *link {
	if l.bound != nil {
		if bound, ok := l.bound.Peek(); ok {
			return bound
		}
	}
	return l
}

func (l *link) closeIdle() {
	l.paths.CloseIdleConnections()
	l.current().paths.CloseIdleConnections()
}

// rebind returns the link for a fresh handshake.
func (l *link) rebind(ctx context.Context) (*link, error) {
	if l.bound == nil {
		return l, nil
	}
	l.closeIdle()
	l.bound.Reset()
	return l.bound.Get(ctx)
}

// restrict lets only the peer that we called answer, and keeps from one that is
// not yet authenticated a token that it could present as its own.
func (h *initiator) restrict(cfg *handshake.Config) {
	me, policy := h.client.self, cfg.Policy
	cfg.Policy = func(p handshake.Peer) ([]string, bool) {
		allow, trusted := policy(p)
		peer := me.Trust.Load().Identified(p)
		if trusted = trusted && peer != nil && peer.Entry.Name == h.peer.Entry.Name; !trusted && h.peer.Anchor != nil {
			h.misfit = misfit(p, h.peer)
		}
		return allow, trusted
	}
	if cfg.OIDC == nil {
		return
	}
	mint := cfg.OIDC.Token
	cfg.OIDC.Token = func(b identity.Binding) (token string, err error) {
		if own := me.Trust.Load().Config.OIDC; h.unproved && (own == nil || own.UnsafeTokenFile != "") {
			h.noToken = fault.TokenUnavailable.Errorf("the token in unsafe_token_file goes only to a receiver that is already authenticated").
				WithRemedy("Pin the receiver by its AID, or give it a certificate that `ca` trusts.")
			return "", h.noToken
		}
		token, h.noToken = mint(b)
		h.sentToken = h.noToken == nil
		return token, h.noToken
	}
}

func misfit(presented handshake.Peer, expected *trust.Peer) error {
	e := expected.Entry
	if presented.Issuer == "" {
		return fault.IdentityFailed.Errorf("it presented only its key, %s; expected a token of %s", presented.AID, e.Issuer).
			WithRemedy("It needs `oidc` settings for that issuer, and a provider that answers. Its `parley status` shows both.")
	}
	return fault.IdentityFailed.Errorf("it presented %.255q of %s; expected %q of %s", presented.Subject, presented.Issuer, e.Subjects(), e.Issuer).
		WithRemedy("Check the endpoint, or add the subject with `parley peer add --issuer --subject`.")
}

// tokenRefused are the answers to a token after which our key may still do. A
// refusal comes as a rate limit from an address that has had too many.
var tokenRefused = []fault.Code{fault.IdentityFailed, fault.KeyResolutionFailed, fault.IncompatibleTrustAnchors, fault.RateLimited}

// greet sends our hello. If the peer refuses our token it may yet have pinned our
// key, so a provider's fault stops no pinned peer.
func (h *initiator) greet(ctx context.Context, cfg handshake.Config, peer *manifest.Manifest) (*handshake.Initiator, *handshake.Envelope, error) {
	h.noToken, h.sentToken, h.misfit = nil, false, nil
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
