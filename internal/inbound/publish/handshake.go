package publish

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/ratelimit"
	"github.com/parley-agents/parley/internal/credential/attestation"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/inbound/pending"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/problem"
)

// Failures are counted by source address, and successes by peer. So an unauthenticated caller
// cannot use up a peer's share, even in that peer's name and from its address.
const (
	failuresPerSecond, failuresBurst     = 1, 30
	handshakesPerSecond, handshakesBurst = 2, 60

	maxPendingHandshakes = 32 // for each peer
	messageTimeout       = 5 * time.Second
)

// Options are what the endpoints of AITP need. Only Shared may be left out.
type Options struct {
	Keys         *keystore.Current
	Trust        *trust.Current
	Replicas     trust.Replicas
	TCTs         *tct.Issuer
	Attestations *attestation.Peers
	Seen         replay.Claimer
	// Shared holds the open handshakes if there are replicas.
	Shared *pending.Shared
	Log    audit.Recorder
	Now    func() time.Time
}

// Handshakes answers the handshakes that peers begin. It is safe for concurrent use.
type Handshakes struct {
	Options
	open                *pending.Local[*openHandshake]
	failures, successes *ratelimit.Limiter
	// identities counts successes by OIDC identity, which can have any number of keys.
	identities *ratelimit.Limiter
	// locks has a channel for each lock that is held.
	locks sync.Map
}

type openHandshake struct {
	sessionID, nonce string

	mu      sync.Mutex
	machine *handshake.Responder
}

// NewHandshakes returns the endpoint for handshakes.
func NewHandshakes(opts Options) *Handshakes {
	return &Handshakes{
		Options:    opts,
		open:       pending.NewLocal[*openHandshake](maxPendingHandshakes, opts.Now),
		failures:   ratelimit.New(failuresPerSecond, failuresBurst, opts.Now),
		successes:  ratelimit.New(handshakesPerSecond, handshakesBurst, opts.Now),
		identities: ratelimit.New(keysPerIdentity*handshakesPerSecond, keysPerIdentity*handshakesBurst, opts.Now),
	}
}

// Sweep frees the handshakes that were never finished.
func (h *Handshakes) Sweep() { h.open.Sweep() }

// Serve takes either round at either path, since AITP's clients differ.
func (h *Handshakes) Serve(w http.ResponseWriter, r *http.Request, path string) bool {
	isOurs := path == tct.HelloPath || path == tct.CommitPath
	if isOurs {
		h.serve(w, r)
	}
	return isOurs
}

func (h *Handshakes) serve(w http.ResponseWriter, r *http.Request) {
	entry := audit.Entry{Event: audit.EventHandshake, Direction: audit.In, Remote: r.RemoteAddr, Stranger: true}
	reply, err := h.answer(w, r, &entry)
	if err != nil && !errors.Is(err, fault.ReplayDetected) && !errors.Is(err, fault.StoreUnavailable) && !h.failures.Allow(origin.Source(r.RemoteAddr)) {
		w.WriteHeader(http.StatusTooManyRequests)
		return
	}
	status := http.StatusOK
	if err != nil {
		h.Log.Record(entry, err)
		details := problem.Public(err)
		status = details.Status
		if status == http.StatusTooManyRequests {
			w.WriteHeader(status)
			return
		} else if status < http.StatusInternalServerError {
			status = http.StatusBadRequest
		}
		// Errors are unsigned, as the reference's are. Signing them would let anyone use the root key.
		reply = aitpError(details)
	}
	setJSON(w.Header())
	w.WriteHeader(status)
	_, _ = w.Write(reply) //nolint:gosec // JSON of our own making
}

func (h *Handshakes) answer(w http.ResponseWriter, r *http.Request, entry *audit.Entry) ([]byte, error) {
	message, err := h.read(w, r)
	if err != nil {
		return nil, err
	}
	// The peer may have been pinned or removed a moment ago, on another replica.
	if err := h.Replicas.Sync(); err != nil {
		return nil, err
	}
	if h.Seen.Seen(message.Sender.Key().Thumbprint(), message.MessageID) {
		return nil, fault.ReplayDetected.Errorf("message %s of %s came before", message.MessageID, message.Sender)
	}
	if s := h.Trust.Load(); s.Pinned(message.Sender.Key()) == nil && !s.HasOIDCPeers() && h.failures.Exhausted(origin.Source(r.RemoteAddr)) {
		return nil, fault.RateLimited.Errorf("too many failed handshakes from this address")
	}
	switch message.Type {
	case handshake.TypeHello:
		return h.hello(r.Context(), w.Header(), message)
	case handshake.TypeCommit:
		return h.commit(r.Context(), w.Header(), r.Header.Get(field.SessionID), message, entry)
	}
	return nil, fault.InvalidEnvelope.Errorf("a handshake endpoint takes no %.32q", message.Type)
}

func (h *Handshakes) read(w http.ResponseWriter, r *http.Request) (*handshake.Envelope, error) {
	if r.Method != http.MethodPost || !strings.HasPrefix(strings.ToLower(r.Header.Get("Content-Type")), "application/json") {
		return nil, fault.InvalidEnvelope.Errorf("a handshake message is a POST of application/json")
	}
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(messageTimeout))
	data, err := io.ReadAll(io.LimitReader(r.Body, handshake.MaxMessageSize+1))
	if err != nil {
		return nil, fault.InvalidEnvelope.Errorf("the message did not arrive within %s: %w", messageTimeout, err)
	}
	return handshake.ParseEnvelope(data, h.Now())
}

func (h *Handshakes) commit(ctx context.Context, reply http.Header, sessionID string, commit *handshake.Envelope, entry *audit.Entry) ([]byte, error) {
	session, commitAck, err := h.consume(ctx, sessionID, commit)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(h.claim(commit), h.TCTs.Records.Add(session)); err != nil {
		return nil, err
	}
	entry.Caller, entry.Grants = session.Peer.AID.String(), session.Issued.Grants
	if peer := h.Trust.Load().Identified(session.Peer); peer != nil {
		if session.Peer.Issuer != "" {
			entry.Issuer, entry.Subject = session.Peer.Issuer, session.Peer.Subject
		}
		entry.Peer = peer.Entry.Name
	}
	h.Log.Record(*entry, nil)
	if earned := h.Attestations.ReportedTier(ctx, session.Peer.AID.Key()); earned != "" {
		reply.Set(field.Tier, earned)
	}
	return commitAck, nil
}

// consume ends the handshake that a commit belongs to, unless the commit is not the peer's.
func (h *Handshakes) consume(ctx context.Context, sessionID string, commit *handshake.Envelope) (*handshake.Session, []byte, error) {
	none := fault.InvalidEnvelope.Errorf("%s has no handshake open for this commit", commit.Sender)
	if h.Shared != nil {
		defer h.lock(commit.Sender.Key().Thumbprint() + commit.MessageID)()
	}
	open, finish, err := h.find(ctx, sessionID, commit)
	if open == nil {
		return nil, nil, cmp.Or(err, error(none))
	}
	open.mu.Lock()
	defer open.mu.Unlock()
	session, commitAck, err := open.machine.ConsumeCommit(commit)
	if open.machine.Done() {
		if first, errFinish := finish(); !first {
			return nil, nil, cmp.Or(errFinish, error(none))
		}
	}
	return session, commitAck, err
}

// claim records a message once it is authenticated, so that invalid messages take no space
// and a forged copy cannot use up the original's id.
func (h *Handshakes) claim(message *handshake.Envelope) error {
	return h.Seen.Claim(replay.Entry{
		Owner: message.Sender.Key().Thumbprint(), Value: message.MessageID, Trusted: true,
		Made: message.Timestamp, Until: message.Timestamp.Add(handshake.MaxSkew + time.Second),
	})
}

// find returns the handshake that a commit belongs to, or nil.
func (h *Handshakes) find(ctx context.Context, sessionID string, commit *handshake.Envelope) (*openHandshake, pending.Finish, error) {
	peer := commit.Sender.Key()
	if h.Shared == nil {
		open, _ := h.open.Find(peer, func(o *openHandshake) bool {
			return o.sessionID == sessionID || sessionID == "" && o.nonce == commit.NonceEcho
		})
		// The state machine ends only once, even if the table has dropped it meanwhile.
		return open, func() (bool, error) { h.open.Remove(peer, open); return true, nil }, nil
	}
	stored, finish, err := h.Shared.Find(peer, commit.NonceEcho)
	// Each copy of a commit would get a state machine of its own, and each machine would sign.
	if stored.Handshake == nil || sessionID != "" && sessionID != stored.SessionID || h.Shared.Finished(commit.NonceEcho) {
		return nil, nil, err
	}
	cfg, err := h.TCTs.Responding(ctx, h.Keys.Load(), commit.Version)
	if err != nil {
		return nil, nil, err
	}
	machine, err := handshake.Resume(cfg, stored.Handshake)
	if err != nil {
		return nil, nil, err
	}
	return &openHandshake{machine: machine}, finish, nil
}
