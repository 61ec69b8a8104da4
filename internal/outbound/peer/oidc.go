package peer

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/outbound/sign"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/internal/wire/rootcert"
	"github.com/parley-agents/parley/manifest"
)

// keyLife only needs to be long, because the key is discovered again whenever another one answers.
const keyLife = 30 * 24 * time.Hour

// An oidcPeer finds the key that answers for a peer which is known by its OIDC identity.
type oidcPeer struct {
	link *Link
	// pinned is a link that is pinned to that key. It carries nothing but a handshake
	// until the handshake has shown that the key is the peer's.
	pinned *cache.Expiring[*Link]
}

func newOIDCPeer(l *Link) *oidcPeer {
	p := &oidcPeer{link: l}
	p.pinned = cache.NewExpiring(l.client.Now, p.discover)
	return p
}

func (p *oidcPeer) discover(now time.Time) (*Link, time.Time, error) {
	l, peer := p.link, *p.link.peer
	ctx, cancel := context.WithTimeout(l.client.Life, replyTimeout)
	defer cancel()
	aid, err := p.publishedAID(ctx)
	other, selfSigned := errors.AsType[*rootcert.OtherKeyError](err)
	if selfSigned && !peer.Entry.MutualAuth {
		aid = other.AID
	} else if err != nil {
		return nil, now, l.failedAt("manifest", err)
	}
	peer.AID, peer.Entry.AID, peer.Entry.NoFollow = aid, aid.String(), true
	return newLink(l.client, &peer, l.roots, selfSigned), now.Add(keyLife), nil
}

func (p *oidcPeer) publishedAID(ctx context.Context) (aid identity.AID, err error) {
	resp, err := p.link.get(ctx, manifest.WellKnownPath)
	if err != nil {
		return aid, sign.WithCode(ctx, err)
	}
	document, err := fetch.Body(resp)
	if err != nil {
		return aid, fault.ManifestNotFound.Errorf("%w", err)
	}
	m, err := manifest.VerifyDocument(document, p.link.client.Now())
	if err != nil {
		return aid, err
	}
	return m.AID, nil
}

// rediscover forgets the key, and returns a new link to whichever key answers now.
func (p *oidcPeer) rediscover(ctx context.Context) (*Link, error) {
	p.link.closeIdle()
	p.pinned.Reset()
	return p.pinned.Get(ctx)
}

// send calls request with the link to a key that the peer has proved. If another
// key answers, nothing was delivered, and that key is tried once.
func (p *oidcPeer) send(ctx context.Context, request func(*Link) (*http.Response, error)) (resp *http.Response, err error) {
	for repeated := false; ; repeated = true {
		pinned, err := p.pinned.Get(ctx)
		if err != nil {
			return nil, err
		}
		if _, err = pinned.session.Get(ctx); err == nil {
			resp, err = request(pinned)
		} else if ctx.Err() == nil {
			// A key that has proved nothing must not keep us from trying the other endpoints.
			p.link.paths.Demote(pinned.paths)
			p.forget(pinned)
		}
		keyChanged := errors.Is(err, fault.ServerUnverified) || errors.Is(err, fault.PeerMismatch) ||
			err == nil && resp.Header.Get(problem.Header) == string(fault.ReceiverMismatch)
		if keyChanged {
			p.forget(pinned)
		}
		if !keyChanged || repeated {
			return resp, err
		} else if err == nil {
			resp.Body.Close()
		}
	}
}

func (p *oidcPeer) forget(pinned *Link) {
	p.pinned.Discard(func(l *Link) bool { return l == pinned })
	pinned.closeIdle()
}

// keepsSubjects reports whether an OIDC peer is still trusted for all that it was.
func keepsSubjects(was *trust.Peer, s *trust.Snapshot) bool {
	is := s.ByName(was.Entry.Name)
	return was.Anchor != nil && is != nil && is.Entry.Issuer == was.Entry.Issuer &&
		(was.Anchor.UnsafeReplayableAudience == "" || was.Anchor.UnsafeReplayableAudience == is.Anchor.UnsafeReplayableAudience) &&
		!slices.ContainsFunc(was.Entry.Subjects(), func(subject string) bool { return !slices.Contains(is.Entry.Subjects(), subject) })
}
