package inbound

import (
	"io"
	"net/http"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/wire/a2a"
)

// maxPeek bounds what is read of a refused request, to answer with its JSON-RPC id.
const maxPeek = 64 << 10

// writeRefusal answers a settled call in the shape that its route's protocol prescribes.
func writeRefusal(w http.ResponseWriter, c *call) {
	prove.Advise(w.Header(), c.req, c.refusal)
	details := c.problem
	var body any
	switch c.req.Protocol() {
	case config.ProtocolMCP:
		details.Status, body = mcpRefusal(c)
	case config.ProtocolA2A:
		details.Status, body = a2a.Refusal(c.req.Route.Below(c.req.Target), c.peek(), details)
	default:
		prove.WriteProblem(w, details)
		return
	}
	details.WriteAs(w, "application/json", body)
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
