package outbound

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"io"
	"net/http"
	"reflect"
	"slices"
	"sync/atomic"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/paths"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/transport"
)

// A link is the way to one peer: its connections, and the TCT that it gave us.
type link struct {
	client *Client
	peer   *trust.Peer
	roots  *x509.CertPool
	paths  *paths.Set
	// attestation is ours. With another, we need a new handshake.
	attestation string
	session     *cache.Expiring[*Session]
	// redeemed has the TCTs that it gave us for delegations.
	redeemed *cache.Cache[string, *cache.Expiring[*handshake.TCT]]
	// bound, for an OIDC peer, is the link to the key that answers for it at present.
	bound *cache.Expiring[*link]
	// unproved marks such a link whose key has only its own word until the handshake.
	unproved bool
	// card stands for a recent check of the peer's A2A card.
	card *cache.Expiring[struct{}]
	// isParley is set once the peer's Manifest has shown that it is a parley.
	isParley atomic.Bool
}

func (c *Client) link(s *trust.Snapshot, name string) (*link, error) {
	peer := s.Named(name)
	if peer == nil {
		return nil, fault.NoSuchPeer.Errorf("no peer is named %.64q", name)
	}
	if len(peer.Entry.Endpoints) == 0 {
		return nil, fault.NoEndpoint.Errorf("%s was pinned without an endpoint", name)
	}
	if len(peer.Endpoints) == 0 && c.P2P == nil {
		return nil, fault.NoEndpoint.Errorf("%s has only libp2p addresses, and no libp2p host runs here", name).
			WithRemedy("Add a `p2p` section to parley.yaml, such as `p2p: {}`, and restart the daemon.")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if l := c.links[name]; l != nil && l.fits(s) {
		return l, nil
	}
	c.links[name] = c.newLink(peer, s.Config.Roots)
	return c.links[name], nil
}

func (c *Client) newLink(peer *trust.Peer, roots *x509.CertPool) *link {
	l := &link{client: c, peer: peer, roots: roots, attestation: c.self.Current().Presented()}
	var ways []paths.Path
	proof := transport.Trust{Roots: l.roots, Now: c.self.Now}
	if !peer.Entry.MutualAuth {
		proof.Key, proof.FollowRotation = peer.AID.Key(), !peer.Entry.NoFollow
	}
	for _, endpoint := range peer.Endpoints {
		ways = append(ways, paths.ForEndpoint(endpoint, proof, !c.self.Trust.Load().Config.HTTP3.Off)...)
	}
	if c.P2P != nil {
		for _, addrs := range p2paddr.ByHost(peer.Multiaddrs) {
			ways = append(ways, c.P2P.Path(addrs, proof))
		}
	}
	l.paths = paths.NewSet(c.self.Now, ways...)
	l.session = cache.NewExpiring(c.self.Now, l.shakeHands)
	l.redeemed = cache.New[string, *cache.Expiring[*handshake.TCT]](maxRedeemed)
	l.card = cache.NewExpiring(c.self.Now, l.checkCard)
	if peer.Entry.Issuer != "" && peer.AID.IsZero() {
		l.bound = cache.NewExpiring(c.self.Now, l.bind)
	}
	return l
}

// fits reports whether l was made for the peer as it is now.
func (l *link) fits(s *trust.Snapshot) bool {
	peer := s.Named(l.peer.Entry.Name)
	return peer != nil && peer.AID == l.peer.AID && peer.AIP == l.peer.AIP && peer.Entry.NoFollow == l.peer.Entry.NoFollow &&
		reflect.DeepEqual(peer.Anchor, l.peer.Anchor) && slices.Equal(peer.Entry.Subjects(), l.peer.Entry.Subjects()) &&
		s.Config.Roots == l.roots && l.attestation == l.client.self.Current().Presented() && peer.Version() == l.peer.Version() &&
		slices.Equal(peer.Entry.Endpoints, l.peer.Entry.Endpoints) &&
		peer.Entry.UnsafeBarePoP == l.peer.Entry.UnsafeBarePoP && peer.Entry.MutualAuth == l.peer.Entry.MutualAuth
}

// TrustChanged drops the links of peers that are gone or have changed.
func (c *Client) TrustChanged() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for name, l := range c.links {
		if !l.fits(c.self.Trust.Load()) {
			l.closeIdle()
			delete(c.links, name)
		}
	}
}

func (l *link) holds(s *trust.Snapshot) error {
	if s.Continues(l.peer.AID.Key()) == nil && s.Known(l.peer.AIP) == nil && !l.stillVouched(s) && !l.fits(s) {
		return fault.NoSuchPeer.Errorf("%s is no longer a peer", l.peer.Entry.Name)
	}
	return nil
}

func (l *link) owns(o origin.Origin) bool {
	if o.Authority == l.peer.Entry.Name || slices.Contains(l.peer.Endpoints, o) {
		return true
	}
	session, ok := l.current().session.Peek()
	return ok && session.published == o
}

// send makes a call once more if it was refused, and so reached no agent, for a
// tier that a handshake may have raised.
func (l *link) send(ctx context.Context, call *call) (*http.Response, error) {
	if l.bound != nil {
		return l.viaBound(ctx, func(bound *link) (*http.Response, error) { return bound.send(ctx, call) })
	}
	before, _ := l.session.Peek()
	resp, err := l.sendOnce(ctx, call)
	if err != nil || !l.reattest(ctx, resp, before) {
		return resp, err
	}
	resp.Body.Close()
	return l.sendOnce(ctx, call)
}

func (l *link) sendOnce(ctx context.Context, call *call) (*http.Response, error) {
	if call.token != "" || l.peer.AID.IsZero() {
		return l.sendSigned(ctx, call)
	}
	return l.sendWithTCT(ctx, call)
}

// sendSigned makes a call that needs no handshake, so the peer need not know us.
func (l *link) sendSigned(ctx context.Context, call *call) (*http.Response, error) {
	resp, _, err := l.roundTrip(ctx, func(o origin.Origin) (*http.Request, error) {
		req := call.request(ctx, o)
		if l.peer.AID.IsZero() {
			authorizeAIP(call.token, req.Header)
			return req, l.client.sign(ctx, call, o, req.Header, serviceComponents(o, call.target))
		}
		req.Header[field.Receiver] = []string{l.peer.Entry.AID}
		return req, l.client.sign(ctx, call, o, req.Header, peerComponents)
	})
	return resp, err
}

// sendWithTCT makes the call under a current TCT. If the peer refuses the TCT, the
// call has reached no agent, so it is made once more under a new one.
func (l *link) sendWithTCT(ctx context.Context, call *call) (*http.Response, error) {
	for attempt := 0; ; attempt++ {
		l, session, err := l.currentSession(ctx)
		if err != nil {
			return nil, err
		}
		resp, err := l.present(ctx, call, session.Held)
		if err != nil || attempt > 0 || !retryUnder(l.session, session, call, l.refusalCode(resp)) {
			return resp, err
		}
		resp.Body.Close()
	}
}

// retryUnder reports whether a call should be made once more. If what it used
// is stale, the next attempt gets another.
func retryUnder[T comparable](kept *cache.Expiring[T], used T, call *call, code fault.Code) bool {
	if slices.Contains(staleTCT, code) {
		kept.Discard(func(current T) bool { return current == used })
		return true
	}
	// net/http repeats these by itself, signature and all, when a connection breaks.
	return code == fault.ReplayDetected && (call.method == http.MethodGet || call.method == http.MethodHead)
}

// currentSession returns a session, and the link that has it: another than l,
// if the peer turns out to have rotated its key.
func (l *link) currentSession(ctx context.Context) (*link, *Session, error) {
	session, err := l.session.Get(ctx)
	if !errors.Is(err, errRotated) {
		return l, session, err
	}
	if l, err = l.client.link(l.client.self.Trust.Load(), l.peer.Entry.Name); err != nil {
		return nil, nil, err
	}
	session, err = l.session.Get(ctx)
	return l, session, err
}

// staleTCT are the refusals that a new handshake mends, or explains.
var staleTCT = []fault.Code{
	fault.TCTExpired, fault.TCTRevoked, fault.TCTSignatureInvalid, fault.TCTExpiresAfterManifest,
	fault.GrantsOutdated, fault.PeerUnknown, fault.UnknownVersion,
	fault.SignerMismatch, fault.TokenAlgMismatch, // one side has rotated its key
}

// present sends the call with a TCT, and answers the challenge of a peer that
// does not read signatures.
func (l *link) present(ctx context.Context, call *call, tct *handshake.TCT) (*http.Response, error) {
	answer := ""
	build := func(o origin.Origin) (*http.Request, error) {
		req := call.request(ctx, o)
		if req.Header[field.Receiver] = []string{tct.Issuer.String()}; tct.Token != "" { // a delegation's claim has none
			req.Header[field.TCT] = []string{tct.Token}
		}
		if answer != "" {
			req.Header[field.PoPResponse] = []string{answer}
		}
		return req, l.client.sign(ctx, call, o, req.Header, peerComponents)
	}
	resp, _, err := l.roundTrip(ctx, build)
	if err != nil || resp.StatusCode != http.StatusUnauthorized || resp.Header[field.PoPChallenge] == nil {
		return resp, err
	}
	resp.Body.Close()
	me := l.client.self
	answer, err = me.Current().SignChallenge(l.peer.Entry.Name, func(root keys.Signer) (string, error) {
		return handshake.AnswerChallenge(resp.Header.Get(field.PoPChallenge), tct, root, l.peer.Entry.UnsafeBarePoP, me.Now(), rand.Reader)
	})
	if err != nil {
		return nil, l.failedAt("challenge", err)
	}
	resp, _, err = l.roundTrip(ctx, build)
	return resp, err
}

// roundTrip sends the request that build makes, on the best path to the peer.
func (l *link) roundTrip(ctx context.Context, build func(origin.Origin) (*http.Request, error)) (*http.Response, origin.Origin, error) {
	return l.paths.RoundTrip(ctx, func(o origin.Origin) (*http.Request, error) {
		req, err := build(o)
		if err == nil && l.peer.Entry.MutualAuth {
			err = l.client.authenticate(ctx, l.peer.AIP)
		}
		return req, err
	})
}

// refusalCode returns the code with which the peer itself refused a call, and
// leaves the body readable. Other implementations put the code in the body. A
// parley always puts it in a header, so a code in its body is its agent's, and
// means that the call was delivered.
func (l *link) refusalCode(resp *http.Response) fault.Code {
	const maxRefusal = 4 << 10
	if code := resp.Header.Get(problem.Header); code != "" {
		return fault.Code(code)
	}
	if resp.StatusCode != http.StatusUnauthorized || resp.ContentLength > maxRefusal || l.isParley.Load() {
		return ""
	}
	head, _ := io.ReadAll(io.LimitReader(resp.Body, maxRefusal))
	resp.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(head), resp.Body), resp.Body}
	code, _, _ := handshake.ParseError(head)
	return fault.Code(code)
}
