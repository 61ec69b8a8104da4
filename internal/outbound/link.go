package outbound

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"io"
	"net/http"
	"slices"
	"sync/atomic"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/field"
	"github.com/parley-agents/parley/internal/fresh"
	"github.com/parley-agents/parley/internal/origin"
	"github.com/parley-agents/parley/internal/problem"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/transport"
)

// A link is the way to one peer: its connections, and the TCT that it gave us.
type link struct {
	client    *Client
	peer      *trust.Peer
	roots     *x509.CertPool
	transport *http.Transport
	// working is the endpoint that answered last.
	working atomic.Int32
	session *fresh.Value[*Session]
	// card stands for a recent check of the peer's A2A card.
	card *fresh.Value[struct{}]
}

func (c *Client) link(s *trust.Snapshot, name string) (*link, error) {
	peer := s.Named(name)
	if peer == nil {
		return nil, fault.NoSuchPeer.Errorf("no peer is named %.64q", name)
	}
	if len(peer.Endpoints) == 0 {
		return nil, fault.NoEndpoint.Errorf("%s was pinned without an endpoint", name)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if l := c.links[name]; l != nil && l.fits(s) {
		return l, nil
	}
	l := &link{client: c, peer: peer, roots: s.Config.Roots}
	proof := transport.Trust{Roots: l.roots, Now: c.self.Now}
	if !peer.Entry.MutualAuth {
		proof.Key = peer.AID.Key()
	}
	l.transport = transport.NewRoundTripper(proof)
	l.session = fresh.New(c.self.Now, l.shakeHands)
	l.card = fresh.New(c.self.Now, l.checkCard)
	c.links[name] = l
	return l, nil
}

// fits reports whether l was made for the peer as it is now.
func (l *link) fits(s *trust.Snapshot) bool {
	peer := s.Named(l.peer.Entry.Name)
	return peer != nil && peer.AID == l.peer.AID && peer.AIP == l.peer.AIP && s.Config.Roots == l.roots &&
		slices.Equal(peer.Endpoints, l.peer.Endpoints) &&
		peer.Entry.UnsafeBarePoP == l.peer.Entry.UnsafeBarePoP && peer.Entry.MutualAuth == l.peer.Entry.MutualAuth
}

// TrustChanged drops the links of peers that are gone or have changed.
func (c *Client) TrustChanged() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for name, l := range c.links {
		if !l.fits(c.self.Trust.Load()) {
			l.transport.CloseIdleConnections()
			delete(c.links, name)
		}
	}
}

func (l *link) holds(s *trust.Snapshot) error {
	if s.Pinned(l.peer.AID.Key()) == nil && s.Known(l.peer.AIP) == nil {
		return fault.NoSuchPeer.Errorf("%s is no longer a peer", l.peer.Entry.Name)
	}
	return nil
}

func (l *link) owns(o origin.Origin) bool {
	if o.Authority == l.peer.Entry.Name || slices.Contains(l.peer.Endpoints, o) {
		return true
	}
	session, ok := l.session.Peek()
	return ok && session.published == o
}

func (l *link) send(ctx context.Context, call *call) (*http.Response, error) {
	if call.token != "" || l.peer.AID.IsZero() {
		return l.sendSigned(ctx, call)
	}
	return l.sendWithTCT(ctx, call)
}

// sendSigned makes a call that needs no handshake, so the peer need not know us.
func (l *link) sendSigned(ctx context.Context, call *call) (*http.Response, error) {
	resp, _, err := l.roundTrip(func(o origin.Origin) (*http.Request, error) {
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
		session, err := l.session.Get(ctx)
		if err != nil {
			return nil, err
		}
		resp, err := l.present(ctx, call, session.Held)
		if err != nil || attempt > 0 {
			return resp, err
		}
		switch code := refusalCode(resp); {
		case slices.Contains(staleTCT, code):
			l.session.Discard(func(s *Session) bool { return s == session })
		case code == fault.ReplayDetected && (call.method == http.MethodGet || call.method == http.MethodHead):
			// net/http repeats these by itself, signature and all, when a connection breaks.
		default:
			return resp, nil
		}
		resp.Body.Close()
	}
}

// staleTCT are the refusals that a new handshake mends, or explains.
var staleTCT = []fault.Code{
	fault.TCTExpired, fault.TCTRevoked, fault.TCTSignatureInvalid, fault.TCTExpiresAfterManifest,
	fault.GrantsOutdated, fault.PeerUnknown,
}

// present sends the call with a TCT, and answers the challenge of a peer that
// does not read signatures.
func (l *link) present(ctx context.Context, call *call, tct *handshake.TCT) (*http.Response, error) {
	answer := ""
	build := func(o origin.Origin) (*http.Request, error) {
		req := call.request(ctx, o)
		req.Header[field.TCT], req.Header[field.Receiver] = []string{tct.Token}, []string{tct.Issuer.String()}
		if answer != "" {
			req.Header[field.PoPResponse] = []string{answer}
		}
		return req, l.client.sign(ctx, call, o, req.Header, peerComponents)
	}
	resp, _, err := l.roundTrip(build)
	if err != nil || resp.StatusCode != http.StatusUnauthorized || resp.Header[field.PoPChallenge] == nil {
		return resp, err
	}
	resp.Body.Close()
	me := l.client.self
	answer, err = handshake.AnswerChallenge(resp.Header.Get(field.PoPChallenge), tct, me.Root, l.peer.Entry.UnsafeBarePoP, me.Now(), rand.Reader)
	if err != nil {
		return nil, l.failedAt("challenge", err)
	}
	resp, _, err = l.roundTrip(build)
	return resp, err
}

// roundTrip tries the peer's endpoints in turn. It moves on only after a failure
// to connect, so a request that may have been delivered is never sent twice.
func (l *link) roundTrip(build func(origin.Origin) (*http.Request, error)) (*http.Response, origin.Origin, error) {
	var first error
	start := int(l.working.Load())
	for i := range l.peer.Endpoints {
		index := (start + i) % len(l.peer.Endpoints)
		endpoint := l.peer.Endpoints[index]
		req, err := build(endpoint)
		if err == nil && l.peer.Entry.MutualAuth {
			err = l.client.authenticate(req.Context(), l.peer.AIP)
		}
		if err != nil {
			return nil, endpoint, err
		}
		resp, err := l.transport.RoundTrip(req)
		if !errors.Is(err, fault.Unreachable) && !errors.Is(err, fault.ServerUnverified) {
			l.working.Store(int32(index)) //nolint:gosec // a peer has few endpoints
			return resp, endpoint, err
		}
		if first == nil {
			first = err
		}
	}
	return nil, l.peer.Endpoints[start], first
}

// refusalCode returns the code with which the peer itself refused a call, and
// leaves the body readable.
func refusalCode(resp *http.Response) fault.Code {
	const maxRefusal = 4 << 10
	if code := resp.Header.Get(problem.Header); code != "" {
		return fault.Code(code)
	}
	if resp.StatusCode != http.StatusUnauthorized || resp.ContentLength > maxRefusal {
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
