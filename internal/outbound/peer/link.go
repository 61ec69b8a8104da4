package peer

import (
	"context"
	"crypto/x509"
	"errors"
	"net/http"
	"reflect"
	"slices"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/outbound/sign"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/a2a"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/problem"
)

const (
	// cardLife is how long a check of a peer's A2A card counts.
	cardLife = 5 * time.Minute
	// reattestEvery is the least time between two handshakes that a refusal of our tier causes.
	reattestEvery = 10 * time.Second
)

// A Link is our state for one peer: its connections, and the TCTs that it gave us.
// It is safe for concurrent use.
type Link struct {
	*connection
	roots *x509.CertPool
	// attestation is ours when the link was made. A different one needs a new handshake.
	attestation string
	session     *cache.Expiring[*Session]
	// redeemed has the TCTs that the peer gave us for delegations.
	redeemed    cache.Group[string, *handshake.TCT]
	cardChecked *cache.Expiring[struct{}]
	// oidc is set for a peer that is known by an OIDC identity and not by a key.
	oidc *oidcPeer
	// unproved marks a link to a key that claims to be an OIDC peer's, on a self-signed certificate.
	unproved bool
}

func newLink(c *Client, peer *trust.Peer, roots *x509.CertPool, unproved bool) *Link {
	l := &Link{
		connection: newConnection(c, peer, roots), roots: roots, attestation: c.Keys.Load().LastAttestation(), unproved: unproved,
		redeemed: cache.NewGroup[string, *handshake.TCT](maxRedeemed, c.Now),
	}
	l.session = cache.NewExpiring(c.Now, func(time.Time) (*Session, time.Time, error) { return (&initiator{link: l}).shakeHands() })
	l.cardChecked = cache.NewExpiring(c.Now, l.checkCard)
	if peer.Entry.Issuer != "" && peer.AID.IsZero() {
		l.oidc = newOIDCPeer(l)
	}
	return l
}

// Peer returns the peer as it was when the link was made. For an OIDC peer, its
// AID is that of the key which answers for it now.
func (l *Link) Peer() *trust.Peer { return l.current().peer }

// current returns the link that carries l's calls.
func (l *Link) current() *Link {
	if l.oidc != nil {
		if pinned, ok := l.oidc.pinned.Peek(); ok {
			return pinned
		}
	}
	return l
}

// withKey calls send with l, or for an OIDC peer with the link to a key that it has proved.
func (l *Link) withKey(ctx context.Context, send func(*Link) (*http.Response, error)) (*http.Response, error) {
	if l.oidc != nil {
		return l.oidc.send(ctx, send)
	}
	return send(l)
}

func (l *Link) closeIdle() {
	l.paths.CloseIdleConnections()
	l.current().paths.CloseIdleConnections()
}

// upToDate reports whether l was made for the peer as it is now.
func (l *Link) upToDate(s *trust.Snapshot) bool {
	peer := s.ByName(l.peer.Entry.Name)
	return peer != nil && peer.AID == l.peer.AID && peer.AIP == l.peer.AIP && peer.Entry.NoFollow == l.peer.Entry.NoFollow &&
		reflect.DeepEqual(peer.Anchor, l.peer.Anchor) && slices.Equal(peer.Entry.Subjects(), l.peer.Entry.Subjects()) &&
		s.Config.Roots == l.roots && l.attestation == l.client.Keys.Load().LastAttestation() && peer.Version() == l.peer.Version() &&
		slices.Equal(peer.Entry.Endpoints, l.peer.Entry.Endpoints) &&
		peer.Entry.UnsafeBarePoP == l.peer.Entry.UnsafeBarePoP && peer.Entry.MutualAuth == l.peer.Entry.MutualAuth
}

// Check reports why an open call to the peer should end under a new Snapshot.
func (l *Link) Check(s *trust.Snapshot) error {
	if s.PinnedOrFormer(l.peer.AID.Key()) == nil && s.ByAIP(l.peer.AIP) == nil && !keepsSubjects(l.peer, s) && !l.upToDate(s) {
		return fault.NoSuchPeer.Errorf("%s is no longer a peer", l.peer.Entry.Name)
	}
	return nil
}

// Owns reports whether the peer answers at an origin.
func (l *Link) Owns(o origin.Origin) bool {
	if o.Authority == l.peer.Entry.Name || slices.Contains(l.peer.Endpoints, o) {
		return true
	}
	session, ok := l.current().session.Peek()
	return ok && session.published == o
}

// Send makes a call. If the peer refuses it for a tier that a new handshake may
// raise, the call has reached no agent, so it is made once more.
func (l *Link) Send(ctx context.Context, call *sign.Call) (*http.Response, error) {
	return l.withKey(ctx, func(l *Link) (*http.Response, error) {
		before, _ := l.session.Peek()
		resp, err := l.sendOnce(ctx, call)
		if err != nil || !l.reattest(ctx, resp, before) {
			return resp, err
		}
		resp.Body.Close()
		return l.sendOnce(ctx, call)
	})
}

func (l *Link) sendOnce(ctx context.Context, call *sign.Call) (*http.Response, error) {
	if call.Token != "" || l.peer.AID.IsZero() {
		return l.sendSigned(ctx, call)
	}
	return sendRenewing(ctx, call, func() (*Link, *handshake.TCT, func(), error) {
		l, session, err := l.currentSession(ctx)
		if err != nil {
			return nil, nil, nil, err
		}
		return l, session.Held, func() { l.session.Discard(func(s *Session) bool { return s == session }) }, nil
	})
}

// outdatedTCT lists the refusals that a new TCT either cures or explains.
var outdatedTCT = []fault.Code{
	fault.TCTExpired, fault.TCTRevoked, fault.TCTSignatureInvalid, fault.TCTExpiresAfterManifest,
	fault.GrantsOutdated, fault.PeerUnknown, fault.UnknownVersion,
	fault.SignerMismatch, fault.TokenAlgMismatch, // one side has rotated its key
}

// sendRenewing makes a call under the TCT that get returns. If the peer refuses the TCT,
// the call has reached no agent, so the TCT is discarded and the call is made once more.
func sendRenewing(ctx context.Context, call *sign.Call, get func() (_ *Link, _ *handshake.TCT, discard func(), _ error)) (*http.Response, error) {
	for repeated := false; ; repeated = true {
		l, held, discard, err := get()
		if err != nil {
			return nil, err
		}
		resp, err := l.sendWithTCT(ctx, call, held)
		if err != nil || repeated {
			return resp, err
		}
		switch code := l.refusalCode(resp); {
		case slices.Contains(outdatedTCT, code):
			discard()
		case code == fault.ReplayDetected && proxy.Repeatable(call.Method):
			// A transport or a proxy may have repeated the call, signature and all, after a connection broke.
		default:
			return resp, nil
		}
		resp.Body.Close()
	}
}

// currentSession returns a session and the link that has it. That is a new link
// if the peer turns out to have rotated its key.
func (l *Link) currentSession(ctx context.Context) (*Link, *Session, error) {
	session, err := l.session.Get(ctx)
	if !errors.Is(err, errRotated) {
		return l, session, err
	}
	if l, err = l.client.Link(l.client.Trust.Load(), l.peer.Entry.Name); err != nil {
		return nil, nil, err
	}
	session, err = l.session.Get(ctx)
	return l, session, err
}

// reattest reports whether a call that was refused for our tier is worth making
// again, because a handshake has since shown the peer our attestation. before
// is the session from before the call, if there was one.
func (l *Link) reattest(ctx context.Context, resp *http.Response, before *Session) bool {
	if resp.StatusCode != http.StatusForbidden || resp.Header.Get(problem.Header) != string(fault.AttributionRequired) ||
		l.peer.AID.IsZero() || l.client.Keys.Load().ReadAttestation() == "" {
		return false
	}
	if session, _ := l.session.Peek(); session == before {
		l.session.Renew(ctx, reattestEvery)
	}
	session, ok := l.session.Peek()
	return ok && session != before
}

func (l *Link) fetch(ctx context.Context, target string) ([]byte, error) {
	resp, err := l.withKey(ctx, func(l *Link) (*http.Response, error) { return l.get(ctx, target) })
	if err != nil {
		return nil, err
	}
	return fetch.Body(resp)
}

// CheckCard fails unless the peer's A2A card names the AIP identity that is pinned for it.
func (l *Link) CheckCard(ctx context.Context) error {
	_, err := l.cardChecked.Get(ctx)
	return err
}

// checkCard needs no signature on the card, which comes over a proved connection.
func (l *Link) checkCard(now time.Time) (struct{}, time.Time, error) {
	ctx, cancel := context.WithTimeout(l.client.Life, fetch.Timeout)
	defer cancel()
	var named identity.AIP
	card, err := l.fetch(ctx, a2a.CardPath)
	if err == nil {
		named, err = a2a.CardIdentity(card)
	}
	switch code := fault.CodeOf(err); {
	case code == fault.Unreachable || code == fault.ServerUnverified:
		err = l.failedAt("card", err)
	case err != nil:
		err = l.failedAt("card", fault.CardInvalid.Errorf("%s: %w", a2a.CardPath, err))
	case named != l.peer.AIP:
		err = l.failedAt("card", fault.CardInvalid.Errorf("its card names %q, and it is pinned as %s", named, l.peer.AIP).
			WithRemedy("Run the whole line that the peer's `parley id` prints, with --aip."))
	}
	return struct{}{}, now.Add(cardLife), err
}
