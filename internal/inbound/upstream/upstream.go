// Package upstream delivers an allowed call to the agent, over HTTP or to a command,
// with the headers that tell the agent who is calling.
//
// Start with [Client.Send].
package upstream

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
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/tier"
	"github.com/parley-agents/parley/transport"
)

// agentIdle is below the two to five seconds after which gunicorn, uvicorn and
// Node close an idle connection, so that no call is sent into one that is closing.
const agentIdle = time.Second

// These prefixes name the fields that make servers believe in another method or path,
// or another origin, than the one that we decided on.
var (
	reroutes  = []string{"x-http-method", "x-method-override", "x-original-url", "x-rewrite-url"}
	overrides = append([]string{"forwarded", "x-forwarded-", "x-real-ip"}, reroutes...)
)

// Reroutes reports whether a field could change the method or the path that the agent sees.
func Reroutes(name string) bool { return hasAnyPrefix(name, reroutes) }

func hasAnyPrefix(name string, prefixes []string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return field.HasPrefix(name, prefix) })
}

// A Call is a request that has been allowed.
type Call struct {
	Config *config.Config
	Route  *config.Route
	Caller *policy.Identity
	// Public is the origin that the caller used.
	Public origin.Origin

	Method, Target string
	Header         http.Header
	Body           *spool.Body
	// EditedBody says that Body is not the one that the caller sent.
	EditedBody bool
	// ReadsReply says that we will edit the reply, so it must not be compressed.
	ReadsReply bool
}

// A Client holds the connections to the agent. It is safe for concurrent use.
type Client struct {
	commands *stdio.Pool
	pool     atomic.Pointer[agentPool]
}

type agentPool struct {
	cfg *config.Config
	*h1.Pool
}

// NewClient returns a Client that uses commands for the routes that have a command.
func NewClient(commands *stdio.Pool) *Client { return &Client{commands: commands} }

// Transport returns the connections to the configured upstream.
func (a *Client) Transport(cfg *config.Config) http.RoundTripper {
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

// Close drops the idle connections.
func (a *Client) Close() {
	if pool := a.pool.Load(); pool != nil {
		pool.CloseIdleConnections()
	}
}

func (a *Client) destination(c *Call) (config.Upstream, http.RoundTripper) {
	if c.Route.Command == nil {
		return c.Config.Upstream, a.Transport(c.Config)
	}
	caller := stdio.Caller{ID: c.Caller.Owner().ID, Sponsor: c.Caller.Sponsor}
	return config.Upstream{Origin: origin.Origin{Scheme: "http", Authority: "stdio"}}, a.commands.Upstream(c.Route, caller, int(c.Config.Limits.Body))
}

// Send gives a call to the agent and returns its reply. delivered reports whether the
// agent may have received the call, which can be so even if there is an error.
func (a *Client) Send(ctx context.Context, c *Call) (_ *http.Response, delivered bool, _ error) {
	upstream, via := a.destination(c)
	if upstream.Origin.IsZero() {
		return nil, false, fault.NoUpstream.Errorf("no upstream is configured")
	}
	if ctx.Err() != nil {
		return nil, false, Ended(ctx) // trust changed after the decision
	}
	resp, err := via.RoundTrip(agentRequest(ctx, c, upstream))
	if paths.Unsent(err) && ctx.Err() == nil {
		return nil, false, fault.UpstreamUnreachable.Errorf("%s: %s", upstream, fault.From(err).Reason())
	} else if err != nil {
		// The agent may have acted, so the error must not suggest that the call is safe to repeat.
		return nil, true, fault.ConnectionLost.Errorf("%s did not answer: %w", upstream, cmp.Or(context.Cause(ctx), err))
	}
	cleanReply(c, resp, upstream)
	return resp, true, nil
}

// agentRequest has exactly the path that was decided on, and no identity but the one that we verified.
func agentRequest(ctx context.Context, c *Call, upstream config.Upstream) *http.Request {
	header := proxy.RequestHeader(c.Header, func(name string) bool { return field.IsOurs(name) || hasAnyPrefix(name, overrides) })
	aip.Strip(header)
	AddCallerFields(header, c.Caller)
	if c.Route.Protocol == config.ProtocolMCP {
		delete(header, field.Token) // an MCP server is the end of a chain, and may be anyone's code
	}
	header["X-Forwarded-Host"], header["X-Forwarded-Proto"] = []string{c.Public.Authority}, []string{c.Public.Scheme}
	if c.EditedBody {
		delete(header, "Content-Digest")
	}
	if c.ReadsReply {
		delete(header, "Accept-Encoding")
	}
	out := (&http.Request{Method: c.Method, URL: upstream.Origin.URL(upstream.Prefix + c.Target), Header: header}).WithContext(ctx)
	c.Body.Attach(out)
	return out
}

// cleanReply edits the header of the agent's reply for the caller.
func cleanReply(c *Call, resp *http.Response, upstream config.Upstream) {
	h := resp.Header
	maps.DeleteFunc(h, func(name string, _ []string) bool { return field.IsReserved(name) })
	if location := h.Get("Location"); location != "" {
		h.Set("Location", publicLocation(location, upstream, c.Public))
	}
	// Whatever terminates TLS in front of us may have a cache, which would not know who may see the reply.
	if c.Config.TLS.Off && !isPublic(c.Config, c.Route) {
		proxy.ForbidSharedCaching(h)
	}
}

// isPublic reports whether anyone at all may read any reply on a route.
func isPublic(cfg *config.Config, route *config.Route) bool {
	return route.Access == config.AccessOpen && tier.Reaches(tier.Anonymous, route.MinTier) &&
		!cfg.RequireAIP && !route.RequireAIP && route.Protocol == ""
}

// Ended returns the refusal that ended a call's context, or else says that the caller hung up.
func Ended(ctx context.Context) error {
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
	target = WithoutPrefix(target, upstream.Prefix)
	if strings.HasPrefix(target, "//") || strings.HasPrefix(target, `/\`) {
		target = public.String() + target // alone, it would name a host
	}
	if hasFragment {
		target += "#" + fragment
	}
	return target
}

// WithoutPrefix returns a target of the upstream's as a caller would send it.
func WithoutPrefix(target, prefix string) string {
	if rest, ok := strings.CutPrefix(target, prefix); ok && (rest == "" || rest[0] == '/' || rest[0] == '?') {
		return "/" + strings.TrimPrefix(rest, "/")
	}
	return target
}
