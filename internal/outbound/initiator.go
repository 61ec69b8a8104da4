package outbound

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/tier"
	"github.com/parley-agents/parley/manifest"
)

const (
	handshakeTimeout = 30 * time.Second
	replyTimeout     = 10 * time.Second
	maxReply         = 256 << 10
)

var errRotated = fault.PeerMismatch.Errorf("the peer has just rotated its key").WithRemedy("Try again.")

// A Session is a finished handshake, and what we saw of the peer on the way.
type Session struct {
	*handshake.Session
	Endpoint origin.Origin
	// Path is the kind of path that carried it.
	Path      string
	RoundTrip time.Duration
	// ClockOffset is the peer's clock less ours, to within a second.
	ClockOffset time.Duration
	// Tier is the one that the peer says we have, if it says.
	Tier string

	// published is the origin in the peer's Manifest.
	published origin.Origin
}

// Ping runs a fresh handshake with a peer. It also fails for clocks that are
// close enough to shake hands, but not to sign calls.
func (c *Client) Ping(ctx context.Context, name string) (*Session, error) {
	l, err := c.link(c.self.Trust.Load(), name)
	if err != nil {
		return nil, err
	}
	if l, err = l.rebind(ctx); err != nil {
		return nil, err
	}
	if l.peer.AID.IsZero() {
		return nil, fault.RequestInvalid.Errorf("%s has no AID to shake hands with", name).WithRemedy("Call it with a token.")
	}
	l.paths.Forget()
	l.session.Reset()
	l, session, err := l.currentSession(ctx)
	if err != nil {
		return nil, err
	}
	if err := l.checkClock(session.ClockOffset); err != nil {
		return nil, l.failedAt("clock", err)
	}
	return session, nil
}

// An initiator is the HTTP binding of one handshake that we begin.
type initiator struct {
	*link
	Session
	sessionID string
	// noToken is why our hello had no OIDC token, where one was wanted.
	noToken   error
	sentToken bool
	// misfit says how the identity in the ack differs from the peer's.
	misfit error
}

func (l *link) shakeHands(time.Time) (*Session, time.Time, error) {
	ctx, cancel := context.WithTimeout(l.client.life, handshakeTimeout)
	defer cancel()
	h := &initiator{link: l}
	entry := audit.Entry{Event: audit.EventHandshake, Direction: audit.Out, Peer: l.peer.Entry.Name}
	root := l.client.self.Current()
	step, err := h.run(ctx, root)
	if now := l.client.self.Current(); now != root {
		step, err = h.run(ctx, now) // we rotated meanwhile
	} else if step != "manifest" && (errors.Is(err, fault.IdentityFailed) || errors.Is(err, fault.PeerMismatch)) {
		if _, again := h.fetchManifest(ctx); errors.Is(again, errRotated) {
			err = again // the peer did
		}
	}
	if errors.Is(err, errRotated) {
		return nil, time.Time{}, err
	}
	if entry.Remote = h.Endpoint.Authority; err != nil {
		// A wrong clock shows itself under many codes.
		if errClock := l.checkClock(h.ClockOffset); errClock != nil && !errors.Is(err, fault.IdentityFailed) {
			err = errClock
		}
		err = l.failedAt(step, err)
		l.client.log.Record(entry, err)
		return nil, time.Time{}, err
	}
	if entry.Grants = h.Held.Grants; h.Peer.Issuer != "" {
		entry.Issuer, entry.Subject = h.Peer.Issuer, h.Peer.Subject
	}
	l.client.log.Record(entry, nil)
	return &h.Session, h.Held.ExpiresAt, nil
}

// run returns the step at which it failed.
func (h *initiator) run(ctx context.Context, root *self.Generation) (step string, err error) {
	me := h.client.self
	peer, err := h.fetchManifest(ctx)
	if err != nil {
		return "manifest", err
	}
	cfg, err := root.Initiating(ctx, h.peer)
	if err != nil {
		return "hello", err
	}
	machine, ack, err := h.greet(ctx, cfg, peer)
	if err != nil {
		return "hello", err
	}
	commit, err := machine.ConsumeAck(ack)
	if err != nil {
		return "ack", cmp.Or(h.misfit, err)
	}
	commitAck, err := h.post(ctx, peer, "commit", commit)
	if err != nil {
		return "commit", err
	}
	if h.Session.Session, err = machine.ConsumeCommitAck(commitAck); err != nil {
		return "commit ack", err
	}
	if err := h.checkRevocation(ctx); err != nil {
		return "revocation list", err
	}
	return "commit ack", me.RecordIssued(h.Session.Session)
}

func (h *initiator) fetchManifest(ctx context.Context) (*manifest.Manifest, error) {
	query := self.Query(h.peer.Version())
	status, body, err := h.exchange(ctx, &url.URL{Path: manifest.WellKnownPath, RawQuery: query}, nil)
	if err == nil && status != http.StatusOK && query != "" {
		// A peer with one revision may not expect a query.
		status, body, err = h.exchange(ctx, &url.URL{Path: manifest.WellKnownPath}, nil)
	}
	if err != nil {
		return nil, err
	}
	if status != http.StatusOK {
		return nil, fault.ManifestNotFound.Errorf("%s answers %d for its Manifest", h.Endpoint, status).
			WithRemedy("Check the endpoint: it should be the one from the peer's `parley id`, not its agent's own.")
	}
	m, err := manifest.VerifyDocument(body, h.client.self.Now())
	if err != nil {
		return nil, err
	}
	if m.AID.Key() != h.peer.AID.Key() {
		me := h.client.self
		me.Follow(m)
		if peer := me.Trust.Load().Named(h.peer.Entry.Name); peer != nil && peer.AID.Key() == m.AID.Key() {
			return nil, errRotated
		}
		return nil, fault.PeerMismatch.Errorf("%s is %s, which is not the key pinned for it", h.Endpoint, m.AID)
	}
	h.isParley.Store(slices.Contains(m.OfferedCapabilities, capability.Peer))
	h.published, _, _ = origin.Split(m.HandshakeEndpoint)
	return m, nil
}

// post sends one round where AITP's reference listens for it, and failing that
// to the endpoint as it is written, which is all that the specification asks.
func (h *initiator) post(ctx context.Context, peer *manifest.Manifest, round string, message []byte) (*handshake.Envelope, error) {
	endpoint, err := url.Parse(peer.HandshakeEndpoint)
	if err != nil {
		return nil, fault.ManifestInvalid.Errorf("handshake_endpoint is not a URL")
	}
	status, body, err := h.exchange(ctx, endpoint.ResolveReference(&url.URL{Path: round}), message)
	if status == http.StatusNotFound || status == http.StatusMethodNotAllowed {
		status, body, err = h.exchange(ctx, endpoint, message)
	}
	if err != nil {
		return nil, err
	}
	if code, _, ok := handshake.ParseError(body); ok || status != http.StatusOK {
		return nil, h.refused(status, fault.Code(code))
	}
	return handshake.ParseEnvelope(body, h.client.self.Now())
}

// checkRevocation fails closed on a list that the peer names. A peer that names
// none passes: its TCT is good only with itself, and it knows what it revoked.
func (h *initiator) checkRevocation(ctx context.Context) error {
	if h.Peer.Manifest.RevocationListURI == "" {
		return nil
	}
	list, err := h.fetchRevocationList(ctx)
	if err != nil {
		return fault.TCTRevoked.Errorf("its revocation list cannot be had: %w", err).
			WithRemedy("The peer must serve a current, signed list at the address in its Manifest.")
	}
	if list.Revoked(h.Held.ID) {
		return fault.TCTRevoked.Errorf("the TCT that it just issued is on its revocation list")
	}
	return nil
}

func (h *initiator) fetchRevocationList(ctx context.Context) (*handshake.RevocationList, error) {
	u, err := url.Parse(h.Peer.Manifest.RevocationListURI)
	if err != nil {
		return nil, err
	}
	status, body, err := h.exchange(ctx, u, nil)
	if err != nil {
		return nil, err
	} else if status != http.StatusOK {
		return nil, errors.New(http.StatusText(status))
	}
	list, err := handshake.VerifyRevocationList(body, h.Peer.AID, h.client.self.Now())
	if err == nil && list.Version != h.peer.Version() {
		return nil, fault.RevocationSnapshotInvalid.Errorf("it is %s, not %s", list.Version, h.peer.Version())
	}
	return list, err
}

// exchange posts message, or with none gets. The peer chose u, so only its path
// is believed, unless the operator also wrote its origin.
func (h *initiator) exchange(ctx context.Context, u *url.URL, message []byte) (status int, body []byte, err error) {
	ctx, cancel := context.WithTimeout(ctx, replyTimeout+time.Duration(len(h.peer.Entry.Endpoints))*time.Second)
	defer cancel()
	var sent time.Time
	resp, endpoint, err := h.roundTrip(ctx, func(o origin.Origin) (*http.Request, error) {
		if named, err := origin.New(u.Scheme, u.Host); err == nil && named != h.published && slices.Contains(h.peer.Endpoints, named) {
			o = named
		}
		sent = time.Now()
		return h.request(ctx, o.String()+u.RequestURI(), message)
	})
	if h.Endpoint = endpoint; err == nil {
		defer resp.Body.Close()
		body, err = io.ReadAll(io.LimitReader(resp.Body, maxReply+1))
	}
	if _, coded := errors.AsType[*fault.Error](err); coded {
		return 0, nil, err
	} else if err != nil {
		return 0, nil, fault.Unreachable.Errorf("%s: %w", endpoint, err)
	} else if len(body) > maxReply {
		return 0, nil, fault.InvalidEnvelope.Errorf("the reply is larger than %d KiB", maxReply>>10)
	}
	h.observe(resp, time.Since(sent))
	return resp.StatusCode, body, nil
}

func (h *initiator) request(ctx context.Context, url string, message []byte) (*http.Request, error) {
	if message == nil {
		return http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(message))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	if h.sessionID != "" {
		req.Header.Set(field.SessionID, h.sessionID)
	}
	return req, nil
}

func (h *initiator) observe(resp *http.Response, took time.Duration) {
	if id := resp.Header.Get(field.SessionID); id != "" {
		h.sessionID = id
	}
	if earned := resp.Header.Get(field.Tier); slices.Contains(tier.Rising, earned) {
		h.Tier = earned
	}
	if use, ok := h.paths.InUse(); ok {
		h.Path = use.Kind
	}
	if h.RoundTrip == 0 || took < h.RoundTrip {
		h.RoundTrip = took
	}
	if date, err := http.ParseTime(resp.Header.Get("Date")); err == nil {
		h.ClockOffset = date.Sub(h.client.self.Now().Truncate(time.Second))
	}
}
