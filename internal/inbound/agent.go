package inbound

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/inbound/upstream/stdio"
	"github.com/parley-agents/parley/internal/net/h1"
	"github.com/parley-agents/parley/internal/net/paths"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/tier"
	"github.com/parley-agents/parley/transport"
)

// agentIdle is below the two to five seconds after which gunicorn, uvicorn and
// Node close an idle connection, so that no call is sent into one that is closing.
const agentIdle = time.Second

// overrides make servers believe in another origin, method or path than the one
// that we decided on.
var (
	reroutes  = []string{"x-http-method", "x-method-override", "x-original-url", "x-rewrite-url"}
	overrides = append([]string{"forwarded", "x-forwarded-", "x-real-ip"}, reroutes...)
)

// agent is the connection to the upstream, and the commands that stand in for it.
type agent struct {
	commands *stdio.Pool
	pool     atomic.Pointer[agentPool]
}

type agentPool struct {
	cfg *config.Config
	*h1.Pool
}

func (a *agent) transport(cfg *config.Config) *agentPool {
	if pool := a.pool.Load(); pool != nil && pool.cfg == cfg {
		return pool
	}
	dial := paths.Dialer(cfg.Upstream.Origin, transport.Trust{Roots: cfg.Roots})
	if socket := cfg.Upstream.Socket; socket != "" {
		dial = func(ctx context.Context) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
			if err != nil {
				return nil, fault.Unreachable.Errorf("%w", err)
			}
			return conn, nil
		}
	}
	pool := &agentPool{cfg, h1.NewPool(dial, h1.Options{IdleLife: agentIdle, Repeat: true})}
	a.pool.Store(pool)
	return pool
}

func (a *agent) close() {
	if pool := a.pool.Load(); pool != nil {
		pool.CloseIdleConnections()
	}
}

// destination returns where an allowed call goes.
func (a *agent) destination(c *call) (config.Upstream, http.RoundTripper) {
	cfg, route := c.snapshot.Config, c.verdict.route
	if route.Command == nil {
		return cfg.Upstream, a.transport(cfg)
	}
	caller := stdio.Caller{ID: c.who().Owner().ID, Sponsor: c.who().Sponsor}
	return config.Upstream{Origin: origin.Origin{Scheme: "http", Authority: "stdio"}}, a.commands.Upstream(route, caller, int(cfg.Limits.Body))
}

// send gives an allowed call to the agent, and returns the reply that the caller may see.
func (a *agent) send(c *call, public origin.Origin) (*http.Response, error) {
	upstream, via := a.destination(c)
	if upstream.Origin.IsZero() {
		return nil, fault.NoUpstream.Errorf("no upstream is configured")
	}
	out, err := agentRequest(c, upstream, public)
	if err != nil {
		return nil, err
	}
	var editReply func(*http.Response) error
	if c.message != nil {
		editReply = c.message.replyEditor(c)
	}
	if editReply != nil {
		delete(out.Header, "Accept-Encoding")
	}
	if c.ctx.Err() != nil {
		return nil, ended(c.ctx) // trust changed after the decision
	}

	resp, err := via.RoundTrip(out)
	if paths.Unsent(err) && c.ctx.Err() == nil {
		return nil, fault.UpstreamUnreachable.Errorf("%s: %s", upstream, fault.From(err).Reason())
	}
	// From here on the agent may have acted, so no error may suggest that the call is safe to repeat.
	c.delivered = true
	if err != nil {
		return nil, fault.ConnectionLost.Errorf("%s did not answer: %w", upstream, cmp.Or(context.Cause(c.ctx), err))
	}
	cleanReply(c, resp, upstream, public)
	if editReply == nil {
		return resp, nil
	}
	if err := editReply(resp); err != nil {
		resp.Body.Close()
		return nil, replyWithheld(err)
	}
	return resp, nil
}

// agentRequest has the very path that was decided on, and no identity but the one that we verified.
func agentRequest(c *call, upstream config.Upstream, public origin.Origin) (_ *http.Request, err error) {
	header := proxy.RequestHeader(c.req.Header, func(name string) bool {
		return field.IsOurs(name) || slices.ContainsFunc(overrides, func(o string) bool { return field.HasPrefix(name, o) })
	})
	aip.Strip(header)
	addCallerFields(header, c.who())
	if c.req.protocol() == config.ProtocolMCP {
		delete(header, field.Token) // an MCP server is the end of a chain, and may be anyone's code
	}
	header["X-Forwarded-Host"], header["X-Forwarded-Proto"] = []string{public.Authority}, []string{public.Scheme}

	target, body := c.req.Target, c.body
	if c.message != nil {
		var edited []byte
		if target, edited, err = c.message.forwarded(c); err != nil {
			return nil, err
		}
		if edited != nil {
			body = spool.Of(edited)
			delete(header, "Content-Digest")
		}
	}
	out := (&http.Request{Method: c.req.Method, URL: upstream.Origin.URL(upstream.Prefix + target), Header: header}).WithContext(c.ctx)
	body.Attach(out)
	return out, nil
}

// cleanReply edits the header of the agent's reply for the caller.
func cleanReply(c *call, resp *http.Response, upstream config.Upstream, public origin.Origin) {
	h := resp.Header
	maps.DeleteFunc(h, func(name string, _ []string) bool { return field.IsReserved(name) })
	if location := h.Get("Location"); location != "" {
		h.Set("Location", publicLocation(location, upstream, public))
	}
	// Whatever terminates TLS in front of us may have a cache, which would not know who may see the reply.
	if c.snapshot.Config.TLS.Off && !isPublic(c.snapshot.Config, c.verdict.route) {
		proxy.ForbidSharedCaching(h)
	}
}

// isPublic reports whether anyone at all may read any reply on a route.
func isPublic(cfg *config.Config, route *config.Route) bool {
	return route.Access == config.AccessOpen && tier.Reaches(tier.Anonymous, route.MinTier) &&
		!cfg.RequireAIP && !route.RequireAIP && route.Protocol == ""
}

// replyWithheld gives a failure to edit a reply a code which says that the call was delivered.
func replyWithheld(err error) error {
	if code := fault.CodeOf(err); code == fault.ReplyUnreadable || code == fault.CardInvalid {
		return err
	}
	return fault.ConnectionLost.Errorf("the agent answered, but its reply could not be passed on: %w", err)
}

func ended(ctx context.Context) error {
	if refusal, ok := errors.AsType[*fault.Error](context.Cause(ctx)); ok {
		return refusal
	}
	return fault.ConnectionLost.Errorf("the caller hung up")
}

// publicLocation turns a redirect to the agent's own address into one that
// leads back through us.
func publicLocation(location string, upstream config.Upstream, public origin.Origin) string {
	target, fragment, hasFragment := strings.Cut(location, "#")
	if o, path, err := origin.Split(target); err == nil && o.Address() == upstream.Origin.Address() {
		target = path
	} else if !strings.HasPrefix(target, "/") || strings.HasPrefix(target, "//") {
		return location
	}
	target = withoutPrefix(target, upstream.Prefix)
	if strings.HasPrefix(target, "//") || strings.HasPrefix(target, `/\`) {
		target = public.String() + target // alone, it would name a host
	}
	if hasFragment {
		target += "#" + fragment
	}
	return target
}

// withoutPrefix returns a target of the upstream's as a caller would send it.
func withoutPrefix(target, prefix string) string {
	if rest, ok := strings.CutPrefix(target, prefix); ok && (rest == "" || rest[0] == '/' || rest[0] == '?') {
		return "/" + strings.TrimPrefix(rest, "/")
	}
	return target
}
