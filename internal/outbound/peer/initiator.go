package peer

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
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/keystore"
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
	// ClockOffset is the peer's clock minus ours, to within a second.
	ClockOffset time.Duration
	// Tier is the one that the peer says we have, if it says.
	Tier string

	// published is the origin in the peer's Manifest.
	published origin.Origin
}

// An initiator is the HTTP binding of one handshake that we begin.
type initiator struct {
	link *Link
	Session
	sessionID string
	// noToken is why our hello had no OIDC token, where one was wanted.
	noToken   error
	sentToken bool
	// mismatch says how the identity in the ack differs from the peer's.
	mismatch error
}

// shakeHands runs the handshake and logs it. It returns the session and when that expires.
func (h *initiator) shakeHands() (*Session, time.Time, error) {
	l := h.link
	ctx, cancel := context.WithTimeout(l.client.Life, handshakeTimeout)
	defer cancel()
	entry := audit.Entry{Event: audit.EventHandshake, Direction: audit.Out, Peer: l.peer.Entry.Name}
	root := l.client.Keys.Load()
	step, err := h.run(ctx, root)
	if now := l.client.Keys.Load(); now != root {
		step, err = h.run(ctx, now) // we rotated meanwhile
	} else if step != "manifest" && (errors.Is(err, fault.IdentityFailed) || errors.Is(err, fault.PeerMismatch)) {
		if _, again := h.fetchManifest(ctx); errors.Is(again, errRotated) {
			err = again // the peer rotated meanwhile
		}
	}
	if errors.Is(err, errRotated) {
		return nil, time.Time{}, err
	}
	entry.Remote = h.Endpoint.Authority
	if err != nil {
		// A wrong clock causes many different errors, so name it if it may be the cause.
		if errClock := l.client.checkClock(h.ClockOffset); errClock != nil && !errors.Is(err, fault.IdentityFailed) {
			err = errClock
		}
		err = l.failedAt(step, err)
		l.client.Log.Record(entry, err)
		return nil, time.Time{}, err
	}
	entry.Grants = h.Held.Grants
	if h.Peer.Issuer != "" {
		entry.Issuer, entry.Subject = h.Peer.Issuer, h.Peer.Subject
	}
	l.client.Log.Record(entry, nil)
	return &h.Session, h.Held.ExpiresAt, nil
}

// run makes one attempt. If that fails, it also returns the name of the step.
func (h *initiator) run(ctx context.Context, root *keystore.Keys) (step string, err error) {
	peer, err := h.fetchManifest(ctx)
	if err != nil {
		return "manifest", err
	}
	cfg, err := h.link.client.TCTs.Initiating(ctx, root, h.link.peer)
	if err != nil {
		return "hello", err
	}
	machine, ack, err := h.greet(ctx, cfg, peer)
	if err != nil {
		return "hello", err
	}
	commit, err := machine.ConsumeAck(ack)
	if err != nil {
		return "ack", cmp.Or(h.mismatch, err)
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
	return "commit ack", h.link.client.TCTs.Records.Add(h.Session.Session)
}

func (h *initiator) fetchManifest(ctx context.Context) (*manifest.Manifest, error) {
	query := tct.Query(h.link.peer.Version())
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
	m, err := manifest.VerifyDocument(body, h.link.client.Now())
	if err != nil {
		return nil, err
	}
	if m.AID.Key() != h.link.peer.AID.Key() {
		h.link.client.TCTs.Follow(m)
		if peer := h.link.client.Trust.Load().ByName(h.link.peer.Entry.Name); peer != nil && peer.AID.Key() == m.AID.Key() {
			return nil, errRotated
		}
		return nil, fault.PeerMismatch.Errorf("%s is %s, which is not the key pinned for it", h.Endpoint, m.AID)
	}
	h.link.isParley.Store(slices.Contains(m.OfferedCapabilities, capability.Peer))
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
	return handshake.ParseEnvelope(body, h.link.client.Now())
}

// checkRevocation fails if the peer names a revocation list that cannot be fetched. A peer
// that names none passes, because only that peer honours its TCT, and it knows what it revoked.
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
	list, err := handshake.VerifyRevocationList(body, h.Peer.AID, h.link.client.Now())
	if err == nil && list.Version != h.link.peer.Version() {
		return nil, fault.RevocationSnapshotInvalid.Errorf("it is %s, not %s", list.Version, h.link.peer.Version())
	}
	return list, err
}

// exchange posts message, or sends a GET if it is nil. The peer chose u, so only its
// path is used, unless the operator also wrote its origin.
func (h *initiator) exchange(ctx context.Context, u *url.URL, message []byte) (status int, body []byte, err error) {
	ctx, cancel := context.WithTimeout(ctx, replyTimeout+time.Duration(len(h.link.peer.Entry.Endpoints))*time.Second)
	defer cancel()
	var sent time.Time
	resp, endpoint, err := h.link.roundTrip(ctx, func(o origin.Origin) (*http.Request, error) {
		if named, err := origin.New(u.Scheme, u.Host); err == nil && named != h.published && slices.Contains(h.link.peer.Endpoints, named) {
			o = named
		}
		sent = time.Now()
		return h.request(ctx, o.String()+u.RequestURI(), message)
	})
	h.Endpoint = endpoint
	if err == nil {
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
	if use, ok := h.link.paths.InUse(); ok {
		h.Path = use.Kind
	}
	if h.RoundTrip == 0 || took < h.RoundTrip {
		h.RoundTrip = took
	}
	if date, err := http.ParseTime(resp.Header.Get("Date")); err == nil {
		h.ClockOffset = date.Sub(h.link.client.Now().Truncate(time.Second))
	}
}

// refused explains a peer's refusal of a handshake message. The peer gives only a
// code, but from that we can tell what its operator most likely has to do.
func (h *initiator) refused(status int, code fault.Code) error {
	own, name := h.link.client.Keys.Load(), h.link.peer.Entry.Name
	switch {
	case status == http.StatusTooManyRequests:
		return fault.RateLimited.Errorf("it has had too many handshakes from here").
			WithRemedy("Stop calling %s for a few seconds, then ping it. Many failed handshakes lead here, as when it has not pinned our key.", name)
	case !code.Known():
		return fault.PeerRefused.Errorf("it answers %d %.64q", status, string(code))
	case code == fault.IdentityFailed:
		return code.Errorf("it has not pinned our key").
			WithRemedy("Pinning takes both sides. On %s's side, run: parley peer add %s %s --allow %s", name, own.Name, own.AID, capability.Call)
	}
	return code.Errorf("it refused")
}
