package inbound

import (
	"context"
	"errors"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/h1"
	"github.com/parley-agents/parley/internal/mcpstdio"
	"github.com/parley-agents/parley/internal/origin"
	"github.com/parley-agents/parley/internal/paths"
	"github.com/parley-agents/parley/internal/proxy"
	"github.com/parley-agents/parley/internal/tokens"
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
	commands *mcpstdio.Pool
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
		dial = func(ctx context.Context) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "unix", socket) }
	}
	pool := &agentPool{cfg, h1.NewPool(dial, agentIdle)}
	pool.Repeat = true
	a.pool.Store(pool)
	return pool
}

func (a *agent) close() {
	if pool := a.pool.Load(); pool != nil {
		pool.CloseIdleConnections()
	}
}

// destination returns where an admitted call goes.
func (a *agent) destination(cfg *config.Config, call Admission) (config.Upstream, http.RoundTripper) {
	if call.Route == nil || call.Route.Command == nil {
		return cfg.Upstream, a.transport(cfg)
	}
	caller := mcpstdio.Caller{ID: call.Caller.owner().ID, Sponsor: call.Caller.Peer}
	if by := call.Caller.delegator; by != nil {
		caller.Sponsor = by.peer.Entry.Name
	}
	if token := call.Caller.token; token != nil {
		caller.Sponsor = token.Issuer().String()
	}
	return config.Upstream{Origin: origin.Origin{Scheme: "http", Authority: "stdio"}}, a.commands.Upstream(call.Route, caller, int(cfg.Limits.Body))
}

// send gives an admitted call to the agent, with the very path that was decided on.
func (a *agent) send(ctx context.Context, cfg *config.Config, public origin.Origin, req *Request, call Admission) (*http.Response, error) {
	upstream, via := a.destination(cfg, call)
	if upstream.Origin.IsZero() {
		return nil, fault.NoUpstream.Errorf("no upstream is configured")
	}
	header := proxy.RequestHeader(req.Header, func(name string) bool {
		return proxy.IsOurs(name) || slices.ContainsFunc(overrides, func(o string) bool { return proxy.HasPrefix(name, o) })
	})
	tokens.Strip(header)
	call.Caller.addTo(header)
	if call.reply != nil {
		delete(header, "Accept-Encoding")
	}
	header["X-Forwarded-Host"], header["X-Forwarded-Proto"] = []string{public.Authority}, []string{public.Scheme}

	target := req.Target
	if call.oldSession != nil {
		target = call.oldSession.endpoint
	}
	out := (&http.Request{Method: req.Method, URL: upstream.Origin.URL(upstream.Prefix + target), Header: header}).WithContext(ctx)
	call.Body.Attach(out)
	if ctx.Err() != nil {
		return nil, ended(ctx) // trust changed while the body arrived
	}
	resp, err := via.RoundTrip(out)
	if err != nil && ctx.Err() != nil {
		// The agent may have acted, so this must not read as a refusal that is safe to repeat.
		return nil, fault.ConnectionLost.Errorf("the call ended before the agent answered: %w", context.Cause(ctx))
	} else if err != nil {
		return nil, fault.UpstreamUnreachable.Errorf("%s: %w", upstream, err)
	}
	maps.DeleteFunc(resp.Header, func(name string, _ []string) bool { return proxy.IsReserved(name) })
	if location := resp.Header.Get("Location"); location != "" {
		resp.Header.Set("Location", publicLocation(location, upstream, public))
	}
	if call.reply != nil {
		if err := call.reply(resp); err != nil {
			resp.Body.Close()
			return nil, err
		}
	}
	return resp, nil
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
