package inbound

import (
	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
)

// replicas is how many keys' worth of handshakes one OIDC identity may begin.
const replicas = 10

// respond is [handshake.Respond], within the share of the sender's OIDC identity.
func (h *responder) respond(cfg handshake.Config, hello *handshake.Envelope) (*handshake.Responder, []byte, error) {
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
		if claimed = p.Issuer + " " + p.Subject; !trusted {
			expected := h.self.Trust.Load().Subjects(p.Issuer)
			refusal = fault.IdentityFailed.Errorf("the subject is %.255q; expected one of the %d that %s is trusted for, such as %.128q",
				p.Subject, len(expected), p.Issuer, expected[:min(len(expected), 3)])
		} else if h.identities.exhausted(claimed) {
			refusal = fault.RateLimited.Errorf("%s begins more than %d handshakes a second", claimed, replicas*handshakesPerSecond)
		}
		return allow, refusal == nil
	}
	machine, ack, err := handshake.Respond(cfg, hello)
	if refusal != nil {
		return nil, nil, refusal
	} else if err == nil && claimed != "" {
		h.identities.allow(claimed)
	}
	return machine, ack, err
}

// awaitCopies has the copies of one hello answered one at a time, so that
// whoever has seen a hello cannot have many tokens minted for it.
func (h *responder) awaitCopies(hello *handshake.Envelope) (done func()) {
	id, ours := hello.Sender.Key().Thumbprint()+hello.MessageID, make(chan struct{})
	for {
		theirs, busy := h.answering.LoadOrStore(id, ours)
		if !busy {
			return func() {
				h.answering.Delete(id)
				close(ours)
			}
		}
		<-theirs.(chan struct{})
	}
}
