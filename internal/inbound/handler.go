package inbound

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/audit"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/crowd"
	"github.com/parley-agents/parley/internal/field"
	"github.com/parley-agents/parley/internal/mcpstdio"
	"github.com/parley-agents/parley/internal/origin"
	"github.com/parley-agents/parley/internal/proxy"
	"github.com/parley-agents/parley/internal/revocation"
	"github.com/parley-agents/parley/internal/self"
	"github.com/parley-agents/parley/internal/trace"
	"github.com/parley-agents/parley/internal/trust"
)

// bodyStall is how long a request's body may stand still.
const bodyStall = 30 * time.Second

// A Handler serves the network: our documents, the handshake, and calls for
// the agent.
type Handler struct {
	self      *self.Self
	gate      *Gate
	log       *audit.Log
	responder *responder
	agent     agent
	cards     cards

	agentTokenRate *limiter
}

// NewHandler returns the handler for every listener.
func NewHandler(gate *Gate, log *audit.Log, commands *mcpstdio.Pool) *Handler {
	return &Handler{
		self: gate.self, gate: gate, log: log, responder: newResponder(gate, log), agent: agent{commands: commands},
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
		h.serveCall(w, r, target)
	}
}

// arrived describes a request for the gate and for the log.
func arrived(w http.ResponseWriter, r *http.Request, target string) (*Request, audit.Entry) {
	path, _, _ := strings.Cut(target, "?")
	return &Request{
			Method: r.Method, Target: target, Header: r.Header, Host: r.Host, Source: origin.Source(r.RemoteAddr),
			Body: &moving{r.Context(), r.Body, http.NewResponseController(w)}, Length: r.ContentLength,
		}, audit.Entry{
			Event: audit.EventCall, Direction: audit.In, Remote: r.RemoteAddr, Method: r.Method, Path: path,
			TraceID: trace.ID(r.Header), Began: time.Now(), Stranger: true,
		}
}

func (h *Handler) serveCall(w http.ResponseWriter, r *http.Request, target string) {
	snapshot := h.self.Trust.Load()
	req, entry := arrived(w, r, target)
	call, err := h.gate.Admit(r.Context(), snapshot, req)
	defer call.Close() //nolint:staticcheck // a refusal may hold a body too
	call.Describe(&entry)
	h.log.RecordAttribution(entry, h.gate.Attribution(req, call, err))
	if err != nil {
		h.refuse(w, req, call, entry, err)
		return
	}
	entry.Stranger = false // what reaches the agent is on record, however it ends
	ctx := r.Context()
	if call.Caller.known() {
		crowd.Authenticated(ctx)
	} else if call.lodger != nil {
		ctx = call.lodger.ctx
	}

	ctx, done := h.self.Trust.Watch(ctx, snapshot, func(s *trust.Snapshot) error {
		return h.gate.stillHolds(s, req, call)
	})
	defer done()
	resp, err := h.agent.send(ctx, snapshot.Config, cmp.Or(call.Caller.origin, h.self.Origin), req, call)
	if err != nil {
		h.refuse(w, req, call, entry, err)
		return
	}
	if entry.Status = resp.StatusCode; call.Warning != "" {
		resp.Header.Set(field.AttributionWarning, call.Warning)
	}
	h.log.Record(entry, nil)
	defer h.log.RecordEnd(ctx, entry)
	proxy.Relay(ctx, w, r, resp)
}

// moving is a body that must keep arriving, however long it takes in all.
type moving struct {
	ctx     context.Context // of its request
	body    io.Reader
	control *http.ResponseController
}

func (m *moving) Read(p []byte) (int, error) {
	n, err := m.body.Read(p)
	switch err {
	case nil:
		_ = m.control.SetReadDeadline(time.Now().Add(bodyStall))
	case io.EOF:
		_ = m.control.SetReadDeadline(time.Time{})
	}
	return n, err
}
