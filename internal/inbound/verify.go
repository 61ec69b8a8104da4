package inbound

import (
	"context"
	"net/http"

	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/inbound/upstream"
	"github.com/parley-agents/parley/internal/wire/field"
)

// Verify decides on a request that the agent received by itself, and returns the
// headers that describe its caller. With a refusal, the headers tell that caller
// what to do next.
func (g *Gate) Verify(ctx context.Context, req *prove.Request) (http.Header, error) {
	req.DecisionOnly = true
	entry := req.LogEntry("socket")
	entry.Stranger = false // the local agent asked, so the line is never left out
	result := &socketVerify{header: http.Header{}}
	g.serve(ctx, req, entry, result)
	return result.header, result.refusal
}

// socketVerify is the entry point behind the socket's verify.
type socketVerify struct {
	header  http.Header
	refusal error
}

func (*socketVerify) deliver(*call) error { return nil }

func (v *socketVerify) answer(c *call) {
	if v.refusal = c.refusal; c.refusal != nil {
		prove.Advise(v.header, c.req, c.refusal)
		return
	}
	upstream.AddCallerFields(v.header, c.who())
	if c.verdict.Warning != "" {
		v.header.Set(field.AttributionWarning, c.verdict.Warning)
	}
}
