package publish

import (
	"context"
	"crypto/rand"
	"net/http"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/inbound/pending"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/keys"
)

// An OIDC identity may use many keys, so its rate of handshakes is keysPerIdentity times that of one key.
const keysPerIdentity = 10

func (h *Handshakes) hello(ctx context.Context, reply http.Header, hello *handshake.Envelope) ([]byte, error) {
	sender := hello.Sender.Key().Thumbprint()
	// Signing in a TPM or minting an OIDC token is slow. Without taking turns, many copies
	// of a hello would be answered before the first is recorded.
	defer h.takeTurn(hello)()
	if h.Seen.Seen(sender, hello.MessageID) {
		return nil, fault.ReplayDetected.Errorf("message %s of %s came before", hello.MessageID, hello.Sender)
	}
	if h.successes.Exhausted(sender) {
		return nil, fault.RateLimited.Errorf("%s begins more than %d handshakes a second", hello.Sender, handshakesPerSecond)
	}
	cfg, err := h.TCTs.Responding(ctx, h.Keys.Load(), hello.Version)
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
	h.successes.Allow(sender)
	connlimit.Authenticated(ctx)
	id, _ := aitp.NewID(rand.Reader) // a UUID, as the reference expects; crypto/rand never fails
	open := &openHandshake{sessionID: string(id), nonce: machine.Nonce(), machine: machine}
	if err := h.keep(hello.Sender.Key(), open); err != nil {
		return nil, err
	}
	reply.Set(field.SessionID, open.sessionID)
	return ack, nil
}

// takeTurn has a pinned peer's hellos answered one at a time. For any other sender it
// orders only the copies of one hello, so that replaying it cannot get many OIDC tokens minted.
func (h *Handshakes) takeTurn(hello *handshake.Envelope) (done func()) {
	if sender := hello.Sender.Key(); h.Trust.Load().Pinned(sender) != nil {
		return h.lock(sender.Thumbprint())
	}
	return h.lock(hello.Sender.Key().Thumbprint() + hello.MessageID)
}

// respond is [handshake.Respond], within the share of the sender's OIDC identity.
func (h *Handshakes) respond(cfg handshake.Config, hello *handshake.Envelope) (*handshake.Responder, []byte, error) {
	var (
		claimed string
		refusal error
	)
	policy := cfg.Policy
	cfg.Policy = func(p handshake.Peer) ([]string, bool) {
		allow, trusted := policy(p)
		if p.Issuer == "" || claimed != "" {
			return allow, trusted
		}
		claimed = p.Issuer + " " + p.Subject
		if !trusted {
			expected := h.Trust.Load().Subjects(p.Issuer)
			refusal = fault.IdentityFailed.Errorf("the subject is %.255q; expected one of the %d that %s is trusted for, such as %.128q",
				p.Subject, len(expected), p.Issuer, expected[:min(len(expected), 3)])
		} else if h.identities.Exhausted(claimed) {
			refusal = fault.RateLimited.Errorf("%s begins more than %d handshakes a second", claimed, keysPerIdentity*handshakesPerSecond)
		}
		return allow, refusal == nil
	}
	machine, ack, err := handshake.Respond(cfg, hello)
	if refusal != nil {
		return nil, nil, refusal
	} else if err == nil && claimed != "" {
		h.identities.Allow(claimed)
	}
	return machine, ack, err
}

// lock waits until no other request holds the lock with that id.
func (h *Handshakes) lock(id string) (unlock func()) {
	ours := make(chan struct{})
	for {
		theirs, busy := h.locks.LoadOrStore(id, ours)
		if !busy {
			return func() {
				h.locks.Delete(id)
				close(ours)
			}
		}
		<-theirs.(chan struct{})
	}
}

// keep stores an open handshake until its commit arrives.
func (h *Handshakes) keep(peer keys.PublicKey, open *openHandshake) error {
	if h.Shared == nil {
		h.open.Add(peer, open)
		return nil
	}
	state, err := open.machine.Suspend()
	if err != nil {
		return err
	}
	return h.Shared.Add(peer, open.nonce, pending.Exchange{SessionID: open.sessionID, Handshake: state})
}
