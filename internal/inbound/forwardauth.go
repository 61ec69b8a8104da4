package inbound

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/audit"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/field"
	"github.com/parley-agents/parley/internal/origin"
	"github.com/parley-agents/parley/internal/problem"
	"github.com/parley-agents/parley/internal/proxy"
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
	if !f.settings.Admits(r.RemoteAddr) {
		f.deny(w, req, entry, fault.RouteUnknown.Errorf("forward_auth.from does not list this address"))
		return
	}
	if err := readFront(f.settings, req); err != nil {
		f.deny(w, req, entry, err)
		return
	}
	entry.Method, entry.Remote = req.Method, cmp.Or(clientOf(r.Header), entry.Remote)
	entry.Path, _, _ = strings.Cut(req.Target, "?")
	req.Source, req.DecisionOnly = origin.Source(entry.Remote), true

	call, err := f.gate.Admit(r.Context(), f.self.Trust.Load(), req)
	defer call.Close() //nolint:staticcheck // a refusal may hold a body too
	call.Describe(&entry)
	f.log.RecordAttribution(entry, f.gate.Attribution(req, call, err))
	if err != nil {
		f.deny(w, req, entry, err)
		return
	}
	f.log.Record(entry, nil)
	// Each field is there, if only empty, so that the proxy overwrites the client's copy.
	for _, name := range callerFields {
		w.Header().Set(name, "")
	}
	if call.Caller.addTo(w.Header()); call.Warning != "" {
		w.Header().Set(field.AttributionWarning, call.Warning)
	}
	w.Header().Set("Cache-Control", "no-store")
}

// deny never takes a protocol's shape: JSON-RPC refuses with 200, on which the
// proxy would let the call in.
func (f forwardAuth) deny(w http.ResponseWriter, req *Request, entry audit.Entry, err error) {
	details := f.announce(w.Header(), req, entry, err)
	if f.settings.Proxy != config.ProxyNginx {
		details.Write(w)
		return
	}
	details.Title, details.Instance = http.StatusText(details.Status), details.Instance[:min(len(details.Instance), maxInstance)]
	text, _ := json.Marshal(details) // strings and a number
	w.Header().Set(problemField, string(text))
	w.Header().Set(statusField, strconv.Itoa(details.Status))
	if details.Status != http.StatusUnauthorized {
		details.Status = http.StatusForbidden
	}
	details.WriteAs(w, problem.ContentType, json.RawMessage(text))
}

// checkDecidable refuses a route that a decision alone would half enforce: the
// lists and the owners of sessions and tasks come from the agent's replies.
func checkDecidable(req *Request) error {
	switch route := req.route; {
	case !req.DecisionOnly || route == nil || route.Protocol == "":
		return nil
	case req.withheld:
		return fault.BodyNotForwarded.Errorf("the route %s reads %s messages", route.Path, route.Protocol)
	default:
		return fault.RouteNeedsProxy.Errorf("the route %s edits %s replies", route.Path, route.Protocol)
	}
}
