package inbound

import (
	"errors"
	"io"
	"net/http"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/wire/a2a"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/problem"
)

// maxPeek bounds what is read of a refused request, to answer with its JSON-RPC id.
const maxPeek = 64 << 10

// recordRefusal logs the reason for a refusal, and returns what the caller is told.
func recordRefusal(log Log, req *Request, entry audit.Entry, err error) problem.Details {
	details := problem.Public(err)
	if forTenants(req.route) {
		addTenantMembers(&details, req, &entry)
	}
	entry.Status = details.Status
	log.Record(entry, err)
	return details
}

// advise sets the fields that tell a refused caller what to do next.
func advise(reply http.Header, req *Request, err error) {
	if challenge, ok := errors.AsType[*challengeError](err); ok {
		reply.Set(field.PoPChallenge, challenge.Header)
	}
	if value := signatureError(req, err); value != "" {
		reply.Set("Signature-Error", value)
	}
	if fault.CodeOf(err).Status() == http.StatusUnauthorized {
		invite(reply, req)
	}
}

// writeRefusal answers a settled call in the shape that its route's protocol prescribes.
func writeRefusal(w http.ResponseWriter, c *call) {
	advise(w.Header(), c.req, c.refusal)
	details := c.problem
	var body any
	switch c.req.protocol() {
	case config.ProtocolMCP:
		details.Status, body = mcpRefusal(c)
	case config.ProtocolA2A:
		details.Status, body = a2a.Refusal(c.req.route.Below(c.req.Target), c.peek(), details)
	default:
		writeProblem(w, details)
		return
	}
	details.WriteAs(w, "application/json", body)
}

// refuse logs and answers a request that is for us, and not for the agent.
func (h *Handler) refuse(w http.ResponseWriter, req *Request, entry audit.Entry, err error) {
	advise(w.Header(), req, err)
	writeProblem(w, recordRefusal(h.log, req, entry, err))
}

func writeProblem(w http.ResponseWriter, details problem.Details) {
	if details.IsAIP() {
		details.WriteAs(w, "application/json", details.AIP())
	} else {
		details.Write(w)
	}
}

// peek returns a refused call's body, if it was read or is small.
func (c *call) peek() (body []byte) {
	if c.body != nil {
		body, _ = c.body.Bytes()
	} else if c.req.Length <= maxPeek {
		body, _ = io.ReadAll(io.LimitReader(c.req.Body, maxPeek))
	}
	return body
}
