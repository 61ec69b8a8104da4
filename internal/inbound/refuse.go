package inbound

import (
	"errors"
	"io"
	"net/http"

	"github.com/parley-agents/parley/internal/a2a"
	"github.com/parley-agents/parley/internal/audit"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/field"
	"github.com/parley-agents/parley/internal/problem"
)

// maxPeek bounds what is read of a refused request, to answer with its JSON-RPC id.
const maxPeek = 64 << 10

// refuse logs the reason, and answers with the code in the shape that the
// route's protocol prescribes.
func (h *Handler) refuse(w http.ResponseWriter, req *Request, call Admission, entry audit.Entry, err error) {
	details := h.announce(w.Header(), req, entry, err)
	var body any
	switch protocol := call.protocol(); {
	case protocol == config.ProtocolMCP:
		details.Status, body = mcpRefusal(req, call, details)
	case protocol == config.ProtocolA2A:
		details.Status, body = a2a.Refusal(below(call.Route, req.Target), peek(req, call), details)
	case details.IsAIP():
		body = details.AIP()
	default:
		details.Write(w)
		return
	}
	details.WriteAs(w, "application/json", body)
}

// announce logs a refusal, and sets the fields that tell a caller what to do next.
func (h *Handler) announce(reply http.Header, req *Request, entry audit.Entry, err error) problem.Details {
	details := problem.Public(err)
	if forTenants(req.route) {
		addTenantMembers(&details, req, &entry)
	}
	entry.Status = details.Status
	h.log.Record(entry, err)
	if challenge, ok := errors.AsType[*ChallengeError](err); ok {
		reply.Set(field.PoPChallenge, challenge.Header)
	}
	if value := SignatureError(req, err); value != "" {
		reply.Set("Signature-Error", value)
	}
	if details.Status == http.StatusUnauthorized {
		invite(reply, req)
	}
	return details
}

// peek returns a refused request's body, if it was read or is small.
func peek(req *Request, call Admission) (body []byte) {
	if call.Body != nil {
		body, _ = call.Body.Bytes()
	} else if req.Length <= maxPeek {
		body, _ = io.ReadAll(io.LimitReader(req.Body, maxPeek))
	}
	return body
}
