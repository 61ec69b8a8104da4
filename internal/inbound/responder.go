package inbound

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/problem"
)

// Failures are counted by source and successes by peer. So nothing that a
// stranger sends, even in a peer's name and from its address, spends that
// peer's share.
const (
	failuresPerSecond, failuresBurst     = 1, 30
	handshakesPerSecond, handshakesBurst = 2, 60

	maxPendingHandshakes = 32 // for each peer
	messageTimeout       = 5 * time.Second
)

// responder is the HTTP binding of the handshakes that peers begin.
type responder struct {
	self *self.Self
	gate *Gate
	seen replay.Claimer
	log  Log

	open                *pending[*openHandshake]
	failures, successes *limiter
	// identities counts successes by OIDC identity, which can have any number of keys.
	identities *limiter
	// turns has a mutex for each key that was pinned when it said hello.
	turns sync.Map
	// answering has a channel for each other hello that is being answered.
	answering sync.Map
}

type openHandshake struct {
	sessionID, nonce string

	mu      sync.Mutex
	machine *handshake.Responder
}

func newResponder(gate *Gate) *responder {
	me := gate.self
	return &responder{
		self: me, gate: gate, seen: gate.seen, log: gate.log,
		open:       newPending[*openHandshake](maxPendingHandshakes, me.Now),
		failures:   newLimiter(failuresPerSecond, failuresBurst, me.Now),
		successes:  newLimiter(handshakesPerSecond, handshakesBurst, me.Now),
		identities: newLimiter(replicas*handshakesPerSecond, replicas*handshakesBurst, me.Now),
	}
}

// ServeHTTP takes either round at either path, since AITP's clients differ.
func (h *responder) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	entry := audit.Entry{Event: audit.EventHandshake, Direction: audit.In, Remote: r.RemoteAddr, Stranger: true}
	reply, err := h.answer(w, r, &entry)
	if err != nil && !errors.Is(err, fault.ReplayDetected) && !errors.Is(err, fault.StoreUnavailable) && !h.failures.allow(origin.Source(r.RemoteAddr)) {
		w.WriteHeader(http.StatusTooManyRequests)
		return
	}
	status := http.StatusOK
	if err != nil {
		h.log.Record(entry, err)
		// The reference sends unsigned errors, and so must we: a signed one
		// would let any stranger use the root key.
		code, public := fault.CodeOf(err), problem.Public(err)
		if status = code.Status(); status == http.StatusTooManyRequests {
			w.WriteHeader(status)
			return
		} else if status < http.StatusInternalServerError {
			status = http.StatusBadRequest
		}
		reply = handshake.ErrorBody(string(code), cmp.Or(public.Detail, public.Remedy))
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_, _ = w.Write(reply) //nolint:gosec // JSON of our own making
}

func (h *responder) answer(w http.ResponseWriter, r *http.Request, entry *audit.Entry) ([]byte, error) {
	message, err := h.read(w, r)
	if err != nil {
		return nil, err
	}
	// The peer may have been pinned or removed a moment ago, on another replica.
	if err := h.self.Store.Sync(); err != nil {
		return nil, err
	}
	if h.seen.Seen(message.Sender.Key().Thumbprint(), message.MessageID) {
		return nil, fault.ReplayDetected.Errorf("message %s of %s came before", message.MessageID, message.Sender)
	}
	if s := h.self.Trust.Load(); s.Pinned(message.Sender.Key()) == nil && !s.HasOIDCPeers() && h.failures.exhausted(origin.Source(r.RemoteAddr)) {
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

func (h *responder) read(w http.ResponseWriter, r *http.Request) (*handshake.Envelope, error) {
	if r.Method != http.MethodPost || !strings.HasPrefix(strings.ToLower(r.Header.Get("Content-Type")), "application/json") {
		return nil, fault.InvalidEnvelope.Errorf("a handshake message is a POST of application/json")
	}
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(messageTimeout))
	data, err := io.ReadAll(io.LimitReader(r.Body, handshake.MaxMessageSize+1))
	if err != nil {
		return nil, fault.InvalidEnvelope.Errorf("the message did not arrive within %s: %w", messageTimeout, err)
	}
	return handshake.ParseEnvelope(data, h.self.Now())
}

func (h *responder) hello(ctx context.Context, reply http.Header, hello *handshake.Envelope) ([]byte, error) {
	sender := hello.Sender.Key().Thumbprint()
	// A TPM signs, and a provider mints, for so long that copies of a hello would all be answered
	// before the first is recorded.
	defer h.takeTurn(hello)()
	if h.seen.Seen(sender, hello.MessageID) {
		return nil, fault.ReplayDetected.Errorf("message %s of %s came before", hello.MessageID, hello.Sender)
	}
	if h.successes.exhausted(sender) {
		return nil, fault.RateLimited.Errorf("%s begins more than %d handshakes a second", hello.Sender, handshakesPerSecond)
	}
	cfg, err := h.self.Current().Responding(ctx, hello.Version)
	if err != nil {
		return nil, err
	}
	machine, ack, err := h.respond(cfg, hello)
	if err != nil {
		return nil, err
	}
	if err := h.claim(hello); err != nil {
		return nil, err
	}
	h.successes.allow(sender)
	connlimit.Authenticated(ctx)
	open := &openHandshake{sessionID: newSessionID(), nonce: machine.Nonce(), machine: machine}
	if err := h.keep(hello.Sender.Key(), open); err != nil {
		return nil, err
	}
	reply.Set(field.SessionID, open.sessionID)
	return ack, nil
}

// takeTurn has a peer's hellos answered one at a time.
func (h *responder) takeTurn(hello *handshake.Envelope) (done func()) {
	sender := hello.Sender.Key()
	if h.self.Trust.Load().Pinned(sender) == nil {
		return h.awaitCopies(hello)
	}
	turn, _ := h.turns.LoadOrStore(sender, new(sync.Mutex))
	turn.(*sync.Mutex).Lock()
	return turn.(*sync.Mutex).Unlock
}

func (h *responder) commit(ctx context.Context, reply http.Header, sessionID string, commit *handshake.Envelope, entry *audit.Entry) ([]byte, error) {
	session, commitAck, err := h.consume(ctx, sessionID, commit)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(h.claim(commit), h.self.RecordIssued(session)); err != nil {
		return nil, err
	}
	entry.Caller, entry.Grants = session.Peer.AID.String(), session.Issued.Grants
	if peer := h.self.Trust.Load().Identified(session.Peer); peer != nil {
		if session.Peer.Issuer != "" {
			entry.Issuer, entry.Subject = session.Peer.Issuer, session.Peer.Subject
		}
		entry.Peer = peer.Entry.Name
	}
	h.log.Record(*entry, nil)
	ctx, cancel := context.WithTimeout(ctx, self.HandshakeVerdictWait)
	defer cancel()
	if earned, decided := h.self.TierOf(ctx, session.Peer.AID.Key()); decided {
		reply.Set(field.Tier, earned)
	}
	return commitAck, nil
}

// consume ends the handshake that a commit belongs to, unless the commit is not the peer's.
func (h *responder) consume(ctx context.Context, sessionID string, commit *handshake.Envelope) (*handshake.Session, []byte, error) {
	none := fault.InvalidEnvelope.Errorf("%s has no handshake open for this commit", commit.Sender)
	if h.gate.Parking != nil {
		defer h.awaitCopies(commit)()
	}
	open, spend, err := h.find(ctx, sessionID, commit)
	if open == nil {
		return nil, nil, cmp.Or(err, error(none))
	}
	open.mu.Lock()
	defer open.mu.Unlock()
	session, commitAck, err := open.machine.ConsumeCommit(commit)
	if open.machine.Done() {
		if first, errSpend := spend(); !first {
			return nil, nil, cmp.Or(errSpend, error(none))
		}
	}
	return session, commitAck, err
}

// claim records a message once it is authenticated, so that junk takes no room
// and a forged copy cannot spend the original's id.
func (h *responder) claim(message *handshake.Envelope) error {
	return h.seen.Claim(replay.Entry{
		Owner: message.Sender.Key().Thumbprint(), Value: message.MessageID, Trusted: true,
		Made: message.Timestamp, Until: message.Timestamp.Add(handshake.MaxSkew + time.Second),
	})
}

// newSessionID returns a random UUID, which is what the reference expects.
func newSessionID() string {
	var b [16]byte
	rand.Read(b[:])
	b[6], b[8] = b[6]&0x0f|0x40, b[8]&0x3f|0x80
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}
