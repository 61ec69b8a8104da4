package inbound

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/net/proxy"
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
	*Handler
	settings *config.ForwardAuth
}

// ForwardAuth returns the handler that answers a front proxy, which passes the
// call on itself. It believes the proxy's word on the method, target and host,
// so it needs a listener of its own.
func (h *Handler) ForwardAuth(settings *config.ForwardAuth) http.Handler {
	return forwardAuth{h, settings}
}

func (f forwardAuth) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.ContentLength != 0 {
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(bodyStall))
	}
	req, entry := arrived(w, r, proxy.Target(r))
	front := frontProxy{f.settings, w}
	var err error
	if !f.settings.Admits(r.RemoteAddr) {
		err = fault.RouteUnknown.Errorf("forward_auth.from does not list this address")
	} else {
		err = readFront(f.settings, req)
	}
	if err != nil {
		front.deny(recordRefusal(f.log, req, entry, err))
		return
	}
	entry = req.logEntry(cmp.Or(clientOf(r.Header), entry.Remote))
	req.Source, req.decisionOnly = origin.Source(entry.Remote), true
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
		advise(h, c.req, c.refusal)
		f.deny(c.problem)
		return
	}
	// Each field is there, if only empty, so that a proxy which copies it finds a value.
	for _, name := range callerFields {
		h.Set(name, "")
	}
	if addCallerFields(h, c.who()); c.verdict.Warning != "" {
		h.Set(field.AttributionWarning, c.verdict.Warning)
	}
	if f.settings.Proxy == config.ProxyEnvoy {
		h.Set("X-Envoy-Auth-Headers-To-Remove", strings.ToLower(strings.Join(hopFields, ",")))
	}
	h.Set("Cache-Control", "no-store")
}

// deny never takes a protocol's shape: JSON-RPC refuses with 200, on which the
// proxy would let the call in.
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
