package inbound

import (
	"net/http"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/inbound/upstream/stdio"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/trust/revocation"
)

// A Handler serves the network: our documents, the handshake, and calls for
// the agent.
type Handler struct {
	self      *self.Self
	gate      *Gate
	log       Log
	responder *responder
	agent     agent
	cards     cards

	agentTokenRate *limiter
}

// NewHandler returns the handler for every listener.
func NewHandler(gate *Gate, commands *stdio.Pool) *Handler {
	return &Handler{
		self: gate.self, gate: gate, log: gate.log, responder: newResponder(gate), agent: agent{commands: commands},
		agentTokenRate: newLimiter(agentTokensPerSecond, agentTokensBurst, gate.self.Now),
	}
}

// Sweep frees what has expired.
func (h *Handler) Sweep() {
	h.gate.Sweep()
	h.responder.open.sweep()
}

// Close drops the idle connections to the agent.
func (h *Handler) Close() { h.agent.close() }

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.ContentLength != 0 {
		// This also bounds net/http's own reading of a body that we refused.
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(bodyStall))
	}
	target := proxy.Target(r)
	path, _, _ := strings.Cut(target, "?")
	snapshot := h.self.Trust.Load()
	switch get := h.document(path); {
	case path == self.HelloPath || path == self.CommitPath:
		h.responder.ServeHTTP(w, r)
	case path == self.RedeemPath:
		h.serveRedemption(w, r, target)
	case path == renewPath:
		h.refuseRenewal(w, r, target)
	case path == revocation.Path && r.Method == http.MethodPost:
		h.serveNotice(w, r, target)
	case path == config.RenewalPath && snapshot.Config.AgentProvider != nil:
		h.serveAgentToken(w, r, snapshot, target)
	case isSessionPath(snapshot.Config, path):
		h.serveSession(w, r, target)
	case get != nil:
		serveDocument(w, r, get)
	case h.serveKeyDocument(w, r, path):
	default:
		req, entry := arrived(w, r, target)
		h.gate.serve(r.Context(), req, entry, &proxied{agent: &h.agent, w: w, r: r})
	}
}
