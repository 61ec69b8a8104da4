package inbound

import (
	"cmp"
	"net/http"

	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
)

// proxied is the entry point of a call that we pass to the agent ourselves.
type proxied struct {
	agent *agent
	w     http.ResponseWriter
	r     *http.Request
	reply *http.Response
}

// deliver also has the call decided again whenever trust changes, for as long as it is open.
func (p *proxied) deliver(c *call) (err error) {
	g := c.gate
	if c.who().Known {
		connlimit.Authenticated(c.ctx)
	} else if c.lodger != nil {
		c.ctx = c.lodger.ctx
	}
	open := c.facts.admittedAs(*c.who())
	ctx, done := g.self.Trust.Watch(c.ctx, c.epoch, func(s *trust.Snapshot) error { return g.decider.recheck(s, open) })
	c.ctx, c.onClose = ctx, append(c.onClose, done)

	if p.reply, err = p.agent.send(c, cmp.Or(c.facts.origin, g.self.Origin)); err != nil {
		return err
	}
	c.entry.Status = p.reply.StatusCode
	return nil
}

func (p *proxied) answer(c *call) {
	if c.refusal != nil {
		writeRefusal(p.w, c)
		return
	}
	if c.verdict.Warning != "" {
		p.reply.Header.Set(field.AttributionWarning, c.verdict.Warning)
	}
	defer c.gate.log.RecordEnd(c.ctx, c.entry)
	proxy.Relay(c.ctx, p.w, p.r, p.reply)
}
