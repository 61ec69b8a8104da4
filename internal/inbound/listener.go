package inbound

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/inbound/upstream"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/a2a"
	"github.com/parley-agents/parley/internal/wire/field"
)

// An Endpoint serves some of the daemon's own paths. Those of package publish are endpoints.
type Endpoint interface {
	// Serve answers the request and returns true, or returns false if the path is not its own.
	Serve(w http.ResponseWriter, r *http.Request, path string) bool
}

// An Agent receives the calls that are allowed. [upstream.Client] is one.
type Agent interface {
	Send(context.Context, *upstream.Call) (_ *http.Response, delivered bool, _ error)
}

// Handler returns the handler for every listener: TCP, HTTP/3 and libp2p. A request
// that none of the endpoints takes is a call for the agent.
func (g *Gate) Handler(agent Agent, endpoints ...Endpoint) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		prove.LimitStall(w, r)
		path, _, _ := strings.Cut(proxy.Target(r), "?")
		if slices.ContainsFunc(endpoints, func(e Endpoint) bool { return e.Serve(w, r, path) }) {
			return
		}
		if isSessionPath(g.Trust.Load().Config, path) {
			g.serveSession(w, r)
			return
		}
		req, entry := prove.Arrived(w, r)
		g.serve(r.Context(), req, entry, &proxied{agent: agent, w: w, r: r})
	})
}

// proxied is the entry point of a call that we pass to the agent ourselves.
type proxied struct {
	agent Agent
	w     http.ResponseWriter
	r     *http.Request
	reply *http.Response
}

// deliver also has the call decided again whenever trust changes, for as long as it is open.
func (p *proxied) deliver(c *call) error {
	g := c.gate
	if c.who().Known {
		connlimit.Authenticated(c.ctx)
	} else if c.limited != nil {
		c.ctx = c.limited.ctx
	}
	open := c.facts.admittedAs(*c.who())
	ctx, done := g.Trust.Watch(c.ctx, c.epoch, func(s *trust.Snapshot) error { return g.decider.recheck(s, open) })
	c.ctx, c.onClose = ctx, append(c.onClose, done)

	out, editReply, err := forAgent(c)
	if err != nil {
		return err
	}
	p.reply, c.delivered, err = p.agent.Send(ctx, out)
	if err != nil {
		return err
	}
	if editReply != nil {
		if err := editReply(p.reply); err != nil {
			p.reply.Body.Close()
			return replyWithheld(err)
		}
	}
	c.entry.Status = p.reply.StatusCode
	return nil
}

// forAgent returns the call as the agent gets it, and what must edit the reply, or nil.
func forAgent(c *call) (_ *upstream.Call, editReply func(*http.Response) error, _ error) {
	out := &upstream.Call{
		Config: c.snapshot.Config, Route: c.verdict.route, Caller: c.who(), Public: cmp.Or(c.facts.Origin, c.gate.Origin),
		Method: c.req.Method, Target: c.req.Target, Header: c.req.Header, Body: c.body,
	}
	if c.message == nil {
		return out, nil, nil
	}
	target, edited, err := c.message.forwarded(c)
	if edited != nil {
		out.Body, out.EditedBody = spool.Of(edited), true
	}
	editReply = c.message.replyEditor(c)
	out.Target, out.ReadsReply = target, editReply != nil
	return out, editReply, err
}

// replyWithheld gives a failure to edit a reply a code which says that the call was delivered.
func replyWithheld(err error) error {
	if code := fault.CodeOf(err); code == fault.ReplyUnreadable || code == fault.CardInvalid {
		return err
	}
	return fault.ConnectionLost.Errorf("the agent answered, but its reply could not be passed on: %w", err)
}

func (p *proxied) answer(c *call) {
	if c.refusal != nil {
		writeRefusal(p.w, c)
		return
	}
	if c.verdict.Warning != "" {
		p.reply.Header.Set(field.AttributionWarning, c.verdict.Warning)
	}
	defer c.gate.Log.RecordEnd(c.ctx, c.entry)
	proxy.Relay(c.ctx, p.w, p.r, p.reply)
}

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
