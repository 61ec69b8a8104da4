package inbound

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/inbound/upstream"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/problem"
)

// nginx takes no body from us, and no status but 401 and 403. These fields
// carry both, for its configuration to answer with.
const problemField, statusField = "Parley-Problem", "Parley-Status"

// maxInstance keeps a problem small enough for a field.
const maxInstance = 1024

type forwardAuth struct {
	gate     *Gate
	settings *config.ForwardAuth
}

// ForwardAuth returns the handler that answers a front proxy, which passes the
// call on itself. It trusts the proxy to state the method, target and host,
// so it needs a listener of its own.
func (g *Gate) ForwardAuth(settings *config.ForwardAuth) http.Handler {
	return forwardAuth{g, settings}
}

func (f forwardAuth) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	prove.LimitStall(w, r)
	req, entry := prove.Arrived(w, r)
	front := frontProxy{f.settings, w}
	var err error
	if !f.settings.Admits(r.RemoteAddr) {
		err = fault.RouteUnknown.Errorf("forward_auth.from does not list this address")
	} else {
		err = readFront(f.settings, req)
	}
	if err != nil {
		front.deny(prove.RecordRefusal(f.gate.Log, req, entry, err))
		return
	}
	entry = req.LogEntry(cmp.Or(clientOf(r.Header), entry.Remote))
	req.Source, req.DecisionOnly = origin.Source(entry.Remote), true
	f.gate.serve(r.Context(), req, entry, front)
}

// frontProxy is the entry point of a call that a front proxy asks about.
type frontProxy struct {
	settings *config.ForwardAuth
	w        http.ResponseWriter
}

func (frontProxy) deliver(*call) error { return nil }

func (f frontProxy) answer(c *call) {
	h := f.w.Header()
	if c.refusal != nil {
		prove.Advise(h, c.req, c.refusal)
		f.deny(c.problem)
		return
	}
	// Each field is there, if only empty, so that a proxy which copies it finds a value.
	for _, name := range upstream.CallerFields {
		h.Set(name, "")
	}
	upstream.AddCallerFields(h, c.who())
	if c.verdict.Warning != "" {
		h.Set(field.AttributionWarning, c.verdict.Warning)
	}
	if f.settings.Proxy == config.ProxyEnvoy {
		h.Set("X-Envoy-Auth-Headers-To-Remove", strings.ToLower(strings.Join(hopFields, ",")))
	}
	h.Set("Cache-Control", "no-store")
}

// deny never answers in the route's protocol. JSON-RPC refuses with status 200, which
// would make the proxy let the call in.
func (f frontProxy) deny(details problem.Details) {
	if f.settings.Proxy != config.ProxyNginx {
		details.Write(f.w)
		return
	}
	details.Title, details.Instance = http.StatusText(details.Status), details.Instance[:min(len(details.Instance), maxInstance)]
	text, _ := json.Marshal(details) // strings and a number
	f.w.Header().Set(problemField, string(text))
	f.w.Header().Set(statusField, strconv.Itoa(details.Status))
	if details.Status != http.StatusUnauthorized {
		details.Status = http.StatusForbidden
	}
	details.WriteAs(f.w, problem.ContentType, json.RawMessage(text))
}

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
